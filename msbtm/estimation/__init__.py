"""Statistics of a sample of one frame, on the host: its density, and its distance from another sample."""

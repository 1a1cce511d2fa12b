"""What is on disk, and its versions: folders, locks, stores, checkpoints and summaries."""

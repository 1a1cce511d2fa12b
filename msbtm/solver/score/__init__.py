"""The neural score: its network, the coordinates that it sees, and how it is fitted."""

"""One run: its checks, its loop, its records and health, and its devices and processes."""

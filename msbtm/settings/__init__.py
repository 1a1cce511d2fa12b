"""A run's settings: their names and limits, and how TOML and `--set` give them."""

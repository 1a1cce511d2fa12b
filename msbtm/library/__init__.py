"""What scripts and notebooks call to solve a problem."""

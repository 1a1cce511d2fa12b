"""A run's life: settings, devices, the host loop, checkpoints, the store, signals, sweeps, Slurm."""

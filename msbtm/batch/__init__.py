"""Many runs: sweeps, Slurm, status and scaling studies."""

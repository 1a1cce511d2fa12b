"""Whether the solver and its files work on the devices, processes and file system at hand."""

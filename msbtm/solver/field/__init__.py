"""The mean field of a kernel, by linear, separable, direct and mesh sums."""

"""The equation: problems, kernels, starting densities, built-in problems and their answers."""

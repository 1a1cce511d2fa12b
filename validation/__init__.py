"""Independent answers, and the means to run the solver against them. The tests and the benchmarks share these."""

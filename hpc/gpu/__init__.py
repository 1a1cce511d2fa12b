"""The first trial of msbtm on a GPU: python -m hpc.gpu [OUT]

The process that leads it never imports JAX, so it holds no GPU and outlives whatever goes wrong on one.
Each part runs in a child process, and hands back rows of the report.
"""

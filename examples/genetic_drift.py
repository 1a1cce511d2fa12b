"""Population genetics. Wright, "Evolution in Mendelian Populations" (1931)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
problem = msbtm.Problem(
    drift=lambda t, p: 1 - 2 * p + 2 * p * (1 - p),  # Mutation and selection
    noise=lambda t, p: jnp.sqrt(p * (1 - p)),
    bounds=(0, 1),
    initial=msbtm.Point(0.1),
    names=["frequency"],
)
frames = msbtm.solve(problem, particles=particles, end=50.0, every=0.25, steady=True)

p = np.linspace(0, 1, 400)
exact = p * (1 - p) * np.exp(4 * p) / np.trapezoid(p * (1 - p) * np.exp(4 * p), p)
assert abs(frames["mean"][-1, 0] - np.trapezoid(p * exact, p)) < 0.003 and frames.time[-1] < 50
msbtm.plot_density(frames).plot(p, exact, "k--", label="Wright's formula")
plt.legend()
plt.savefig("genetic_drift.png")

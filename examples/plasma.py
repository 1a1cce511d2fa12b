"""Plasma physics. Carrillo, Hu, Wang and Wu, "A Particle Method for the Homogeneous Landau Equation" (2020)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
problem = msbtm.Problem(
    collisions=lambda v, w: (jnp.sum((v - w) ** 2) * jnp.eye(2) - jnp.outer(v - w, v - w)) / 16,
    initial=msbtm.Gaussian([0, 0], [1.6, 0.4]),
    names=["vx", "vy"],
)
frames = msbtm.solve(problem, particles=particles, end=6.0, every=0.5)

exact = 1 + np.outer(np.exp(-frames.time / 2), [0.6, -0.6])  # The two temperatures even out.
assert np.allclose(frames.covariance.values.diagonal(axis1=1, axis2=2), exact, atol=0.01)
msbtm.plot_series(frames, "covariance").plot(frames.time, exact, "k.")
plt.savefig("plasma.png")

"""Inference. Garbuno-Inigo, Hoffmann, Li and Stuart, "Interacting Langevin Diffusions: Gradient Structure and
Ensemble Kalman Sampler" (2020).
"""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
hessian = np.diag([1.0, 3, 10, 30]) + 0.5
problem = msbtm.Problem(
    statistics=lambda x: jnp.vstack([x, jnp.outer(x, x)]),  # Their means give the cloud's covariance.
    drift=lambda t, x, m: (m[1:] - jnp.outer(m[0], m[0])) @ hessian @ (1 - x),
    diffusion=lambda t, x, m: m[1:] - jnp.outer(m[0], m[0]),
    initial=msbtm.Gaussian(np.zeros(4), 1),
)
frames = msbtm.solve(problem, particles=particles, end=3.0, every=0.1)

exact = np.linalg.inv(hessian + (np.eye(4) - hessian) * np.exp(-2 * frames.time.values)[:, None, None])
assert np.allclose(frames.covariance, exact, atol=0.005)
msbtm.plot_series(frames, "covariance").semilogy(frames.time, exact.diagonal(axis1=1, axis2=2), "k.")
plt.savefig("kalman_sampler.png")

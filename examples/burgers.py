"""Fluids. Bossy and Talay, "A Stochastic Particle Method for the McKean-Vlasov and the Burgers Equation" (1997)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit, log_ndtr

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
problem = msbtm.Problem(kernel=lambda x, y: jnp.where(x >= y, -1.0, 0.0), diffusion=0.1, initial=msbtm.Point(0))
frames = msbtm.solve(problem, particles=particles, end=1.0, every=0.25)

# The particles' distribution function u solves uₜ + u uₓ = 0.1 uₓₓ. Cole and Hopf's transform gives it exactly.
u = (np.arange(particles) + 0.5) / particles
for t in (0.25, 0.5, 1.0):
    x, spread = np.sort(frames.position.sel(time=t).values[:, 0]), (0.2 * t) ** 0.5
    exact = expit(log_ndtr((x - t) / spread) - log_ndtr(-x / spread) + (t / 2 - x) / 0.2)
    assert np.abs(u - exact).max() < 0.4 / particles**0.5
    plt.plot(x, u, label=f"t = {t}")
    plt.plot(x, exact, "k:")
plt.gca().set(xlabel="x", ylabel="u")
plt.legend()
plt.savefig("burgers.png")

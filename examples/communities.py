"""Oscillators. Meylahn, "Two-Community Noisy Kuramoto Model" (2020)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq
from scipy.special import i0e, i1e

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
within, across, diffusion = 3.0, -1.0, 0.5


def coupling(strength):
    return msbtm.SeparableKernel(
        target=lambda x: strength * jnp.array([jnp.sin(x[0]), -jnp.cos(x[0])]),
        source=lambda y: jnp.array([jnp.cos(y[0]), jnp.sin(y[0])]),
    )


starts = {"first": msbtm.Gaussian([-0.5], 1.0), "second": msbtm.Gaussian([0.5], 1.0)}
problem = msbtm.Problem(
    species={name: msbtm.Species(initial=start, mass=0.5) for name, start in starts.items()},
    kernel={(one, other): coupling(within if one == other else across) for one in starts for other in starts},
    diffusion=diffusion,
    period=2 * np.pi,
    names=["phase"],
    observables={"cos": lambda x: jnp.cos(x[0]), "sin": lambda x: jnp.sin(x[0])},
)
frames = msbtm.solve(problem, particles=particles, end=15.0, every=3)

# The communities repel each other into opposite phases. Each is then von Mises' law, whose order solves this.
gain = (within - across) / (2 * diffusion)
order = brentq(lambda r: i1e(gain * r) / i0e(gain * r) - r, 0.1, 1)
first, second = frames.expectation[-1].values @ [1, 1j]
assert abs(abs(first) - order) < 0.005 and abs(first + second) < 0.01
axes, phases = msbtm.plot_density(frames), np.linspace(-np.pi, np.pi, 200)
for centre in (first, second):
    exact = np.exp(gain * order * (np.cos(phases - np.angle(centre)) - 1)) / (2 * np.pi * i0e(gain * order))
    axes.plot(phases, exact, "k:")
plt.savefig("communities.png")

"""Neuroscience. A noisy network after Hopfield, "Neurons with Graded Response Have Collective Computational
Properties Like Those of Two-State Neurons" (1984).

How likely is a state in which all ten neurons fire together? No particle comes near it, but backward paths tell.
"""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 4096
random, noise = np.random.default_rng(0), 0.5
drawn = random.normal(size=(10, 10))
couplings = (drawn + drawn.T) / 16


def drift(t, x):
    return couplings @ jnp.tanh(x) / jnp.cosh(x) ** 2 - x


problem = msbtm.Problem(drift=drift, diffusion=noise, initial=msbtm.Gaussian(np.zeros(10), 0.3))
frames = msbtm.solve(problem, particles=particles, end=4.0, every=1.0)
levels = np.linspace(0, 2, 9)
states = levels[:, None] * np.ones(10)
found = msbtm.density(frames, 4.0, states, tolerance=0.05)

# By now it has settled to Boltzmann's density, whose constant is a mean over a Gaussian.
rates, sampled = np.tanh(states), np.tanh(random.normal(size=(10**6, 10)) * noise**0.5)
mass = (2 * np.pi * noise) ** 5 * np.exp(np.sum(sampled @ couplings * sampled, axis=1) / (2 * noise)).mean()
exact = np.sum(rates @ couplings * rates - states**2, axis=1) / (2 * noise) - np.log(mass)
assert (abs(found.log_density - exact) < 4 * found.standard_error + 0.02).all()

figure, (above, below) = plt.subplots(2, sharex=True, height_ratios=(2, 1))
above.plot(levels, exact, "k--", label="Boltzmann")
above.plot(levels, found.log_density, "o", label="backward paths")
above.axhline(frames.log_density[-1].min(), color="grey", linewidth=1, label="the outermost particle")
above.set_ylabel("log-density")
above.legend()
below.errorbar(levels, found.log_density - exact, 2 * found.standard_error, fmt="o", capsize=3)
below.axhline(0, color="k", linestyle="--")
below.set(xlabel="the level of all ten neurons", ylabel="error ± 2 s.e.")
figure.savefig("tail_likelihood.png")

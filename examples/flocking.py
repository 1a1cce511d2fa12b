"""Frouvelle and Liu, "Dynamics in a Kinetic Model of Oriented Particles with Phase Transition" (2012)."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048


def flock(diffusion):
    """Vicsek's model with no space: each bird turns towards the mean direction."""
    start = msbtm.Density(lambda x: 2 * x[2], 3)
    return msbtm.Problem(
        drift=lambda t, x, m: m, statistics=lambda x: x, diffusion=diffusion, sphere=[0, 1, 2], initial=start
    )


def exact_order(diffusion):
    return brentq(lambda c: 1 / np.tanh(c / diffusion) - diffusion / c - c, 1e-3, 1) if diffusion < 1 / 3 else 0.0


# The flock settles ever more slowly near the transition at D = 1/3, so the sweep keeps clear of that.
noises = [0.05, 0.1, 0.15, 0.2, 0.25, 0.29, 0.4, 0.45, 0.5]
ends = [msbtm.solve(flock(each), particles=particles, end=60.0, every=20).isel(time=-1) for each in noises]
orders = np.array([np.linalg.norm(last["mean"]) for last in ends])
# The direction is free to wander, so only the error along it counts.
errors = np.array([np.linalg.norm(last.mean_error * last["mean"]) for last in ends]) / orders
assert (abs(orders - list(map(exact_order, noises))) < 3 * errors).all()

curve = np.linspace(0.03, 0.52, 400)
plt.plot(curve, list(map(exact_order, curve)), "k:", label="exact")
plt.errorbar(noises, orders, 2 * errors, fmt="o", markersize=3, capsize=3, label="two standard errors")
plt.gca().set(xlabel="rotational diffusion D", ylabel="order |⟨x⟩|")
plt.legend()
plt.savefig("flocking.png")

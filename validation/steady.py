"""Equations whose steady density is known, and how far a settled run's density is from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp
from scipy.stats import qmc

import msbtm


@dataclass
class Steady:
    """The density is exp(−energy), up to a constant. Its mass is within `reach` of 0 along each coordinate."""

    problem: msbtm.Problem
    energy: Callable
    reach: tuple
    particles: int
    settled: float
    end: float

    @cached_property
    def _quadrature(self):
        """Sobol points over the box, with the logarithm of each one's unnormalised mass."""
        reach = np.array(self.reach)
        x = reach * (2 * qmc.Sobol(len(reach), rng=0).random(2**20) - 1)
        return x, np.log(np.prod(2 * reach) / len(x)) - self.energy(x)

    @cached_property
    def _log_mass(self):
        return logsumexp(self._quadrature[1])

    def log_density(self, x):
        return -self.energy(np.asarray(x, float)) - self._log_mass

    def mean(self, function):
        x, masses = self._quadrature
        return np.exp(masses - self._log_mass) @ function(x)

    @cached_property
    def entropy(self):
        return -self.mean(self.log_density)

    def samples(self, count):
        x, masses = self._quadrature
        return np.random.default_rng(0).choice(x, count, p=np.exp(masses - self._log_mass))


def underdamped():
    def drift(t, x):
        return jnp.stack([x[1], 3 * jnp.sin(x[0] + jnp.pi / 16) - 2 * x[0] - x[1]])

    problem = msbtm.Problem(drift=drift, diffusion=[0, 1], initial=msbtm.Gaussian([0, -1], 0.01))
    return Steady(
        problem, lambda x: x[:, 0] ** 2 + 3 * np.cos(x[:, 0] + np.pi / 16) + x[:, 1] ** 2 / 2, (5, 6), 2048, 70, 100
    )


def hopf():
    def drift(t, x):
        return x * (1 - x @ x) + (1 + x @ x) * jnp.stack([-x[1], x[0]])

    problem = msbtm.Problem(drift=drift, diffusion=0.05, initial=msbtm.Gaussian([1, 0], 0.02))
    return Steady(problem, lambda x: (np.sum(x**2, axis=1) - 1) ** 2 / 0.2, (1.8, 1.8), 2048, 60, 80)


def stirred_chain():
    """Five coupled double wells, with a current that circles along the energy's level sets."""
    stirring = np.eye(5) + 0.8 * (np.eye(5, k=1) - np.eye(5, k=-1))

    def drift(t, x):
        pulls = jnp.diff(jnp.pad(jnp.diff(x), 1))
        return stirring @ (x - x**3 + 0.3 * pulls)

    def energy(x):
        return (np.sum(x**4 / 4 - x**2 / 2, axis=1) + 0.15 * np.sum(np.diff(x) ** 2, axis=1)) / 0.5

    problem = msbtm.Problem(drift=drift, diffusion=0.5, initial=msbtm.Gaussian(np.full(5, 0.1), 0.3))
    return Steady(problem, energy, (2.5,) * 5, 16_384, 8, 12)

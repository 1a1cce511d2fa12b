"""Equations in several dimensions, with what is known of their solutions."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.special import logsumexp

import msbtm


@dataclass
class Mixture:
    """Five Gaussians in a linear flow that turns and contracts. They stay a mixture."""

    dim: int
    seed: int = 0
    variance, diffusion, end = 0.1, 0.2, 1.0

    @cached_property
    def _parts(self):
        random = np.random.default_rng(self.seed)
        centres, turn = random.normal(size=(5, self.dim)), random.normal(size=(self.dim, self.dim))
        centres *= 3 / np.sqrt(np.sum(centres**2, axis=1).mean())
        return centres, (turn - turn.T) / np.sqrt(2 * self.dim) - 0.3 * np.eye(self.dim)

    def problem(self):
        centres, matrix = self._parts
        start = msbtm.Mixture([msbtm.Gaussian(centre, self.variance) for centre in centres])
        return msbtm.Problem(drift=lambda t, x: matrix @ x, diffusion=self.diffusion, initial=start)

    def at(self, t):
        """The centres, and the variance that all share in every direction."""
        centres, matrix = self._parts
        gained = quad_vec(lambda age: 2 * self.diffusion * np.exp(-0.6 * age), 0, t)[0]
        return centres @ expm(t * matrix).T, self.variance * np.exp(-0.6 * t) + gained

    def log_density(self, t, x):
        centres, variance = self.at(t)
        exponents = [-np.sum((x - centre) ** 2, axis=1) / (2 * variance) for centre in centres]
        return logsumexp(exponents, axis=0) - np.log(5) - self.dim / 2 * np.log(2 * np.pi * variance)


def fitzhugh_nagumo():
    return msbtm.Problem(
        drift=lambda t, x: jnp.stack([(x[0] - x[0] ** 3 / 3 - x[1]) / 0.1, x[0] + 1.02]),
        kernel=msbtm.LinearKernel([1, 0]),
        diffusion=[0, 0.02],
        initial=msbtm.Gaussian([-1, -0.6], 0.01),
    )

"""Equations with walls, edges, Itô noise or a point start, and their true distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import expit, log_ndtr

import msbtm
from validation.cases import Judged
from validation.equations import Case


@dataclass
class OnALine(Judged):
    """`truth()` gives a fine grid of the observed coordinate, and the cumulative on it."""

    problem: Callable
    end: float
    truth: Callable
    logarithmic: bool = False

    def observed(self, x):
        return np.log(x) if self.logarithmic else x

    @cached_property
    def truths(self):
        return [self.truth()]

    @property
    def entropy(self):
        values, cumulative = self.truths[0]
        masses = np.maximum(np.diff(cumulative), 1e-300)
        return -masses @ np.log(masses / np.diff(np.exp(values) if self.logarithmic else values))


def _tabulated(distribution):
    values = np.unique(np.append(np.linspace(*distribution.ppf([1e-9, 1 - 1e-9]), 20_001), distribution.median()))
    return values, distribution.cdf(values)


def settling(end=3.0):
    grid = Case(lambda m, t, x: -1, None, 0.1, (0.6,), 0.08, (0, 1), end, frames=1)
    return OnALine(lambda: msbtm.builtin("settling"), end, lambda: grid.grid.cumulative(end))


def square_root(sigma):
    """Cox, Ingersoll and Ross's rate. It reaches 0 if σ² exceeds 0.08."""
    scale = -(sigma**2) * np.expm1(-1) / 4
    return OnALine(
        lambda: msbtm.Problem(
            drift=lambda t, x: 0.04 - x,
            noise=lambda t, x: sigma * jnp.sqrt(x),
            bounds=[(0, None)],
            initial=msbtm.Point([0.04]),
        ),
        1.0,
        lambda: _tabulated(stats.ncx2(0.16 / sigma**2, 0.04 * np.exp(-1) / scale, scale=scale)),
    )


def geometric():
    return OnALine(
        lambda: msbtm.Problem(
            drift=lambda t, x: 1.2 * x, noise=lambda t, x: 1.1 * x, bounds=[(0, None)], initial=msbtm.Point([0.5])
        ),
        1.0,
        lambda: _tabulated(stats.norm(np.log(0.5) + 1.2 - 1.1**2 / 2, 1.1)),
        logarithmic=True,
    )


def allele(mutation=1.0):
    return OnALine(
        lambda: msbtm.Problem(
            drift=lambda t, x: mutation * (1 - 2 * x),
            noise=lambda t, x: jnp.sqrt(x * (1 - x)),
            bounds=[(0, 1)],
            initial=msbtm.Point([0.4]),
        ),
        4.0,
        lambda: _tabulated(stats.beta(2 * mutation, 2 * mutation)),
    )


def burgers():
    """Bossy and Talay's particles, whose distribution function solves Burgers' equation. Cole and Hopf give it."""
    x, spread = np.linspace(-3, 4, 20_001), 0.2**0.5
    odds = log_ndtr((x - 1) / spread) + (0.5 - x) / 0.2 - log_ndtr(-x / spread)
    problem = msbtm.Problem(kernel=lambda x, y: jnp.where(x >= y, -1.0, 0.0), diffusion=0.1, initial=msbtm.Point([0]))
    return OnALine(lambda: problem, 1.0, lambda: (x, expit(odds)))


class StirredBox(Judged):
    """A rotation that runs into the walls of the unit square, with a smooth repulsion. Seen along four directions."""

    end, diffusion, cells = 1.0, 0.05, 128
    _directions = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    combine = staticmethod(np.max)

    @staticmethod
    def _drift(x, y):
        return 2 * (0.5 - y), 2 * (x - 0.5) - 0.2

    def problem(self):
        return msbtm.Problem(
            drift=lambda t, x: jnp.stack(self._drift(*x)),
            kernel=lambda x, y: -2 * (x - y) * jnp.exp(-8 * jnp.sum((x - y) ** 2)),
            diffusion=self.diffusion,
            bounds=(0, 1),
            initial=msbtm.Gaussian([0.65, 0.5], 0.08**2),
        )

    def observed(self, x):
        return x @ self._directions.T

    @cached_property
    def masses(self):
        """Finite volumes with central fluxes, and Heun's steps. The kernel is a product of two on the line."""
        width = 1 / self.cells
        centres, faces = width * (np.arange(self.cells) + 0.5), width * np.arange(1, self.cells)
        gaps, bump = faces[:, None] - centres, np.exp(-8 * (centres[:, None] - centres) ** 2)
        push = 2 * gaps * np.exp(-8 * gaps**2)
        drifts = self._drift(faces[:, None], centres)[0], self._drift(centres, faces[:, None])[1]

        def along_rows(mass, drift):
            speed = drift + push @ mass @ bump
            flux = speed * (mass[1:] + mass[:-1]) / 2 - self.diffusion * np.diff(mass, axis=0) / width
            return -np.diff(np.pad(flux, ((1, 1), (0, 0))), axis=0) / width

        def change(mass):
            return along_rows(mass, drifts[0]) + along_rows(mass.T, drifts[1]).T

        mass = np.outer(*(stats.norm(mean, 0.08).pdf(centres) for mean in (0.65, 0.5)))
        mass, steps = mass / mass.sum(), round(5 * self.diffusion * self.end / width**2)
        for _ in range(steps):
            mass = mass + self.end / steps * change(mass + self.end / steps / 2 * change(mass))
        return mass

    @cached_property
    def truths(self):
        fine, places = np.linspace(-1, 2, 20_001), np.indices(self.masses.shape).reshape(2, -1)
        truths = []
        for direction in self._directions:
            numbers = direction @ places
            sums = np.bincount(numbers - numbers.min(), self.masses.ravel())
            edges = (numbers.min() + direction.sum() / 2 - 0.5 + np.arange(len(sums) + 1)) / self.cells
            truths.append((fine, np.interp(fine, edges, np.append(0, np.cumsum(sums)))))
        return truths

"""Equations in several dimensions, with the true distributions of some observables at their end times."""

import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from scipy.special import logsumexp, ndtr
from scipy.stats import ortho_group

import msbtm
from validation.equations import Case

# `validation.references` writes this file: for each simulated case, the quantiles of its observables at these levels.
REFERENCES = Path(__file__).with_name("references.json")
LEVELS = ndtr(np.linspace(-4, 4, 201))


class Judged:
    """A subclass has `problem()`, `end`, `observed(x) -> (n, k)`, and a `(values, cumulative)` for each in `truths`."""

    combine = staticmethod(np.mean)

    def solve(self, particles, **arguments):
        return msbtm.solve(self.problem(), particles=particles, end=self.end, **{"every": self.end / 5, **arguments})

    def error_ratios(self, x):
        """Each observable's Wasserstein-1 error, over the mean one of as many exact, independent samples."""
        ratios = []
        for column, (values, cumulative) in zip(self.observed(np.asarray(x, float)).T, self.truths, strict=True):
            gap = np.searchsorted(np.sort(column), values) / len(column) - cumulative
            sampling_error = np.sqrt(2 / np.pi * np.abs(cumulative * (1 - cumulative)) / len(column))
            ratios.append(np.trapezoid(np.abs(gap), values) / np.trapezoid(sampling_error, values))
        return np.array(ratios)

    def error_ratio(self, frames):
        return float(self.combine(self.error_ratios(frames.position[-1])))


@dataclass
class Mixture(Judged):
    """Five Gaussians in a linear flow that turns and contracts, seen along the lines between their centres."""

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
        return centres @ expm(t * matrix).T, self.variance * np.exp(-0.6 * t) - self.diffusion / 0.3 * np.expm1(
            -0.6 * t
        )

    def log_density(self, t, x):
        centres, variance = self.at(t)
        exponents = [-np.sum((x - centre) ** 2, axis=1) / (2 * variance) for centre in centres]
        return logsumexp(exponents, axis=0) - np.log(5) - self.dim / 2 * np.log(2 * np.pi * variance)

    def observed(self, x):
        lines = np.array([one - other for one, other in itertools.combinations(self.at(self.end)[0], 2)])
        return x @ lines.T / np.linalg.norm(lines, axis=1)

    @cached_property
    def truths(self):
        (centres, variance), values = self.at(self.end), np.linspace(-8, 8, 16_001)
        return [(values, ndtr((values[:, None] - at) / variance**0.5).mean(axis=1)) for at in self.observed(centres).T]


_WELL = Case(lambda m, t, x: x - x**3, None, 0.2, (0.2,), 0.4, (-2.8, 2.8), 3)


@dataclass
class Wells(Judged):
    """A double well along each of some randomly turned axes, seen along those."""

    dim: int
    seed: int = 0
    end = 3.0

    @property
    def grid(self):
        return _WELL.grid

    @cached_property
    def _axes(self):
        return ortho_group.rvs(self.dim, random_state=self.seed) if self.dim > 1 else np.eye(1)

    def problem(self):
        def drift(t, x):
            y = x @ self._axes
            return self._axes @ (y - y**3)

        return msbtm.Problem(drift=drift, diffusion=0.2, initial=msbtm.Gaussian(0.2 * self._axes.sum(axis=1), 0.16))

    def observed(self, x):
        return x @ self._axes

    def log_density(self, t, x):
        return self.grid.log_density(t, self.observed(x)).sum(axis=1)

    @cached_property
    def truths(self):
        return [self.grid.cumulative(self.end)] * self.dim


@dataclass
class Simulated(Judged):
    """Judged on its worst observable, against many SDE paths of `validation.references`."""

    name: str
    problem: Callable
    end: float
    step: float
    observed: Callable = np.asarray
    combine = staticmethod(np.max)

    @cached_property
    def truths(self):
        """For each observable, a fine grid of values and the cumulative there."""
        kept = json.loads(REFERENCES.read_text())[self.name]
        grids = [(np.linspace(quantiles[0], quantiles[-1], 20_001), quantiles) for quantiles in kept]
        return [(values, np.interp(values, quantiles, LEVELS)) for values, quantiles in grids]


def fitzhugh_nagumo():
    return msbtm.Problem(
        drift=lambda t, x: jnp.stack([(x[0] - x[0] ** 3 / 3 - x[1]) / 0.1, x[0] + 1.02]),
        kernel=msbtm.LinearKernel([1, 0]),
        diffusion=[0, 0.02],
        initial=msbtm.Gaussian([-1, -0.6], 0.01),
    )


def lorenz():
    def drift(t, x):
        return jnp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    return msbtm.Problem(drift=drift, diffusion=2, initial=msbtm.Gaussian([1, 1, 20], 1))


def closest_pair(x):
    """Of five bodies in the plane."""
    bodies, (first, second) = x.reshape(5, 2), np.triu_indices(5, 1)
    return jnp.sqrt(jnp.sum((bodies[first] - bodies[second]) ** 2, axis=1).min())


def soft_spheres():
    """Five repelling bodies in a moving trap, with the constants of Boffi and Vanden-Eijnden."""

    def drift(t, x):
        bodies = x.reshape(5, 2)
        offsets, gaps = bodies - 3 * jnp.stack([jnp.cos(jnp.pi * t), jnp.sin(jnp.pi * t)]), bodies[:, None] - bodies
        pushes = jnp.sum(gaps * jnp.exp(-2 * jnp.sum(gaps**2, axis=-1, keepdims=True)), axis=1)
        return (1.6 * pushes - 0.16 * jnp.sum(offsets**2, axis=1, keepdims=True) * offsets).ravel()

    return msbtm.Problem(drift=drift, diffusion=0.25, initial=msbtm.Gaussian([3, 0] * 5, 0.25))


def lorenz_96():
    """Six sites, each also pulled towards the cloud's mean."""
    return msbtm.Problem(
        drift=lambda t, x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 3,
        kernel=msbtm.LinearKernel(0.3),
        diffusion=0.5,
        initial=msbtm.Gaussian([2, 0, 1, -1, 0.5, 1], 0.3),
    )


def rate_network():
    """Twenty neurons with random couplings, which also hear the population's mean rates."""
    own, shared = np.random.default_rng(0).normal(size=(2, 20, 20)) / 20**0.5
    return msbtm.Problem(
        drift=lambda t, x: 1.2 * own @ jnp.tanh(2 * x) - x,
        kernel=msbtm.SeparableKernel(lambda x: -0.5 * jnp.asarray(shared), jnp.tanh),
        diffusion=0.3,
        initial=msbtm.Gaussian(np.linspace(-1, 1, 20), 0.2),
    )


def flock():
    """Self-propelled velocities in space, which align with their mean, and turn."""
    return msbtm.Problem(
        drift=lambda t, v: 2 * (1 - v @ v) * v + jnp.stack([-v[1], v[0], 0 * v[2]]),
        kernel=msbtm.LinearKernel(0.6),
        diffusion=0.2,
        initial=msbtm.Gaussian([0.3, 0, 0.2], [0.1, 0.3, 0.2]),
    )


def duffing_chain():
    """Four damped double wells on springs, with noise on the momenta alone."""

    def drift(t, x):
        q, p = x[:4], x[4:]
        return jnp.concatenate([p, q - q**3 + 0.4 * jnp.diff(jnp.pad(jnp.diff(q), 1)) - p])

    pull = np.kron([[0, 0], [0.3, 0]], np.eye(4))
    start = msbtm.Gaussian([0.4, -0.2, 0.1, 0.3] + [0] * 4, 0.2)
    return msbtm.Problem(drift=drift, kernel=msbtm.LinearKernel(pull), diffusion=[0] * 4 + [0.3] * 4, initial=start)


SIMULATED = {
    case.name: case
    for case in (
        Simulated("FitzHugh-Nagumo", fitzhugh_nagumo, 10, 4e-3),
        Simulated("Lorenz", lorenz, 3, 2e-3),
        Simulated("flock", flock, 2, 0.02),
        Simulated("Lorenz 96", lorenz_96, 1.5, 0.015),
        Simulated("Duffing chain", duffing_chain, 3, 0.025),
        Simulated("rate network", rate_network, 2, 0.04),
        Simulated(
            "soft spheres", soft_spheres, 5, 1e-2, lambda x: np.column_stack([x[:, 0], jax.vmap(closest_pair)(x)])
        ),
    )
}

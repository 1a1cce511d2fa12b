"""A log-density as a weighted sum of basis functions: linear terms, square terms and log cosh units.

Derivatives are written out in numpy, since JAX would compile again for each size of sample and of basis.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve

from msbtm.estimation import policy
from msbtm.model.arrays import on_circles, wrap


def in_blocks(function: Callable[[np.ndarray], Any], points: np.ndarray) -> Any:
    """`function` of the rows of `points`, a few at a time. It may return an array or a tuple of them."""
    results = map(function, np.array_split(points, max(-(-len(points) // policy.BLOCK), 1)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def solve_positive(matrix: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Solve `matrix` w = `right_side` by Cholesky's method, which the features' different scales do not disturb."""
    return cho_solve(cho_factor(matrix, check_finite=False), right_side, check_finite=False)


def regressed(features: np.ndarray, values: np.ndarray, ridge: float) -> tuple[np.ndarray, Any]:
    """The weights and the constant of a ridge regression, whose penalty is relative to each feature's variance."""
    mean = features.mean(axis=0)
    centred = features - mean
    gram = centred.T @ centred
    weights = solve_positive(gram + np.diag(ridge * gram.diagonal() + 1e-30), centred.T @ values)
    return weights, values.mean(axis=0) - mean @ weights


@functools.partial(jax.tree_util.register_dataclass, data_fields=["centre", "whitening"], meta_fields=["periods"])
@dataclass(frozen=True)
class Chart:
    """A cloud's standard coordinates u: the open ones whitened, the periodic ones centred and scaled."""

    periods: tuple[float, ...]  # A tuple, so that they stay constants in a compiled function
    centre: Any
    whitening: Any

    @classmethod
    def of(cls, x: np.ndarray, periods: np.ndarray) -> "Chart":
        """For the points `x`, (n, d). `periods` has each coordinate's period, or 0 if it is open."""
        circles, centre = periods > 0, x.mean(axis=0)
        radii = periods[circles] / (2 * np.pi)
        centre[circles] = radii * np.angle(np.exp(1j * x[:, circles] / radii).mean(axis=0))
        offsets = wrap(x - centre, periods)
        spread = np.maximum(np.sqrt(np.mean(offsets**2, axis=0)), 1e-100)
        correlation = (offsets / spread).T @ (offsets / spread) / len(x) * np.outer(~circles, ~circles)
        np.fill_diagonal(correlation, 1 + 1e-12)
        # The symmetric root keeps the axes as near to the user's as can be.
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
        return cls(tuple(periods.tolist()), centre, root / spread[:, None])

    @property
    def log_jacobian(self) -> float:
        """log det(∂u/∂x), which turns a log-density of u into one of x."""
        return float(np.linalg.slogdet(self.whitening)[1])

    @property
    def circles(self) -> np.ndarray:
        """The indices of the periodic coordinates."""
        return np.flatnonzero(self.periods)

    @property
    def radii(self) -> Any:
        """Their periods in u, over 2π."""
        return (self.whitening.diagonal() * np.array(self.periods))[self.circles] / (2 * np.pi)

    def standard(self, x: Any) -> Any:
        """The standard coordinates of the points `x`, in numpy or JAX."""
        return wrap(x - self.centre, np.array(self.periods)) @ self.whitening

    def inputs(self, u: Any) -> Any:
        """The basis's inputs z: the standard coordinates `u`, with each periodic one placed on a circle."""
        return on_circles(u, self.circles, self.radii)


class Basis(NamedTuple):
    """Features that each vary along one direction a of the inputs z.

    In order: the inputs, the squares (a·z)²/2, and the units log 2cosh(a·z + bias). Methods take points `u` in the
    chart's standard coordinates.
    """

    chart: Chart
    squares: Any  # Their directions, as columns
    kernel: Any  # The units' directions, as columns
    bias: Any

    @classmethod
    def random(cls, chart: Chart, u: np.ndarray, units: int, hints: np.ndarray) -> "Basis":
        """A basis with `units` random units, each centred near one of the points `u` of the `chart`.

        The columns of `hints`, (d, any number), are directions in the user's coordinates along which the density is
        likely to vary, such as those of the score network's units.
        """
        random, z, dim = np.random.default_rng(0), chart.inputs(u), u.shape[1]
        inputs = z.shape[1]
        first, second = np.triu_indices(inputs) if inputs <= policy.MOST_PAIRED_INPUTS else np.diag_indices(inputs)
        axes, directions = np.eye(inputs), random.normal(size=(inputs, units))
        # Beyond the plane random directions seldom meet the density's own. So a third are axes, and a third hints.
        for start, given in enumerate((np.eye(dim), hints)):
            if inputs > 2 and given.size:
                repeated = given[:, np.arange(len(range(start, units, 3))) % given.shape[1]]
                directions[:, start::3] = axes[:, :dim] @ np.linalg.solve(chart.whitening, repeated)
        spread = np.maximum((z[: policy.SCALING_POINTS] @ directions).std(axis=0), 1e-100)
        kernel = directions * random.permutation(policy.steepness(units, inputs)) / spread
        centres = z.mean(axis=0) + policy.CENTRE_SPREAD * (z[random.integers(len(z), size=units)] - z.mean(axis=0))
        return cls(chart, (axes[:, first] + axes[:, second]) / 2, kernel, -np.sum(centres.T * kernel, axis=0))

    @property
    def first_unit(self) -> int:
        """The number of linear and square terms, which come before the units."""
        return sum(self.squares.shape)

    @property
    def directions(self) -> np.ndarray:
        """Every feature's direction, as columns."""
        return np.hstack([np.eye(len(self.squares)), self.squares, self.kernel])

    def values(self, u: Any) -> Any:
        """The features at `u`, (n, features), in numpy or JAX."""
        xp, z = u.__array_namespace__(), self.chart.inputs(u)
        size = xp.abs(z @ self.kernel + self.bias)
        corner = xp.log(1 + xp.exp(-2 * size.astype(np.float32)))  # It is small, and far quicker in float32.
        return xp.concat([z, (z @ self.squares) ** 2 / 2, size + corner], axis=1)

    def derivatives(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's first and second derivative at `u`, with respect to its argument a·z."""
        z = self.chart.inputs(u)
        units = np.tanh((z @ self.kernel + self.bias).astype(np.float32))
        first = np.hstack([np.ones_like(z), z @ self.squares, units])
        ones = np.ones((len(z), self.squares.shape[1]), np.float32)
        return first, np.hstack([np.zeros(z.shape, np.float32), ones, 1 - units**2])

    def moments(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What score matching needs of the features φ: the means over `u` of ∇φᵢ·∇φⱼ and of Δφᵢ."""
        first, second = self.derivatives(u)
        along_open = self.directions[np.flatnonzero(np.equal(self.chart.periods, 0))]
        gram = first.T @ first * (along_open.T @ along_open)
        laplacians = second.sum(axis=0, dtype=float) * np.sum(along_open**2, axis=0)
        for _, slope, curvature in self.along_circles(u):
            gradient = first * slope
            gram += gradient.T @ gradient
            laplacians += np.sum(second * slope**2 + first * curvature, axis=0)
        return gram / len(u), laplacians / len(u)

    def gradient(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the features' weighted sum."""
        first = self.derivatives(u)[0]
        gradient = first @ (weights * self.directions[: u.shape[1]]).T
        for axis, slope, _ in self.along_circles(u):
            gradient[:, axis] = (first * slope) @ weights
        return gradient

    def along_circles(self, u: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each periodic coordinate, with the first and second derivative along it of every argument a·z at `u`."""
        for circle, (axis, radius) in enumerate(zip(self.chart.circles, self.chart.radii, strict=True)):
            pair = self.directions[[axis, u.shape[1] + circle]]
            sine, cosine = np.sin(u[:, axis] / radius), np.cos(u[:, axis] / radius)
            yield axis, np.column_stack([cosine, -sine]) @ pair, np.column_stack([sine, cosine]) @ pair / -radius


class LogDensity(NamedTuple):
    """A constant plus a weighted sum of features. Methods take points `x`, (n, d), as the chart was given them."""

    basis: Any  # A `Basis`, or one `WithPotential`
    weights: Any
    constant: Any

    def __call__(self, x: Any) -> Any:
        """Its values at `x`, in numpy or JAX."""
        return self.basis.values(self.basis.chart.standard(x)) @ self.weights + self.constant

    def score(self, x: np.ndarray) -> np.ndarray:
        """Its gradient at `x`."""
        return self.basis.gradient(self.basis.chart.standard(x), self.weights) @ self.basis.chart.whitening.T

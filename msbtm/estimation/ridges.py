"""A log-density as a sum of ridge functions: linear and square terms, and log cosh units."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from msbtm.model.arrays import wrap

# Up to this many inputs every product of two is a feature. Beyond, whitening alone takes care of correlations.
_MOST_PAIRED_INPUTS = 12
_STEEPNESS = (0.8, 5.0)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["centre", "whitening"], meta_fields=["lengths"])
@dataclass(frozen=True)
class Chart:
    """A cloud's standard coordinates: the open ones whitened, the periodic ones centred and scaled.

    Methods of this module that evaluate take numpy's arrays or JAX's.
    """

    lengths: tuple[float, ...]  # The periods, which stay constants in a compiled function
    centre: Any
    whitening: Any

    @classmethod
    def of(cls, x: np.ndarray, periods: np.ndarray) -> "Chart":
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
    def periods(self) -> np.ndarray:
        return np.array(self.lengths)

    @property
    def log_volume(self) -> float:
        """What a log-density in these coordinates gains in the user's."""
        return float(np.linalg.slogdet(self.whitening)[1])

    @property
    def circles(self) -> np.ndarray:
        return np.flatnonzero(self.periods)

    @property
    def radii(self) -> Any:
        return self.whitening.diagonal()[self.circles] * self.periods[self.circles] / (2 * np.pi)

    def standard(self, x: Any) -> Any:
        return wrap(x - self.centre, self.periods) @ self.whitening

    def inputs(self, u: Any) -> Any:
        """A periodic coordinate becomes a point on a circle through 0, whose cosine part is appended."""
        if not self.circles.size:
            return u
        xp, radii = u.__array_namespace__(), self.radii.astype(u.dtype)
        angles, placed = u[:, self.circles] / radii, np.eye(len(self.periods), dtype=u.dtype)[self.circles]
        sines = u + (radii * xp.sin(angles) - u[:, self.circles]) @ placed
        return xp.concat([sines, -2 * radii * xp.sin(angles / 2) ** 2], axis=1)


class Ridges(NamedTuple):
    """Features of standard coordinates: the inputs, then half squares, then log cosh units."""

    chart: Chart
    squares: Any  # (inputs, count): directions
    kernel: Any  # (inputs, units)
    bias: Any

    @classmethod
    def through(cls, chart: Chart, u: np.ndarray, units: int, hints: np.ndarray, seed: int = 0) -> "Ridges":
        """Random units, each bending at a particle. `hints` are promising directions, as columns of covectors."""
        random, z = np.random.default_rng(seed), chart.inputs(u)
        inputs = z.shape[1]
        first, second = np.triu_indices(inputs) if inputs <= _MOST_PAIRED_INPUTS else np.diag_indices(inputs)
        axes = np.eye(inputs)
        # In the plane random directions serve. Beyond, they seldom meet the density's own.
        directions = random.normal(size=(inputs, units))
        if inputs > 2:
            own = np.linalg.solve(chart.whitening, np.hstack([np.eye(u.shape[1]), hints]))
            own = np.pad(own, ((0, inputs - len(own)), (0, 0)))
            along_axes, hinted = np.arange(0, units, 3), np.arange(1, units, 3)
            directions[:, along_axes] = own[:, np.arange(len(along_axes)) % u.shape[1]]
            if hints.size:
                directions[:, hinted] = own[:, u.shape[1] + np.arange(len(hinted)) % hints.shape[1]]
        steepness = random.permutation(np.geomspace(*_STEEPNESS, units)) * min(1, 2 / inputs) ** 0.25
        kernel = directions * steepness / np.maximum((z[:1024] @ directions).std(axis=0), 1e-100)
        bends = 1.2 * z[random.integers(len(z), size=units)] - 0.2 * z.mean(axis=0)
        return cls(chart, (axes[:, first] + axes[:, second]) / 2, kernel, -np.sum(bends.T * kernel, axis=0))

    @property
    def plain(self) -> int:
        """The number of linear and square terms."""
        return sum(self.squares.shape)

    @property
    def directions(self) -> np.ndarray:
        return np.hstack([np.eye(len(self.squares)), self.squares, self.kernel])

    def values(self, u: Any) -> Any:
        xp, z = u.__array_namespace__(), self.chart.inputs(u)
        size = xp.abs(z @ self.kernel + self.bias)
        return xp.concat([z, (z @ self.squares) ** 2 / 2, size + xp.log(1 + xp.exp(-2 * size))], axis=1)

    def slopes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's first and second derivative along its own direction."""
        z = self.chart.inputs(u)
        units = np.tanh((z @ self.kernel + self.bias).astype(np.float32))
        first = np.hstack([np.ones_like(z), z @ self.squares, units])
        ones = np.ones((len(z), self.squares.shape[1]), np.float32)
        return first, np.hstack([np.zeros(z.shape, np.float32), ones, 1 - units**2])

    def turning(self, u: np.ndarray, circle: int) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of each feature's argument along a periodic coordinate."""
        axis, radius = self.chart.circles[circle], self.chart.radii[circle]
        weights, angle = self.directions[[axis, u.shape[1] + circle]], u[:, axis] / radius
        sine, cosine = np.sin(angle), np.cos(angle)
        return np.column_stack([cosine, -sine]) @ weights, np.column_stack([sine, cosine]) @ weights / -radius

    def matching_moments(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sums over the points of the products of the features' gradients, and of their Laplacians."""
        first, second = self.slopes(u)
        straight = self.directions[np.flatnonzero(self.chart.periods == 0)]
        gram = first.T @ first * (straight.T @ straight)
        laplacians = second.sum(axis=0, dtype=float) * np.sum(straight**2, axis=0)
        for circle in range(len(self.chart.circles)):
            rate, bend = self.turning(u, circle)
            gradient = first * rate
            gram += gradient.T @ gradient
            laplacians += np.sum(second * rate**2 + first * bend, axis=0)
        return gram, laplacians

    def gradient(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        first = self.slopes(u)[0]
        gradient = first @ (weights * self.directions[: u.shape[1]]).T
        for circle, axis in enumerate(self.chart.circles):
            gradient[:, axis] = (first * self.turning(u, circle)[0]) @ weights
        return gradient


class LogDensity(NamedTuple):
    ridges: Ridges
    weights: Any
    constant: Any

    def __call__(self, x: Any) -> Any:
        return self.ridges.values(self.ridges.chart.standard(x)) @ self.weights + self.constant

    def score(self, x: np.ndarray) -> np.ndarray:
        chart = self.ridges.chart
        return self.ridges.gradient(chart.standard(x), self.weights) @ chart.whitening.T

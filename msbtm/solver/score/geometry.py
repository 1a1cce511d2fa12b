"""The cloud's own coordinates, in which the network and the step control are free of units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.bounds import Bounds
from msbtm.model.warp import Warp
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.matrices import inverse_root
from msbtm.solver.score import clusters

_WINDOW = 0.5  # Its width at a wall, in standard deviations


class Shape(NamedTuple):
    centre: Array  # (inputs,)
    whitening: Array  # (inputs, inputs), which multiplies from the right
    spread: Array  # (dim,): the standard deviation, or on a periodic coordinate that of the circle's points
    # The logits of the cloud's `clusters`, as functions of the whitened inputs
    cluster_kernel: Array  # (inputs, clusters)
    cluster_bias: Array  # (clusters,)


class Geometry:
    """Embeds a point as inputs: an open coordinate as itself, a periodic one as a point on a circle.

    Where a coordinate is warped, the inputs and the cloud's shape are in the warped one.
    """

    def __init__(
        self, periods: np.ndarray, cluster_count: int = 0, bounds: Bounds | None = None, warp: Warp | None = None
    ) -> None:
        self.dim, self.clusters = len(periods), cluster_count
        self._circles = np.flatnonzero(periods)
        self._radii = periods[self._circles] / (2 * np.pi)
        self.owner = np.concatenate([np.arange(self.dim), self._circles])  # The coordinate behind each input
        self.inputs = len(self.owner)
        self.periodic = periods[self.owner] > 0
        self.membership = np.eye(self.dim)[self.owner]
        self.bounds, self.warp = bounds, warp or Warp()
        self.curved, self.windowed = bool(self._circles.size or warp), bool(bounds or warp)

    def embed(self, x: Array) -> Array:
        x = self.warp(x)
        if not self._circles.size:
            return x
        radii = self._radii.astype(x.dtype)
        angles = x[:, self._circles] / radii
        return jnp.concatenate([x.at[:, self._circles].set(radii * jnp.sin(angles)), radii * jnp.cos(angles)], 1)

    def tangents(self, x: Array) -> Array:
        """The slope of each input along its own coordinate."""
        if not self._circles.size:
            return self.warp.slopes(x)
        angles = x[:, self._circles] / self._radii.astype(x.dtype)
        return jnp.concatenate([self.warp.slopes(x).at[:, self._circles].set(jnp.cos(angles)), -jnp.sin(angles)], 1)

    def whiten(self, shape: Shape, x: Array) -> Array:
        return (self.embed(x) - shape.centre) @ shape.whitening

    def whiten_change(self, shape: Shape, x: Array, change: Array) -> Array:
        if self.curved:
            change = change[:, self.owner] * self.tangents(x)
        return change @ shape.whitening

    def in_space(self, shape: Shape) -> tuple[Array, Array]:
        """The cloud's centre and spread in the user's coordinates. A periodic one has its centre at 0."""
        centre = self.warp.undone(jnp.where(self.periodic[: self.dim], 0, shape.centre[: self.dim]))
        return centre, shape.spread / self.warp.slopes(centre)

    def windows(self, shape: Shape, x: Array) -> tuple[Array, Array]:
        """For each coordinate a factor that falls from 1 to 0 at its bounds, and a move that leaves them behind."""
        windows, inwards, width = jnp.ones_like(x), jnp.zeros_like(x), _WINDOW * shape.spread
        for side, ends in ((1, self.bounds.low), (-1, self.bounds.high)) if self.bounds else ():
            gaps = side * (self.warp(x) - self.warp(np.nan_to_num(ends, posinf=0, neginf=0)).astype(x.dtype))
            factor = jnp.where(np.isfinite(ends), jnp.tanh(gaps / width), 1)
            windows, inwards = windows * factor, inwards + side * width * (1 - factor) ** 2 / 2
        return windows, inwards / self.warp.slopes(x)

    def tested(self, shape: Shape, x: Array, score: Array, diffusing: np.ndarray) -> tuple[Array, Array]:
        """Weights for a test function and its slopes along the inputs. The sum has mean 0 for the true score."""
        if not self.windowed:
            return score, self.tangents(x)
        weight, slope = jax.jvp(lambda x: self.windows(shape, x)[0] / self.warp.slopes(x), (x,), (jnp.ones_like(x),))
        return score * weight[:, diffusing] + slope[:, diffusing], self.tangents(x) * weight[:, self.owner]

    def plain(self, dtype: np.dtype) -> Shape:
        """The shape that leaves the inputs as they are."""
        parts: Any = np.zeros(self.inputs, dtype), np.eye(self.inputs, dtype=dtype), np.ones(self.dim, dtype)
        return Shape(*parts, *self._undivided(dtype))

    def _undivided(self, dtype: np.dtype) -> Any:
        return np.zeros((self.inputs, self.clusters), dtype), np.zeros(self.clusters, dtype)

    def shares(self, shape: Shape, z: Array) -> Array:
        """Of whitened points in each cluster. Both have a column a point."""
        return clusters.shares(shape.cluster_kernel, shape.cluster_bias, z)

    def embed_on_host(self, x: np.ndarray) -> np.ndarray:
        inputs, angles = self.warp(x.astype(np.float64)), x[:, self._circles] / self._radii
        inputs[:, self._circles] = self._radii * np.sin(angles)
        return np.hstack([inputs, self._radii * np.cos(angles)])

    def rough(self, x: np.ndarray) -> Shape:
        """The shape of a sample on the host, from which `measure` can start."""
        inputs = self.embed_on_host(x)
        centre, spread = inputs.mean(axis=0), np.sqrt(inputs.var(axis=0) @ self.membership)
        standard = (inputs - centre) / spread[self.owner]
        root = np.linalg.cholesky(standard.T @ standard / len(x) + self._jitter(x.dtype))
        whitening = np.linalg.solve(root, np.diag(1 / spread[self.owner])).T
        division = clusters.first(standard, root, self.clusters) if self.clusters else self._undivided(x.dtype)
        parts: Any = [part.astype(x.dtype) for part in (centre, whitening, spread, *division)]
        return Shape(*parts)

    def measure(self, layout: Layout, near: Shape, x: Array) -> Shape:
        """The cloud's shape. Moments are taken about a nearby shape, so that rounding cancels nothing."""
        unit = near.spread[self.owner]

        def sums(real: Array, x: Array) -> tuple[Array, ...]:
            offsets = keep(real, (self.embed(x) - near.centre) / unit)
            if not self.clusters:
                return column_sums(offsets), offsets.T @ offsets
            shares = self.shares(near, (near.whitening.T * unit) @ offsets.T)
            return column_sums(offsets), offsets.T @ offsets, shares @ real.astype(x.dtype), shares @ offsets

        mean, second, *by_cluster = layout.mean(sums, x)
        centre, covariance = near.centre + mean * unit, second - jnp.outer(mean, mean)
        membership = self.membership.astype(x.dtype)
        # A coordinate without noise may contract for ever; its spread stops at what the numbers resolve.
        limits = jnp.finfo(x.dtype)
        resolved = jnp.maximum(64 * limits.eps * jnp.abs(centre) @ membership, limits.tiny**0.5)
        spread = jnp.maximum(near.spread * jnp.sqrt(jnp.abs(jnp.diag(covariance) @ membership)), resolved)
        growth = (spread / near.spread)[self.owner]
        correlation = covariance / jnp.outer(growth, growth) + self._jitter(x.dtype)
        whitening = (inverse_root(correlation) / spread[self.owner]).T
        if not self.clusters:
            return near._replace(centre=centre, whitening=whitening, spread=spread)
        masses, offsets = by_cluster
        moments = (offsets - masses[:, None] * mean) * unit @ whitening
        return Shape(centre, whitening, spread, *clusters.refitted(masses, moments, layout.total))

    def _jitter(self, dtype: np.dtype) -> np.ndarray:
        """A narrow arc is almost a line, and whitening its thickness in full would only amplify rounding."""
        return np.diag(np.where(self.periodic, 1e-3, 16 * self.inputs * np.finfo(dtype).eps)).astype(dtype)

"""The cloud's own coordinates, in which the network and the step control are free of units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.score import clusters


class Shape(NamedTuple):
    centre: Array  # (inputs,)
    whitening: Array  # (inputs, inputs), which multiplies from the right
    spread: Array  # (dim,): the standard deviation, or on a periodic coordinate that of the circle's points
    # The logits of the cloud's `clusters`, as functions of the whitened inputs
    cluster_kernel: Array  # (inputs, clusters)
    cluster_bias: Array  # (clusters,)


class Geometry:
    """Embeds a point as inputs: an open coordinate as itself, a periodic one as a point on a circle."""

    def __init__(self, periods: np.ndarray, cluster_count: int = 0) -> None:
        self.dim, self.clusters = len(periods), cluster_count
        self._circles = np.flatnonzero(periods)
        self._radii = periods[self._circles] / (2 * np.pi)
        self.owner = np.concatenate([np.arange(self.dim), self._circles])  # The coordinate behind each input
        self.inputs = len(self.owner)
        self.periodic = periods[self.owner] > 0
        self.membership = np.eye(self.dim)[self.owner]

    def embed(self, x: Array) -> Array:
        if not self._circles.size:
            return x
        radii = self._radii.astype(x.dtype)
        angles = x[:, self._circles] / radii
        return jnp.concatenate([x.at[:, self._circles].set(radii * jnp.sin(angles)), radii * jnp.cos(angles)], 1)

    def tangents(self, x: Array) -> Array:
        """The slope of each input along its own coordinate."""
        if not self._circles.size:
            return jnp.ones_like(x)
        angles = x[:, self._circles] / self._radii.astype(x.dtype)
        return jnp.concatenate([jnp.ones_like(x).at[:, self._circles].set(jnp.cos(angles)), -jnp.sin(angles)], 1)

    def whiten(self, shape: Shape, x: Array) -> Array:
        return (self.embed(x) - shape.centre) @ shape.whitening

    def whiten_change(self, shape: Shape, x: Array, change: Array) -> Array:
        if self._circles.size:
            change = change[:, self.owner] * self.tangents(x)
        return change @ shape.whitening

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
        inputs, angles = x.astype(np.float64), x[:, self._circles] / self._radii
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
        root = jnp.linalg.cholesky(covariance / jnp.outer(growth, growth) + self._jitter(x.dtype))
        whitening = solve_triangular(root, jnp.diag(1 / spread[self.owner]), lower=True).T
        if not self.clusters:
            return near._replace(centre=centre, whitening=whitening, spread=spread)
        masses, offsets = by_cluster
        moments = (offsets - masses[:, None] * mean) * unit @ whitening
        return Shape(centre, whitening, spread, *clusters.refitted(masses, moments, layout.total))

    def _jitter(self, dtype: np.dtype) -> np.ndarray:
        """A narrow arc is almost a line, and whitening its thickness in full would only amplify rounding."""
        return np.diag(np.where(self.periodic, 1e-3, 16 * self.inputs * np.finfo(dtype).eps)).astype(dtype)

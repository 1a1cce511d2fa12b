"""The cloud's own coordinates, in which the network and the step control are dimensionless."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver import policy
from msbtm.solver.hardware import Hardware
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.matrices import inverse_root
from msbtm.solver.score import clusters
from msbtm.solver.space import Space


class CloudShape(NamedTuple):
    centre: Array  # (inputs,)
    whitening: Array  # (inputs, inputs), which multiplies from the right
    spread: Array  # (dim,): the standard deviation, or on a periodic coordinate that of the circle's points
    # The logits of the cloud's `clusters`, as functions of the whitened inputs
    cluster_kernel: Array  # (inputs, clusters)
    cluster_bias: Array  # (clusters,)


class Geometry:
    """Measures the cloud's shape in the inputs that its space embeds it in, and whitens them by it."""

    def __init__(self, space: Space, cluster_count: int, hardware: Hardware) -> None:
        self.space, self.clusters, self.hardware = space, cluster_count, hardware

    def whiten(self, shape: CloudShape, x: Array) -> Array:
        return self.hardware.mapped(self.space.embed(x) - shape.centre, shape.whitening)

    def whiten_change(self, shape: CloudShape, x: Array, change: Array) -> Array:
        if self.space.curved:
            change = change[:, self.space.owner] * self.space.tangents(x)
        return self.hardware.mapped(change, shape.whitening)

    def in_space(self, shape: CloudShape) -> tuple[Array, Array]:
        """The cloud's centre and spread in the user's coordinates. A periodic one has its centre at 0."""
        centre = self.space.warp.undone(
            jnp.where(self.space.periodic[: self.space.dim], 0, shape.centre[: self.space.dim])
        )
        return centre, shape.spread / self.space.warp.slopes(centre)

    def plain(self, dtype: np.dtype) -> CloudShape:
        """The shape that leaves the inputs as they are."""
        parts: Any = (
            np.zeros(self.space.inputs, dtype),
            np.eye(self.space.inputs, dtype=dtype),
            np.ones(self.space.dim, dtype),
        )
        return CloudShape(*parts, *self._undivided(dtype))

    def _undivided(self, dtype: np.dtype) -> Any:
        return np.zeros((self.space.inputs, self.clusters), dtype), np.zeros(self.clusters, dtype)

    def shares(self, shape: CloudShape, z: Array) -> Array:
        """Of whitened points in each cluster. Both have a column a point."""
        return clusters.shares(shape.cluster_kernel, shape.cluster_bias, z)

    def rough(self, x: np.ndarray) -> CloudShape:
        """The shape of a sample on the host, from which `measure` can start."""
        inputs = self.space.embed(x.astype(float))
        centre, spread = inputs.mean(axis=0), np.sqrt(inputs.var(axis=0) @ self.space.membership)
        standard = (inputs - centre) / spread[self.space.owner]
        root = np.linalg.cholesky(standard.T @ standard / len(x) + self._jitter(x.dtype))
        whitening = np.linalg.solve(root, np.diag(1 / spread[self.space.owner])).T
        division = clusters.first(standard, root, self.clusters) if self.clusters else self._undivided(x.dtype)
        parts: Any = [part.astype(x.dtype) for part in (centre, whitening, spread, *division)]
        return CloudShape(*parts)

    def measure(self, layout: Layout, near: CloudShape, x: Array) -> CloudShape:
        """The cloud's shape. Moments are taken about a nearby shape, so that rounding cancels nothing."""
        scale = near.spread[self.space.owner]

        def sums(real: Array, x: Array) -> tuple[Array, ...]:
            offsets = keep(real, (self.space.embed(x) - near.centre) / scale)
            if not self.clusters:
                return column_sums(offsets), offsets.T @ offsets
            shares = self.shares(near, (near.whitening.T * scale) @ offsets.T)
            return column_sums(offsets), offsets.T @ offsets, shares @ real.astype(x.dtype), shares @ offsets

        mean, second, *by_cluster = (layout if self.clusters else layout.without_tables).mean(sums, x)
        centre, covariance = near.centre + mean * scale, second - jnp.outer(mean, mean)
        membership = self.space.membership.astype(x.dtype)
        # A coordinate without noise may contract for ever; its spread stops at what the numbers resolve.
        limits = jnp.finfo(x.dtype)
        resolved = jnp.maximum(policy.SPREAD_ROUNDINGS * limits.eps * jnp.abs(centre) @ membership, limits.tiny**0.5)
        spread = jnp.maximum(near.spread * jnp.sqrt(jnp.abs(jnp.diag(covariance) @ membership)), resolved)
        growth = (spread / near.spread)[self.space.owner]
        correlation = covariance / jnp.outer(growth, growth) + self._jitter(x.dtype)
        whitening = (inverse_root(correlation) / spread[self.space.owner]).T
        if not self.clusters:
            return near._replace(centre=centre, whitening=whitening, spread=spread)
        masses, offsets = by_cluster
        moments = (offsets - masses[:, None] * mean) * scale @ whitening
        return CloudShape(centre, whitening, spread, *clusters.refitted(masses, moments, layout.total))

    def _jitter(self, dtype: np.dtype) -> np.ndarray:
        return np.diag(
            np.where(
                self.space.periodic,
                policy.CIRCLE_JITTER,
                policy.COVARIANCE_ROUNDINGS * self.space.inputs * np.finfo(dtype).eps,
            )
        ).astype(dtype)

"""The cloud's own coordinates, in which the network and the step control are dimensionless."""

from typing import Any, NamedTuple

import jax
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
    """The mean, covariance and clusters of a cloud, in the network's inputs."""

    centre: Array  # (inputs,)
    whitening: Array  # (inputs, inputs), which multiplies from the right
    spread: Array  # (dim,): the standard deviation, or on a periodic coordinate that of the circle's points
    # The logits of the cloud's `clusters`, as functions of the whitened inputs
    cluster_kernel: Array  # (inputs, clusters)
    cluster_bias: Array  # (clusters,)


class Geometry:
    """Measures the shape of a cloud once its space has embedded it, and whitens the network's inputs by that shape."""

    def __init__(self, space: Space, cluster_count: int, hardware: Hardware) -> None:
        self.space, self.clusters, self.hardware = space, cluster_count, hardware

    def whiten(self, shape: CloudShape, x: Array) -> Array:
        return self.hardware.mapped(self.space.embed(x) - shape.centre, shape.whitening)

    def whiten_change(self, shape: CloudShape, x: Array, change: Array) -> Array:
        """The change of the whitened inputs when the points x change by a small amount."""
        if self.space.curved:
            change = change[:, self.space.owner] * self.space.tangents(x)
        return self.hardware.mapped(change, shape.whitening)

    def in_space(self, shape: CloudShape) -> tuple[Array, Array]:
        """The cloud's centre and spread in the user's coordinates. A periodic one has its centre at 0."""
        centre = self.space.warp.undone(jnp.where(self.space.periodic, 0, shape.centre)[: self.space.dim])
        return centre, shape.spread / self.space.warp.slopes(centre)

    def plain(self, dtype: np.dtype) -> CloudShape:
        """The shape that leaves the inputs as they are."""
        inputs = self.space.inputs
        parts: Any = np.zeros(inputs, dtype), np.eye(inputs, dtype=dtype), np.ones(self.space.dim, dtype)
        return CloudShape(*parts, *self._undivided(dtype))

    def _undivided(self, dtype: np.dtype) -> Any:
        return np.zeros((self.space.inputs, self.clusters), dtype), np.zeros(self.clusters, dtype)

    def shares(self, shape: CloudShape, z: Array) -> Array:
        """The share of each whitened point in each cluster. Both z and the result have a column for each point."""
        return jax.nn.softmax(shape.cluster_kernel.T @ z + shape.cluster_bias[:, None], axis=0)

    def rough(self, x: np.ndarray) -> CloudShape:
        """The shape of a sample on the host, from which `measure` can start."""
        inputs = self.space.embed(x.astype(float))
        centre = inputs.mean(axis=0)
        spread = self.space.sphere.pooled(np.sqrt(inputs.var(axis=0) @ self.space.membership))
        standard = (inputs - centre) / spread[self.space.owner]
        root = np.linalg.cholesky(standard.T @ standard / len(x) + self._jitter(x.dtype))
        whitening = np.linalg.solve(root, np.diag(1 / spread[self.space.owner])).T
        division = clusters.first(standard, root, self.clusters) if self.clusters else self._undivided(x.dtype)
        parts: Any = [part.astype(x.dtype) for part in (centre, whitening, spread, *division)]
        return CloudShape(*parts)

    def measure(self, layout: Layout, near: CloudShape, x: Array) -> CloudShape:
        """The cloud's shape. Moments are taken about a shape that is `near` it, so that no digits cancel."""
        return layout.in_turn(lambda: self._measured(layout, near, x))

    def _measured(self, layout: Layout, near: CloudShape, x: Array) -> CloudShape:
        scale = near.spread[self.space.owner]

        def sums(real: Array, x: Array) -> tuple[Array, ...]:
            offsets = keep(real, (self.space.embed(x) - near.centre) / scale)
            moments = column_sums(offsets), self.hardware.outer_sums(offsets)
            if not self.clusters:
                return moments
            shares = self.shares(near, (near.whitening.T * scale) @ offsets.T)
            return *moments, shares @ real.astype(x.dtype), shares @ offsets

        mean, second, *by_cluster = (layout if self.clusters else layout.without_tables).mean(sums, x)
        centre, covariance = near.centre + mean * scale, second - jnp.outer(mean, mean)
        membership = self.space.membership.astype(x.dtype)
        # A coordinate without noise may contract for ever; its spread stops at what the numbers resolve.
        limits = jnp.finfo(x.dtype)
        resolved = jnp.maximum(policy.SPREAD_ROUNDINGS * limits.eps * jnp.abs(centre) @ membership, limits.tiny**0.5)
        spread = jnp.maximum(near.spread * jnp.sqrt(jnp.abs(jnp.diag(covariance) @ membership)), resolved)
        spread = self.space.sphere.pooled(spread)
        growth = (spread / near.spread)[self.space.owner]
        correlation = covariance / jnp.outer(growth, growth) + self._jitter(x.dtype)
        whitening = (inverse_root(correlation) / spread[self.space.owner]).T
        if not self.clusters:
            return near._replace(centre=centre, whitening=whitening, spread=spread)
        masses, offsets = by_cluster
        moments = (offsets - masses[:, None] * mean) * scale @ whitening
        return CloudShape(centre, whitening, spread, *clusters.refitted(masses, moments, layout.total))

    def _jitter(self, dtype: np.dtype) -> np.ndarray:
        """A small addition to the correlation matrix, which keeps it positive definite."""
        rounding = policy.COVARIANCE_ROUNDINGS * self.space.inputs * np.finfo(dtype).eps
        return np.diag(np.where(self.space.is_bent, policy.CIRCLE_JITTER, rounding)).astype(dtype)

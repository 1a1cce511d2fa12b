"""The model of the log-density: a weighted sum of fixed features, which are laid out anew for each cloud.

A point passes through three sets of coordinates:

    x  the user's
    y  the *opened* ones, in which every bound lies at infinity and heavy tails are light
    u  the *standard* ones, which are y centred and whitened

The features are a quadratic in u, log cosh units, and perhaps the drift's potential. They describe the density of u.
A table of features has a row for each feature and a column for each point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from msbtm.model.arrays import on_circles
from msbtm.model.terms import Args, Function
from msbtm.solver import policy
from msbtm.solver.density.normalising import Reference
from msbtm.solver.density.potential import potential_for
from msbtm.solver.hardware import Hardware
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.space import Space


class Basis(NamedTuple):
    """The numbers that lay the features out over one cloud."""

    lengths: Array  # Within about this distance of a bound, y goes as the logarithm of that distance.
    centre: Array  # Of y
    whitening: Array  # u = (y − centre) @ whitening
    root: Array  # Its inverse
    log_determinant: Array  # The whitening's
    kernel: Any = None  # The units' directions, as columns
    bias: Any = None
    clusters: Any = None  # A `Reference`, if its clusters give features
    potential: Any = None  # A `Potential`, if that is a feature


@dataclass(frozen=True)
class Features:
    """In order: the inputs, their products, the units, and any clusters and potential.

    The inputs are u, with each periodic coordinate placed on a circle.
    """

    space: Space
    units: int
    hardware: Hardware
    drift: Function | None  # The equation's, if its potential is a feature
    has_clusters: bool = False  # Score matching cannot use them, since they are fitted to the same positions.
    steepest: float = policy.STEEPEST_MATCHED  # The standard deviation of the steepest unit's argument

    @cached_property
    def _products(self) -> np.ndarray:
        """The directions a whose squares (a·z)² span the products of two inputs z, as columns."""
        inputs = self.space.inputs
        first, second = np.triu_indices(inputs) if inputs <= policy.MOST_PAIRED_INPUTS else np.diag_indices(inputs)
        return (np.eye(inputs)[:, first] + np.eye(inputs)[:, second]) / 2

    @cached_property
    def is_unit(self) -> np.ndarray:
        """For each feature, whether it is one of the log cosh units."""
        return np.repeat([False, True, False], [sum(self._products.shape), self.units, bool(self.drift)])

    @property
    def unfitted_parameters(self) -> int:
        """How many numbers the sample decides outside the weights: in the whitening, and in the potential's matrix."""
        dim = self.space.dim
        return max(dim * (dim + 1) // 2 - self._products.shape[1], 0) + dim**2 // 2 * bool(self.drift)

    def laid_out(self, layout: Layout, x: Array, hints: Array, args: Args | None) -> Basis:
        """The basis for the sample x. The columns of `hints` are directions along which the density likely varies."""
        few = x[: min(layout.total, policy.SUBSAMPLE)]
        lengths = self.space.sphere.pooled(self.space.warp(few).std(axis=0))
        basis = Basis(lengths, *self._chart(self.opened(lengths, x[: layout.total])[0]))
        basis = self._with_units(basis, z := self._inputs(basis, self.standard(basis, few)), hints)
        basis = basis._replace(clusters=Reference.covering(z) if self.has_clusters else None)
        if not (self.drift and args):
            return basis
        return basis._replace(
            potential=potential_for(self.drift, args, basis.centre, basis.root, layout, self.standard(basis, x))
        )

    def opened(self, lengths: Array, x: Array) -> tuple[Array, Array]:
        """y = warp(x) ± L log(1 − exp(−gap/L)), with a term for each bound, and the slopes dy/dx."""
        warp = self.space.warp
        y, slopes = warp(self.space.sphere.onto(x)), jnp.ones_like(x)
        for side, finite, gaps in self.space.bounds.gaps(x, warp):
            factor = jnp.where(finite, -jnp.expm1(-jnp.maximum(gaps / lengths, 1e-12)), 1)
            y, slopes = y + side * lengths * jnp.log(factor), slopes + 1 / factor - 1
        return y, slopes * warp.slopes(x)

    def standard(self, basis: Basis, x: Array) -> Array:
        return self.space.between(basis.centre, self.opened(basis.lengths, x)[0]) @ basis.whitening

    def log_jacobian(self, basis: Basis, x: Array) -> Array:
        """log det(∂u/∂x), which turns a log-density of u into one of x."""
        return jnp.log(self.opened(basis.lengths, x)[1]).sum(axis=1) + basis.log_determinant

    def within_one_turn(self, basis: Basis, u: Array) -> Array:
        """Whether each point lies within half a period of the centre, on every circle."""
        return (jnp.abs(u[:, self._circles]) < np.pi * self._radii(basis)).all(axis=1)

    def thickened(self, basis: Basis, u: Array) -> Array:
        """The points with a random length for any unit vector, so that they have a density in all of space."""
        if not (sphere := self.space.sphere):
            return u
        draws = np.random.default_rng(0).permutation(ndtri((np.arange(len(u)) + 0.5) / len(u))).astype(u.dtype)
        stretch = jnp.expm1(self._thickness(basis) * draws)[:, None]
        return u + stretch * sphere.normal(basis.centre + u @ basis.root) @ basis.whitening

    def flattened(self, basis: Basis, u: Array) -> tuple[Array, Any]:
        """Undo `thickened`. Also returns by how much it has raised the log-density of each point."""
        if not (sphere := self.space.sphere):
            return u, 0
        y, width = basis.centre + u @ basis.root, self._thickness(basis)
        log_length = jnp.log(sphere.radius(y)[:, 0])
        of_length = -((log_length / width) ** 2) / 2 - len(sphere.axes) * log_length + float(np.log(2 / np.pi)) / 2
        return u + (sphere.onto(y) - y) @ basis.whitening, of_length

    def _thickness(self, basis: Basis) -> Array:
        """The standard deviation of the logarithm of those lengths. It is 1/2 in the standard coordinates."""
        return basis.root.diagonal()[self.space.sphere.axes[0]] / 2

    def table(self, basis: Basis, u: Array) -> Array:
        """The features' values."""
        z = self._inputs(basis, u).T
        # Fused with the joining of the rows, the units would not be vectorised.
        units = self.hardware.stored(basis.bias[0], _log_cosh, basis.kernel.T @ z, basis.bias)
        rows = [z, (self._products.T.astype(z.dtype) @ z) ** 2 / 2, units]
        if self.has_clusters:
            rows.append(basis.clusters.features(z))
        return jnp.vstack([*rows, basis.potential.values(self.drift, u)] if self.drift else rows)

    def squared_lengths(self, basis: Basis) -> Array:
        """Of each unit's direction, which sets the size of its gradient. The other features have 0."""
        return jnp.zeros(len(self.is_unit), basis.bias.dtype).at[self.is_unit].set(jnp.sum(basis.kernel**2, axis=0))

    def matching_sums(self, basis: Basis, real: Array, u: Array) -> tuple[Array, Array]:
        """What score matching needs of the features φ: the sums of ∇φᵢ·∇φⱼ and of Δφᵢ over a block's real points.

        Each feature but the potential varies along one direction, so one product of tables serves all open coordinates.
        """
        z, weights, products = self._inputs(basis, u).T, real.astype(u.dtype), self._products.astype(u.dtype)
        directions = jnp.hstack([np.eye(len(z), dtype=u.dtype), products, basis.kernel])
        units = self.hardware.tanh(basis.kernel.T @ z + basis.bias[:, None])
        # The first and second derivatives of each feature along its own direction
        others = jnp.vstack([jnp.ones_like(z), products.T @ z]) * weights
        first = jnp.vstack([others, units * weights])
        second = jnp.vstack([jnp.zeros_like(z), jnp.ones_like(others[len(z) :]), 1 - units**2])
        along_open = directions[np.flatnonzero(~self.space.is_bent)]
        gram = first @ first.T * (along_open.T @ along_open)
        laplacians = second @ weights * jnp.sum(along_open**2, axis=0)

        def add_circle(sums: tuple[Array, Array], circle: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
            of_sine, of_cosine, angles, radius = circle
            slope = jnp.outer(of_sine, jnp.cos(angles)) - jnp.outer(of_cosine, jnp.sin(angles))
            bend = (jnp.outer(of_sine, jnp.sin(angles)) + jnp.outer(of_cosine, jnp.cos(angles))) / -radius
            gradients = first * slope
            return (sums[0] + gradients @ gradients.T, sums[1] + (second * slope**2 + first * bend) @ weights), None

        if (circles := self._circles).size:
            radii = self._radii(basis)
            each = directions[circles], directions[self.space.dim :], (u[:, circles] / radii).T, radii
            gram, laplacians = lax.scan(add_circle, (gram, laplacians), each)[0]
        if sphere := self.space.sphere:
            normal = sphere.normal(basis.centre + u @ basis.root).T
            outwards = directions[: self.space.dim].T @ normal

            def add_tangent(gram: Array, axis: tuple[Array, Array]) -> tuple[Array, None]:
                gradients = first * (axis[0][:, None] - outwards * axis[1])
                return gram + gradients @ gradients.T, None

            axes = np.array(sphere.axes)
            gram = lax.scan(add_tangent, gram, (directions[axes], normal[axes]))[0]
            squares = jnp.sum(directions[axes] ** 2, axis=0)[:, None] - outwards**2
            laplacians += (second * squares - sphere.dim * basis.root[axes[0], axes[0]] * first * outwards) @ weights
        if not self.drift:
            return gram, laplacians
        gradient, laplacian = keep(real, basis.potential.derivatives(self.drift, u))
        cross, square = jnp.sum(first @ gradient * directions.T, axis=1), jnp.sum(gradient**2)
        # Where the units can imitate the potential, the noise of its Laplacian would set its weight. This ridge pulls
        # that weight towards 1, for which the potential's matrix was fitted.
        pull = policy.POTENTIAL_RIDGE * square
        return jnp.block([[gram, cross[:, None]], [cross, square + pull]]), jnp.append(
            laplacians, laplacian.sum() - pull
        )

    @property
    def _circles(self) -> np.ndarray:
        return self.space.owner[self.space.dim :]

    def _radii(self, basis: Basis) -> Array:
        return (basis.whitening.diagonal() * (self.space.periods / (2 * np.pi)).astype(basis.centre.dtype))[
            self._circles
        ]

    def _inputs(self, basis: Basis, u: Array) -> Array:
        return on_circles(u, self._circles, self._radii(basis))

    def _chart(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """The fields of `Basis` from the centre on. A circle or a sphere is only centred and scaled."""
        periodic, limits = self.space.periodic[: self.space.dim], jnp.finfo(y.dtype)
        centre = y[0] + column_sums(y - y[0]) / len(y)
        if periodic.any():
            radii = np.where(periodic, self.space.periods / (2 * np.pi), 1).astype(y.dtype)
            turned = jnp.arctan2(column_sums(jnp.sin(y / radii)), column_sums(jnp.cos(y / radii)))
            centre = jnp.where(periodic, radii * turned, centre)
        offsets = self.space.between(centre, y)
        spread = jnp.maximum(jnp.sqrt(column_sums(offsets**2) / len(y)), limits.tiny**0.5)
        spread, is_flat = self.space.sphere.pooled(spread), ~self.space.is_bent[: self.space.dim]
        coupled = np.outer(is_flat, is_flat) | np.eye(len(periodic), dtype=bool)
        # The symmetric root keeps the axes as near to the user's as can be.
        correlation, identity = (offsets / spread).T @ (offsets / spread) / len(y), np.eye(len(spread), dtype=y.dtype)
        values, vectors = jnp.linalg.eigh(jnp.where(np.outer(is_flat, is_flat), correlation, identity))
        values = jnp.maximum(values, limits.eps)
        inverse, root = (vectors * values**power @ vectors.T * coupled for power in (-0.5, 0.5))
        across = np.array(self.space.sphere.axes[:1], int)  # A density by area has one length fewer.
        log_volume = jnp.sum(jnp.log(values) / 2 + jnp.log(spread)) - jnp.log(spread[across]).sum()
        return centre, inverse / spread[:, None], root * spread, -log_volume

    def _with_units(self, basis: Basis, z: Array, hints: Array) -> Basis:
        """Each unit has a random steepness, and bends near one of the points z."""
        random, (count, inputs), dim = np.random.default_rng(0), z.shape, self.space.dim
        directions = jnp.asarray(random.normal(size=(inputs, self.units)), z.dtype)
        # Beyond the plane random directions seldom meet the density's own. So a third are axes, and a third hints.
        for first, given in enumerate((jnp.eye(dim, dtype=z.dtype), hints)):
            if inputs > 2 and given.size:
                chosen = np.arange(first, self.units, 3)
                own = basis.root @ given[:, np.arange(len(chosen)) % given.shape[1]]
                directions = directions.at[:, chosen].set(jnp.pad(own, ((0, inputs - dim), (0, 0))))
        middle = z.mean(axis=0)
        variances = jnp.sum((z - middle).T @ (z - middle) / count @ directions * directions, axis=0)
        steepness = random.permutation(policy.density_steepness(self.units, inputs, self.steepest)).astype(z.dtype)
        kernel = directions * steepness * lax.rsqrt(variances + 1e-30)
        bends = middle + policy.BIAS_REACH * (z[random.integers(count, size=self.units)] - middle)
        return basis._replace(kernel=kernel, bias=-jnp.sum(bends.T * kernel, axis=0))


def with_constant(table: Array) -> Array:
    """The table with a first row of ones."""
    return jnp.pad(table, ((1, 0), (0, 0)), constant_values=1)


def _log_cosh(products: Array, bias: Array) -> Array:
    size = jnp.abs(products + bias[:, None])
    return size + jnp.log(1 + jnp.exp(-2 * size))


class FittedDensity(NamedTuple):
    """The model as it has been fitted to one cloud."""

    basis: Basis
    weights: Array
    constant: Array

    def log_at(self, features: Features, x: Array) -> Any:
        from msbtm.solver.density.module import LogDensity  # Late, since `samples` needs no flax.

        return LogDensity(features).apply(
            {"params": {"weights": self.weights, "constant": self.constant}}, self.basis, x
        )

"""The mean field of a translation-invariant kernel, on a mesh that follows the cloud.

Particles are deposited with cubic B-splines, convolved with the kernel by FFT and read back with the
same splines. The error falls as the fourth power of the spacing. A singular kernel is softened as in the direct sum,
and over at least a few cells.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.field.footprint import values_a_point
from msbtm.solver.field.mean_field import MeanField
from msbtm.solver.field.pair_sums import Softening
from msbtm.solver.hardware import Hardware
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.terms.term import Cloud


class Grid(NamedTuple):
    """The mean field on the mesh, as it is at one time."""

    origin: Array
    spacing: Array
    coefficients: Array  # Of the field's spline, in the form that the hardware reads


class MeshField(MeanField):
    name = "mesh"

    def __init__(
        self, equation: Equation, axes: tuple[int, ...], cells: int, hardware: Hardware, softening: Softening | None
    ) -> None:
        """`axes` are the coordinates that the kernel reads. The mesh has so many `cells` along each of them."""
        self.kernel, self._hardware = equation.kernel, hardware
        self._equation, self._axes, self.cells, self._softening = equation, np.array(axes), cells, softening
        self._periods = equation.periods[self._axes]
        # Every axis has three more nodes than cells, so a particle's 4 × 4 × 4 nodes never wrap.
        self._nodes = (cells + 3,) * len(axes)
        self._strides = (cells + 3) ** np.arange(len(axes))[::-1]
        self._corners = np.array(list(itertools.product(range(4), repeat=len(axes))))

    def summarise(self, args: Args, cloud: Cloud) -> Grid:
        layout, x, spread, corners = cloud.layout, cloud.position, cloud.spread, cloud.corners

        def ends(real: Array, x: Array) -> Array:
            """Minus the least value along each axis of the mesh, and then the greatest."""
            signed = (side * x[:, axis] for side in (-1, 1) for axis in self._axes)
            return jnp.stack([jnp.where(real & jnp.isfinite(each), each, -jnp.inf).max() for each in signed])

        periods = self._periods.astype(x.dtype)
        furthest = ends(layout.real(), x) if corners is None else ends(jnp.ones(2, bool), corners)
        below, above = layout.over_devices(lax.pmax, lax.stop_gradient(furthest)).reshape(2, -1)
        width = jnp.maximum(above + below, spread[self._axes]) * (1 + policy.MESH_SLACK)
        origin = jnp.where(periods > 0, -periods / 2, -below)
        spacing = jnp.where(periods > 0, periods / self.cells, width / (self.cells - policy.MESH_MARGIN))
        density = layout.over_devices(lax.psum, self._deposit(layout, origin, spacing, x)) / layout.total
        sharpness = None
        if self._softening:
            sharpness = self._softening.sharpness(layout.total, spread)
            sharpness = sharpness.at[self._axes].min(1 / (policy.CELLS_PER_SOFTENING * spacing))
        return Grid(origin, spacing, self._hardware.for_reading(self._convolve(args, density, spacing, sharpness)))

    def at(self, args: Args, summary: Grid, x: Array) -> tuple[Array, Array]:
        node, fractions, inside = self._locate(summary.origin, summary.spacing, x)
        weights = [_spline(fraction) for fraction in fractions]
        patches = self._hardware.patches(summary.coefficients, node, (self._corners @ self._strides).tolist())
        values, slopes = [], []
        for component, around in enumerate(patches):
            values.append(_contract(around, weights))
            if component in self._axes:
                axis = self._axes.tolist().index(component)
                sloped = [*weights[:axis], _spline_slope(fractions[axis]), *weights[axis + 1 :]]
                slopes.append(_contract(around, sloped) / summary.spacing[axis])
            else:
                slopes.append(jnp.zeros_like(x[:, 0]))
        # The particles are always inside. Any other point outside has no field, rather than a wrong one.
        return jnp.where(inside[:, None], jnp.stack(values, axis=1), jnp.nan), jnp.stack(slopes, axis=1)

    def sde(self, args: Args, summary: Grid, x: Array) -> tuple[Array, int]:
        """As `Term.sde`. A path that has strayed beyond the mesh gets the field at the nearest point on it."""
        covered = summary.spacing * np.where(self._periods > 0, self.cells, self.cells - policy.MESH_MARGIN + 1)
        inside = jnp.clip(x[:, self._axes], summary.origin - summary.spacing / 2, summary.origin + covered)
        return super().sde(args, summary, x.at[:, self._axes].set(inside))

    def _locate(self, origin: Array, spacing: Array, x: Array) -> tuple[Array, list[Array], Array]:
        """For each point: the first node of its patch, its place within the cell, and whether the mesh covers it."""
        node, fractions, inside = jnp.zeros(len(x), jnp.int32), [], jnp.ones(len(x), bool)
        for number, axis in enumerate(self._axes):
            place = (x[:, axis] - origin[number]) / spacing[number]
            cell = jnp.clip(jnp.floor(jnp.nan_to_num(place)), 0, self.cells - 1)
            node += cell.astype(jnp.int32) * int(self._strides[number])
            fractions.append(place - cell)
            inside &= (place > -1) & (place < self.cells + 1)
        return node, fractions, inside

    def _deposit(self, layout: Layout, origin: Array, spacing: Array, x: Array) -> Array:
        """Spread this device's particles onto the nodes.

        Each stretch of consecutive particles is added to a mesh of its own, since one running sum of millions would
        lose its digits.
        """
        nodes = int(np.prod(self._nodes))
        # A stretch is a power of two, because a shift is quicker than a division.
        stretch_bits = (max(policy.DEPOSIT_ROWS, policy.DEPOSIT_ROWS_PER_NODE * nodes) - 1).bit_length()
        stretches = -(-layout.rows // 2**stretch_bits)

        def shares(block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            first_row, real, x = block
            node, fractions, _ = self._locate(origin, spacing, x)
            if stretches > 1:
                node += ((first_row + jnp.arange(len(x), dtype=jnp.int32)) >> stretch_bits) * nodes
            along_axes = [
                sum(jnp.where(corners == at, weight[:, None], 0) for at, weight in enumerate(_spline(fraction)))
                for corners, fraction in zip(self._corners.T, fractions, strict=True)
            ]
            return node, keep(real, functools.reduce(jnp.multiply, along_axes))

        first_rows = jnp.arange(layout.blocks, dtype=jnp.int32) * layout.block
        blocks = first_rows, layout.real().reshape(layout.blocks, -1), x.reshape(layout.blocks, layout.block, -1)
        meshes = self._hardware.deposited(blocks, shares, (stretches * self._nodes[0], *self._nodes[1:]))
        return column_sums(meshes.reshape(stretches, *self._nodes))

    def _convolve(self, args: Args, density: Array, spacing: Array, sharpness: Any) -> Array:
        """The coefficients of the field's spline, from the deposited density. Open axes are padded with zeros."""
        cells, dim = self.cells, self._equation.dim
        axes = tuple(range(len(self._axes)))
        sizes = [cells if period else 2 * cells for period in self._periods]
        for axis in np.flatnonzero(self._periods).tolist():
            along = jnp.moveaxis(density, axis, 0)
            density = jnp.moveaxis(along[:cells].at[:3].add(along[cells:]), 0, axis)
        steps = jnp.meshgrid(*((jnp.arange(size) + size // 2) % size - size // 2 for size in sizes), indexing="ij")
        gaps = [jnp.zeros(sizes, density.dtype)] * dim
        for number, axis in enumerate(self._axes):
            gaps[axis] = steps[number].astype(density.dtype) * spacing[number]

        def sample(x: Array, y: Array) -> Array:
            value = self.kernel(args, x, y)
            return self._softening(value, x, y, sharpness) if self._softening else value

        targets, sources = self._pairs_at(jnp.stack(gaps).reshape(dim, -1))
        at_once = max(self._hardware.term_values // values_a_point(self.kernel, args, [dim, dim]), 1)
        if targets.shape[1] <= at_once:
            samples = jax.vmap(sample, 1, 1)(targets, sources)
        else:
            samples = lax.map(lambda pair: sample(*pair), (targets.T, sources.T), batch_size=at_once).T
        spectrum = jnp.fft.rfftn(density, sizes, axes)
        # Undo the smoothing by the two splines, so that each interpolates.
        for axis, size in enumerate(sizes):
            smoothing = (2 + np.cos(2 * np.pi * np.arange(spectrum.shape[axis]) / size)) / 3
            spectrum /= (smoothing**2).astype(density.dtype).reshape(-1, *[1] * (len(axes) - 1 - axis))
        later = tuple(axis + 1 for axis in axes)
        field = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(samples.reshape(dim, *sizes), axes=later), sizes, later)
        for axis, size in zip(later, sizes, strict=True):
            field = jnp.take(field, np.arange(cells + 3) % size, axis)
        return jnp.moveaxis(field, 0, -1)

    def _pairs_at(self, gaps: Array) -> tuple[Array, Array]:
        """For each gap, a target and a source that far apart, within the bounds if they fit. Points are columns."""
        bounds = self._equation.bounds
        low, high = (end.astype(gaps.dtype)[:, None] for end in (bounds.low, bounds.high))
        sources = jnp.where(np.isfinite(high), high - jnp.maximum(gaps, 0), 0)
        sources = jnp.where(np.isfinite(low), low - jnp.minimum(gaps, 0), sources)
        return sources + gaps, sources


def _spline(f: Array) -> list[Array]:
    """The cubic B-spline's weights on four consecutive nodes, for a point at the fraction f of its cell."""
    g = 1 - f
    return [g * g * g / 6, 2 / 3 - f * f * (1 - f / 2), 2 / 3 - g * g * (1 - g / 2), f * f * f / 6]


def _spline_slope(f: Array) -> list[Array]:
    g = 1 - f
    return [-g * g / 2, f * (1.5 * f - 2), g * (2 - 1.5 * g), f * f / 2]


def _contract(around: list[Array], weights: list[list[Array]]) -> Array:
    """The weighted sum over a patch of nodes, taken along one axis at a time."""
    for along in reversed(weights):
        around = [
            functools.reduce(jnp.add, (weight * around[first + at] for at, weight in enumerate(along)))
            for first in range(0, len(around), 4)
        ]
    return around[0]

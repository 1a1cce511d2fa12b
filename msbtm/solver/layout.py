"""How particles are divided among devices and blocks, and sums over all of them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from msbtm.solver import policy
from msbtm.solver.hardware import Hardware

AXIS = "particles"
GROUP = "group"  # The axis over the companion's groups, within a device


@dataclass(frozen=True)
class Layout:
    """Each device holds `blocks` × `block` rows, in the order of the particles' indices.

    Rows past the last particle are padding: they hold zeros, never move, and count in no sum.
    With several devices, the methods run inside a function that is mapped over the axis `AXIS`.
    """

    total: int
    devices: int
    blocks: int
    block: int
    hardware: Hardware
    most_without_tables: int = 0  # Rows in one block, where the network has no part

    @classmethod
    def of(
        cls, total: int, devices: int, largest_block: int, hardware: Hardware, most_without_tables: int = 0
    ) -> "Layout":
        share = -(-total // devices)
        blocks = -(-share // largest_block)
        return cls(total, devices, blocks, _block_for(share, blocks, hardware), hardware, most_without_tables)

    @property
    def rows(self) -> int:
        return self.blocks * self.block

    @property
    def without_tables(self) -> "Layout":
        """For work that builds no table of the network's, and so may have room for all the rows at once."""
        return replace(self, blocks=1, block=self.rows) if self.rows <= self.most_without_tables else self

    @property
    def device(self) -> Any:
        return lax.axis_index(AXIS) if self.devices > 1 else 0

    def over_devices(self, reduce: Callable[..., Any], arrays: Any) -> Any:
        """By `lax.psum` or the like. They are packed, since each array would be a reduction of its own."""
        if self.devices == 1:
            return arrays
        packed, unpacked = ravel_pytree(arrays)
        return unpacked(reduce(packed, AXIS))

    def whole(self, array: Array) -> Array:
        """Every particle's row, on every device."""
        return (lax.all_gather(array, AXIS, tiled=True) if self.devices > 1 else array)[: self.total]

    def from_each(self, array: Array) -> Array:
        """The devices' values of a small array, stacked."""
        return lax.all_gather(array, AXIS) if self.devices > 1 else array[None]

    def unknown(self, dtype: Any) -> Array:
        return jnp.where(self.real(), jnp.nan, 0).astype(dtype)

    def indices(self) -> Array:
        return self.device * self.rows + jnp.arange(self.rows, dtype=jnp.int32)

    def real(self) -> Array:
        return self.indices() < self.total

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Apply a function of blocks to every row, and zero its results on the padding."""

        def masked(block: tuple[Any, ...]) -> Any:
            results = function(*block[1:])
            return results if self.rows * self.devices == self.total else keep(block[0], results)

        if self.blocks == 1:
            return masked((self.real(), *arrays))
        results = lax.map(_recomputed(masked), _in_blocks((self.real(), *arrays), self.block))
        return jax.tree.map(lambda part: part.reshape(self.rows, *part.shape[2:]), results)

    def mean(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """The mean over all particles, given `function(real, *blocks)` that sums a block's real rows."""
        return self.everyone().mean(function, *arrays)

    def mean_and_largest(self, function: Callable[..., Any], values: Array, *arrays: Any) -> tuple[Any, Array]:
        """`mean`, and the largest of some values, in one reduction. Each device has a slot of its own for that."""
        slots = jnp.where(np.arange(self.devices) == self.device, values.max(), 0)
        sums, slots = self.over_devices(lax.psum, (self.everyone().own_sum(function, *arrays), slots))
        return jax.tree.map(lambda part: part / self.total, sums), slots.max()

    def gathered(self, indices: np.ndarray | Array, arrays: Any) -> Any:
        """These particles' rows, on every device."""
        rows = jnp.asarray(indices, jnp.int32) - self.device * self.rows
        here = (rows >= 0) & (rows < self.rows)
        return self.over_devices(
            lax.psum, keep(here, jax.tree.map(lambda array: array[jnp.where(here, rows, 0)], arrays))
        )

    def own_share(self, whole: Array) -> Array:
        """This device's rows of an array that every device holds."""
        return keep(self.real(), whole[jnp.minimum(self.indices(), self.total - 1)])

    def by_parity(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Apply a function of blocks to their even rows and to their odd rows, and stack the two results."""

        def both(*blocks: Any) -> Any:
            halves = jax.tree.map(lambda part: part.reshape(-1, 2, *part.shape[1:]).swapaxes(0, 1), blocks)
            return self.hardware.each(lambda half: function(*half), halves)

        return both

    def everyone(self) -> "Batch":
        return Batch(self, self.total, self.block, self.indices(), self.real(), None)

    def batch(self, size: int, turn: Array | int, run: int) -> "Batch":
        """About `size` particles, in evenly spaced runs of even length that move on with each turn.

        The members ignore the device count, and each device works on its own share of them.
        """
        if 2 * size > self.total:
            return self.everyone()
        run = min(run, size // 2 * 2)
        size = size // run * run
        spacing, offset = self.total // size * run, self.device * self.rows
        most = min(size, (self.rows // spacing + 2) * run)
        blocks = -(-most // max(self.block, policy.LEAST_BATCH_BLOCK))
        block = _block_for(most, blocks, self.hardware)
        members = offset // spacing * run + jnp.arange(blocks * block, dtype=jnp.int32)
        indices = members // run * spacing + turn % (spacing // run) * run + members % run
        rows = indices - offset
        here = (rows >= 0) & (rows < self.rows) & (members < size)
        # Rows held elsewhere stand in as this device's first, so that every value is a finite one.
        return Batch(self, size, block, indices, here, jnp.where(here, rows, 0))


@dataclass(frozen=True)
class Batch:
    """Some particles, of which this device holds those marked `real`."""

    layout: Layout
    size: int
    block: int
    indices: Array
    real: Array
    rows: Array | None

    def take(self, arrays: Any) -> Any:
        return arrays if self.rows is None else jax.tree.map(lambda array: array[self.rows], arrays)

    def mean(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """As `Layout.mean`, for arrays with a row for each of `indices`."""
        return jax.tree.map(
            lambda part: part / self.size, self.layout.over_devices(lax.psum, self.own_sum(function, *arrays))
        )

    def own_sum(self, function: Callable[..., Any], *arrays: Any) -> Any:
        fewest = -(-self.block // policy.RUNNING_SUM)
        pieces = next(count for count in itertools.count(fewest) if count == 1 or self.block % (2 * count) == 0)

        def in_pieces(block: tuple[Any, ...]) -> Any:
            if pieces == 1:
                return function(*block)
            parts = jax.vmap(function)(*_in_blocks(block, self.block // pieces))
            # XLA would otherwise merge the two sums into one long one.
            return jax.tree.map(lambda part: part.sum(axis=0), lax.optimization_barrier(parts))

        return _block_sum(in_pieces, (self.real, *arrays), self.block)


def keep(real: Array, arrays: Any) -> Any:
    """Zero the other rows. Multiplying would not do, since a user's function may be NaN on the padding."""
    return jax.tree.map(lambda part: jnp.where(real.reshape(-1, *[1] * (part.ndim - 1)), part, 0), arrays)


def column_sums(array: Array) -> Array:
    """Sum over rows, as a product because XLA's CPU back end reduces slowly."""
    return jnp.tensordot(jnp.ones(len(array), array.dtype), array, 1)


def normal_draws(key: Array, indices: Array, columns: int, dtype: Any) -> Array:
    """Standard normals that depend on a particle's index, and not on the device that holds it."""
    return jax.vmap(lambda index: jax.random.normal(jax.random.fold_in(key, index), (columns,), dtype))(indices)


def row_sums(array: Array) -> Array:
    if array.shape[1] > policy.WRITTEN_OUT:
        return array @ jnp.ones(array.shape[1], array.dtype)
    return sum(array.T[1:], array[:, 0])


def _block_for(rows: int, blocks: int, hardware: Hardware) -> int:
    """Whole pieces of even length, which keep even and odd particles in such rows on any number of devices."""
    multiple = hardware.alignment * -(-rows // (blocks * policy.RUNNING_SUM))
    return multiple * -(-rows // (blocks * multiple))


def _recomputed(on_block: Callable[..., Any]) -> Callable[..., Any]:
    """A reverse derivative would otherwise keep every block's tables."""
    return jax.checkpoint(on_block, prevent_cse=False)


def _in_blocks(arrays: Any, block: int) -> Any:
    return jax.tree.map(lambda array: array.reshape(len(array) // block, block, *array.shape[1:]), arrays)


def _block_sum(function: Callable[[Any], Any], arrays: tuple[Any, ...], block: int) -> Any:
    if len(arrays[0]) == block:
        return function(arrays)
    # Traced once for the shapes and reused by the loop.
    function = jax.jit(_recomputed(function))
    blocks = _in_blocks(arrays, block)
    shapes = jax.eval_shape(function, jax.tree.map(lambda array: array[0], blocks))
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    if len(arrays[0]) <= policy.PLAIN_BLOCKS * block:
        return lax.scan(lambda sums, one: (jax.tree.map(jnp.add, sums, function(one)), None), zeros, blocks)[0]

    # Kahan's compensation: thousands of plain float32 additions would lose what the score's solve needs.
    def add(carry: tuple[Any, Any], one: Any) -> tuple[tuple[Any, Any], None]:
        sums, lost = carry
        terms = jax.tree.map(jnp.subtract, function(one), lost)
        grown = jax.tree.map(jnp.add, sums, terms)
        return (grown, jax.tree.map(lambda new, old, term: (new - old) - term, grown, sums, terms)), None

    return lax.scan(add, (zeros, zeros), blocks)[0][0]

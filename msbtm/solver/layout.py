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
from msbtm.solver.stepping.loops import one_by_one

AXIS = "particles"
GROUP = "group"  # The axis over the companion's groups, within a device
SPECIES = "species"  # The axis over the species, within a device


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
    most_without_tables: int = 0  # The most rows in one block, for work that does not evaluate the network
    has_species: bool = False  # Whether the methods also run inside a function that is mapped over `SPECIES`

    @classmethod
    def of(
        cls, total: int, devices: int, largest_block: int, hardware: Hardware, most_without_tables: int = 0
    ) -> "Layout":
        """The layout with the fewest blocks of at most about `largest_block` rows."""
        share = -(-total // devices)
        blocks = -(-share // largest_block)
        return cls(total, devices, blocks, _block_for(share, blocks, hardware), hardware, most_without_tables)

    @classmethod
    def single(cls, total: int, hardware: Hardware) -> "Layout":
        """The layout of a few points that every device holds whole, in one block."""
        return cls(total, 1, 1, total, hardware)

    @property
    def rows(self) -> int:
        return self.blocks * self.block

    @property
    def without_tables(self) -> "Layout":
        """The layout for work that does not evaluate the network, and so may have room for all rows in one block."""
        return replace(self, blocks=1, block=self.rows) if self.rows <= self.most_without_tables else self

    @property
    def device(self) -> Any:
        return lax.axis_index(AXIS) if self.devices > 1 else 0

    def over_devices(self, reduce: Callable[..., Any], arrays: Any) -> Any:
        """Reduce a tree of arrays over the devices, by `lax.psum` or the like. Packed, they need one collective."""
        if self.devices == 1:
            return arrays
        packed, unpacked = ravel_pytree(arrays)
        return unpacked(reduce(packed, AXIS))

    def of_species(self, arrays: Any) -> Any:
        """Stack each species' value of a tree of arrays. Without species, the new first axis has the length 1."""
        return jax.tree.map(lambda part: lax.all_gather(part, SPECIES) if self.has_species else part[None], arrays)

    def of_worst_species(self, arrays: Any, badness: Array) -> Any:
        """The arrays of the species whose `badness` is the largest, or is NaN."""
        worst = self.of_species(badness).argmax()
        return jax.tree.map(lambda part: part[worst], self.of_species(arrays))

    def in_turn(self, work: Callable[[], Any], inner_axes: int = 0) -> Any:
        """Do some work for one species after another, and not for all at once. It must not look at the others.

        Side by side, each species would evaluate the terms of all, and a CPU would be slower at the products.
        `inner_axes` is the number of mapped axes, such as `GROUP`, that lie within `SPECIES` here.
        """
        return one_by_one(work, inner_axes) if self.has_species else work()

    def whole(self, array: Array) -> Array:
        """Gather every particle's row of an array onto every device."""
        return (lax.all_gather(array, AXIS, tiled=True) if self.devices > 1 else array)[: self.total]

    def from_each(self, array: Array) -> Array:
        """Stack each device's value of a small array, on every device."""
        return lax.all_gather(array, AXIS) if self.devices > 1 else array[None]

    def unknown(self, dtype: Any) -> Array:
        """A value for each row that says it is not known: NaN for a particle, and 0 for the padding."""
        return jnp.where(self.real(), jnp.nan, 0).astype(dtype)

    def indices(self) -> Array:
        return self.device * self.rows + jnp.arange(self.rows, dtype=jnp.int32)

    def real(self) -> Array:
        """Whether each of this device's rows is a particle, as against padding."""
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

    def average(self, function: Callable[..., Array], *arrays: Any) -> Array:
        """The mean over all particles of a function of blocks that gives a row for each particle."""
        return self.mean(lambda real, *blocks: column_sums(keep(real, function(*blocks))), *arrays)

    def mean_and_largest(self, function: Callable[..., Any], values: Array, *arrays: Any) -> tuple[Any, Array]:
        """`mean`, and also the largest of some `values`, in one collective.

        Each device puts its own largest in a slot of its own, so that a sum can carry it.
        """
        slots = jnp.where(np.arange(self.devices) == self.device, values.max(), 0)
        sums, slots = self.over_devices(lax.psum, (self.everyone().own_sum(function, *arrays), slots))
        return jax.tree.map(lambda part: part / self.total, sums), slots.max()

    def gathered(self, indices: np.ndarray | Array, arrays: Any) -> Any:
        """Gather the rows of the particles with these indices onto every device."""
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
        """About `size` particles, taken in evenly spaced runs of `run` consecutive ones, which shift with each `turn`.

        The choice does not depend on the number of devices, and each device works on the members that it holds.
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
        """The batch's rows of arrays that have a row for each of this device's particles."""
        return arrays if self.rows is None else jax.tree.map(lambda array: array[self.rows], arrays)

    def mean(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """As `Layout.mean`, for arrays with a row for each of `indices`."""
        return jax.tree.map(
            lambda part: part / self.size, self.layout.over_devices(lax.psum, self.own_sum(function, *arrays))
        )

    def own_sum(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """The sum over this device's members, in pieces that are short enough to keep rounding errors small."""
        fewest = -(-self.block // policy.RUNNING_SUM)
        pieces = next(count for count in itertools.count(fewest) if count == 1 or self.block % (2 * count) == 0)

        def in_pieces(block: tuple[Any, ...]) -> Any:
            if pieces == 1:
                return function(*block)
            parts = jax.vmap(function)(*_in_blocks(block, self.block // pieces))
            # XLA would otherwise merge the two sums into one long one.
            return jax.tree.map(lambda part: part.sum(axis=0), lax.optimization_barrier(parts))

        return _block_sum(in_pieces, (self.real, *arrays), self.block)


def first_devices(layout: Layout, arrays: Any) -> Any:
    """The first device's values of some small arrays. Processors may round differently, and all must decide alike."""
    own = jax.tree.map(lambda part: jnp.where(layout.device == 0, part, 0), arrays)
    return jax.tree.map(lambda part, like: part.astype(like.dtype), layout.over_devices(lax.psum, own), arrays)


def keep(real: Array, arrays: Any) -> Any:
    """Zero the rows that are not `real`. Multiplying would not do, since a user's function may be NaN there."""
    return jax.tree.map(lambda part: jnp.where(real.reshape(-1, *[1] * (part.ndim - 1)), part, 0), arrays)


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def column_sums(array: Array) -> Array:
    """Sum over the rows. Several are first laid side by side, since XLA vectorises only along a row."""
    whole = len(array) - len(array) % policy.FOLDED_ROWS
    if not (whole and array.size):
        return array.sum(axis=0)
    folded = array[:whole].reshape(whole // policy.FOLDED_ROWS, -1).sum(axis=0)
    return jnp.concatenate([folded.reshape(-1, *array.shape[1:]), array[whole:]]).sum(axis=0)


def normal_draws(key: Array, indices: Array, columns: int, dtype: Any) -> Array:
    """Standard normals that depend on a particle's index, and not on the device that holds it."""
    return jax.vmap(lambda index: jax.random.normal(jax.random.fold_in(key, index), (columns,), dtype))(indices)


def row_sums(array: Array) -> Array:
    """Sum over the columns. A few are written out, so that the sum fuses with what surrounds it."""
    if array.shape[1] > policy.WRITTEN_OUT:
        return array @ jnp.ones(array.shape[1], array.dtype)
    return sum(array.T[1:], array[:, 0])


def _block_for(rows: int, blocks: int, hardware: Hardware) -> int:
    """The size of a block.

    It is made of whole pieces of even length, so that on any number of devices a particle's row has the parity of its
    index.
    """
    multiple = hardware.alignment * -(-rows // (blocks * policy.RUNNING_SUM))
    return multiple * -(-rows // (blocks * multiple))


def _recomputed(on_block: Callable[..., Any]) -> Callable[..., Any]:
    """Have a reverse derivative compute each block again, in place of storing every block's tables."""
    return jax.checkpoint(on_block, prevent_cse=False)


def _in_blocks(arrays: Any, block: int) -> Any:
    return jax.tree.map(lambda array: array.reshape(len(array) // block, block, *array.shape[1:]), arrays)


def _block_sum(function: Callable[[Any], Any], arrays: tuple[Any, ...], block: int) -> Any:
    if len(arrays[0]) == block:
        return function(arrays)
    # With `jit`, the loop reuses the trace that found the shapes.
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

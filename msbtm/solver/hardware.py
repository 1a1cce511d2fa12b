"""The operations whose best form depends on the device, written plainly, as a GPU takes them.

A GPU is limited by the traffic to its memory, and by waits for the host: at each conditional, and at each turn of a
loop whose length is not known. So it takes large blocks, forms that XLA fuses, and a select in place of a branch.
`cpu.py` overrides what is quicker otherwise on a CPU. No form changes a result by more than rounding.

A *table* has a column for each particle of a block, and a row for each of many features.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy


@dataclass(frozen=True)
class Hardware:
    """The forms for a GPU, and the limits that its memory sets."""

    table_values: int  # The most values in one table
    term_values: int  # The most values in any one array of a user's term, which may hold many such arrays at once

    branch_free = True  # Whether conditionals and loops of unknown length are worth avoiding
    alignment = policy.ALIGNED_ROWS  # A block's rows are a multiple of this.

    @classmethod
    def with_memory(cls, memory: int, dtype: Any) -> "Hardware":
        """The limits for a card with so many bytes.

        They are powers of two, so that the program stays the same when the reported memory varies a little.
        """
        values = 2 ** int(math.log2(memory / jnp.dtype(dtype).itemsize / policy.TABLES_IN_MEMORY))
        return cls(values, values // policy.TERM_ARRAYS)

    def block(self, table_rows: int, term_values: int) -> int:
        """The most particles in a block, if each has so many values in a table and in a term's largest array."""
        return max(min(self.table_values // table_rows, self.term_values // term_values), self.alignment)

    def block_without_tables(self, term_values: int) -> int:
        """The most particles in a block for work that does not evaluate the network."""
        return self.term_values // term_values

    def runs_at_once(self, values: int) -> int:
        """How many runs, whose clouds have so many values each, one device should take side by side."""
        return max(self.term_values // values, 1)

    # Choices and loops

    def choose(self, wanted: Array | bool, one: Callable[[], Any], other: Any) -> Any:
        """The result of `one()` if it is `wanted`, and else `other`. A GPU computes both, and selects."""
        if isinstance(wanted, bool):
            return one() if wanted else other
        return self._either(wanted, one, other)

    def _either(self, wanted: Array, one: Callable[[], Any], other: Any) -> Any:
        return jax.tree.map(lambda yes, no: jnp.where(wanted, yes, no), one(), other)

    def repeat(self, wanted: Callable[[Any], Array], body: Callable[[Any], Any], first: Any, turns: int = 0) -> Any:
        """A `while_loop` that nearly always takes at least one turn, which a GPU therefore takes without waiting.

        If `turns` is given, the loop takes either none or exactly that many.
        """
        if turns:
            return self.choose(wanted(first), lambda: lax.fori_loop(0, turns, lambda _, now: body(now), first), first)
        return lax.while_loop(wanted, body, self.choose(wanted(first), lambda: body(first), first))

    def each(self, function: Callable[[Any], Any], stacked: Any) -> Any:
        """Map a function over a few large inputs."""
        return jax.vmap(function)(stacked)

    # The network's tables. A product with a short side is written out, so that the table need never be stored.

    def tanh(self, table: Array) -> Array:
        return _tanh(table)

    def to_table(self, weights: Array, rows: Array) -> Array:
        """The table `weights @ rows`, from the few rows of a block's inputs."""
        return short_product(weights, rows)

    def mapped(self, points: Array, matrix: Array) -> Array:
        """The product `points @ matrix`, for a block with a row for each point."""
        return self.to_table(points, matrix)

    def over_rows(self, weights: Array, table: Array) -> Array:
        """The product `weights @ table`, for a few rows of weights."""
        if len(weights) > policy.WRITTEN_OUT:
            return weights @ table
        return jnp.stack([jnp.sum(row[:, None] * table, axis=0) for row in weights])

    def over_rates(self, weights: Array, rates: Array) -> Array:
        """As `over_rows`, for a table that has just been computed from another of its size."""
        return self.over_rows(weights, rates)

    def over_particles(self, table: Array, weights: Array) -> Array:
        """The product `table @ weights`, for a few columns of weights."""
        if weights.shape[1] > policy.WRITTEN_OUT:
            return table @ weights
        return jnp.stack([jnp.sum(table * column, axis=1) for column in weights.T], axis=1)

    def gram(self, few: Array, many: Array) -> Array:
        """The Gram matrix of the rows of two tables, with those of `few` first."""
        table = jnp.concatenate([few, many])
        return table @ table.T

    def outer_sums(self, points: Array) -> Array:
        """The sum of the points' outer products, for a block with a row for each point."""
        return points.T @ points

    def transposed(self, product: Array) -> Array:
        return product.T

    def stored(self, number: Array, function: Callable[..., Any], *arrays: Array) -> Any:
        """Call a costly function whose results have several uses. `number` is any scalar that XLA cannot foresee."""
        return function(*arrays)

    def order(self, keys: Array, bits: int) -> Array:
        """The indices that sort unsigned integers of so many bits, keeping ties in order."""
        return jnp.argsort(keys).astype(jnp.uint32)

    # Sums over pairs

    def pair_tile(self, targets: int, pair_values: int, apart: bool) -> int:
        """How many sources to sum at once. A kernel taken `apart` into scalars fuses with its sum, so allows more."""
        return self.table_values // targets if apart else self.term_values // (targets * pair_values)

    def summed_pairs(
        self, terms: Callable[[Array], list[Array]], sources: Array, sums: list[Array], apart: bool
    ) -> Any:
        """Add to `sums` the `terms` that each of the sources gives the targets."""
        return [total + each.sum(axis=0) for total, each in zip(sums, jax.vmap(terms)(sources), strict=True)]

    # A mesh. Each particle meets a patch of 4 nodes along every axis, which begins at its `node`.

    def deposited(self, blocks: Any, shares: Callable[[Any], tuple[Array, Array]], nodes: Sequence[int]) -> Array:
        """The sum of the patches on a mesh of this shape. `shares` gives a block's nodes and patches."""
        axes = tuple(range(len(nodes)))
        numbers = lax.ScatterDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)

        def add(mesh: Array, block: Any) -> tuple[Array, None]:
            node, patches = shares(block)
            places = jnp.stack(jnp.unravel_index(node, nodes), axis=1)
            return lax.scatter_add(mesh, places, patches.reshape(-1, *[4] * len(nodes)), numbers), None

        return lax.scan(add, jnp.zeros(nodes, jax.tree.leaves(blocks)[-1].dtype), blocks)[0]

    def for_reading(self, mesh: Array) -> Array:
        """A mesh with a vector at each node, in the form that `patches` takes."""
        return mesh

    def patches(self, mesh: Array, node: Array, corners: Sequence[int]) -> list[list[Array]]:
        """For each component of the mesh, its values at the nodes that lie `corners` beyond each particle's `node`."""
        values = mesh.reshape(-1, mesh.shape[-1]).T
        return [[own.at[node + corner].get(mode="promise_in_bounds") for corner in corners] for own in values]


def short_product(weights: Array, rows: Array) -> Array:
    """The product `weights @ rows`. If the rows are few it is written out, so that it fuses with what surrounds it."""
    if not 0 < len(rows) <= policy.WRITTEN_OUT:
        return weights @ rows
    return sum((weights[:, at, None] * rows[at] for at in range(1, len(rows))), weights[:, :1] * rows[0])


@jax.custom_jvp
def _tanh(x: Array) -> Array:
    return jnp.tanh(x)


@_tanh.defjvp
def _tanh_and_change(point: Any, change: Any) -> tuple[Array, Array]:
    """The slope is found from the argument. For 1 − tanh², XLA would store the table of values and read it twice."""
    decay = jnp.exp(-2 * jnp.abs(point[0]))
    return _tanh(point[0]), 4 * decay / (1 + decay) ** 2 * change[0]

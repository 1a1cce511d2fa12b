"""The forms that are quicker on a CPU than those of `hardware.py`. `python -m hpc.forms` measures each one's gain."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.hardware import Hardware
from msbtm.solver.sorting import sorted_words

# The best fit of tanh(x)/x by a ratio of quartics in x². Its relative error is 1.3e-8 for |x| up to `_SATURATION`.
_SATURATION = 8.5
_NUMERATOR = (1.43330322e-8, 2.12993902e-5, 3.53707891e-3, 0.134158598)
_DENOMINATOR = (8.17189149e-7, 3.35377296e-4, 2.60344924e-2, 0.46749186)


@dataclass(frozen=True)
class Cpu(Hardware):
    table_values: int = policy.CACHED_VALUES
    term_values: int = policy.MOST_VALUES

    branch_free = False  # Branches and loops cost a CPU no wait, and a loop's body is compiled only once.
    alignment = 2

    def block(self, table_rows: int, term_values: int) -> int:
        """The block is the power of two for which a table about fills the cache."""
        cached, safe = (
            2 ** int(math.log2(room / size) + 0.5)
            for room, size in ((self.table_values, table_rows), (self.term_values, term_values))
        )
        return max(2, min(max(cached, policy.LEAST_BLOCK), policy.RUNNING_SUM, safe))

    def block_without_tables(self, term_values: int) -> int:
        return 0  # Any work is quicker in blocks that fit the cache.

    def runs_at_once(self, values: int) -> int:
        return 1  # One run fills a core, and the cores finish together best if they take one at a time.

    def _either(self, wanted: Array, one: Callable[[], Any], other: Any) -> Any:
        return lax.cond(wanted, one, lambda: other)

    def repeat(self, wanted: Callable[[Any], Array], body: Callable[[Any], Any], first: Any, turns: int = 0) -> Any:
        return lax.while_loop(wanted, body, first)

    def each(self, function: Callable[[Any], Any], stacked: Any) -> Any:
        """The inputs are taken one at a time. A batch of factorisations can deadlock the CPU devices' threads."""
        if len(jax.tree.leaves(stacked)[0]) == 1:  # A loop would only be more to compile.
            return jax.tree.map(lambda part: part[None], function(jax.tree.map(lambda part: part[0], stacked)))
        return lax.map(function, stacked)

    def tanh(self, table: Array) -> Array:
        return _rational_tanh(table) if table.dtype == jnp.float32 else jnp.tanh(table)

    def mapped(self, points: Array, matrix: Array) -> Array:
        return points @ matrix

    def over_rows(self, weights: Array, table: Array) -> Array:
        """Without the barrier, XLA would fold the weights' transposition into the product, and skip its library."""
        return lax.optimization_barrier(weights) @ table

    # XLA vectorises no loop that writes a table over its own operand. Reversing the rows keeps it from doing so, and
    # costs nothing where the order is undone on something small.

    def to_table(self, weights: Array, rows: Array) -> Array:
        return (weights[::-1] @ rows)[::-1]

    def over_rates(self, weights: Array, rates: Array) -> Array:
        return weights[:, ::-1] @ rates[::-1]

    def over_particles(self, table: Array, weights: Array) -> Array:
        return (table[::-1] @ weights)[::-1]

    def gram(self, few: Array, many: Array) -> Array:
        """The matrix is built in parts, because joining the two tables costs as much as their product."""
        if not len(few):
            return _symmetric_product(many)
        mixed = self.over_particles(many, few.T)
        return jnp.block([[few @ few.T, mixed.T], [mixed, jnp.flip(_symmetric_product(many[::-1]))]])

    def outer_sums(self, points: Array) -> Array:
        """XLA calls its library only if the long axis comes last."""
        rows = lax.optimization_barrier(points.T)
        return rows @ rows.T

    def transposed(self, product: Array) -> Array:
        """Without the barrier, XLA would transpose the product's factors, which is far slower if one is a table."""
        return lax.optimization_barrier(product).T

    def stored(self, number: Array, function: Callable[..., Any], *arrays: Array) -> Any:
        """XLA would compute the results anew for each use. It cannot see through a conditional, so one is added."""
        function = jax.jit(function)  # Traced once, for its shapes and for the call
        return lax.cond(
            ~jnp.isnan(number), function, lambda *_: jax.tree.map(jnp.zeros_like, function.eval_shape(*arrays)), *arrays
        )

    def order(self, keys: Array, bits: int) -> Array:
        """One array is sorted far quicker than two. So each pass packs some digits of a key with the row's number."""
        rows, row_bits = jnp.arange(len(keys), dtype=jnp.uint32), (len(keys) - 1).bit_length()
        order = None
        for lowest in range(0, bits, jnp.iinfo(keys.dtype).bits - row_bits):
            packed = (keys if order is None else keys[order]) >> lowest << row_bits | rows
            places = sorted_words(packed) % 2**row_bits
            order = places if order is None else order[places]
        return rows if order is None else order

    def pair_tile(self, targets: int, pair_values: int, apart: bool) -> int:
        return policy.PAIR_SOURCES if apart else self.table_values // (targets * pair_values)

    def summed_pairs(
        self, terms: Callable[[Array], list[Array]], sources: Array, sums: list[Array], apart: bool
    ) -> Any:
        """Additions that are written out fuse with the kernel, and a reduction does not."""
        if not apart:
            return super().summed_pairs(terms, sources, sums, apart)
        for source in sources:
            sums = [total + each for total, each in zip(sums, terms(source), strict=True)]
        return sums

    # Each node holds a whole patch, since one scatter or gather of a row is quicker than one for each of its nodes.

    def deposited(self, blocks: Any, shares: Callable[[Any], tuple[Array, Array]], nodes: Sequence[int]) -> Array:
        def add(table: Array, block: Any) -> tuple[Array, None]:
            node, patches = shares(block)
            return table.at[node].add(patches, mode="promise_in_bounds"), None

        table = jnp.zeros((math.prod(nodes), 4 ** len(nodes)), jax.tree.leaves(blocks)[-1].dtype)
        table = lax.scan(add, table, blocks)[0].reshape(*nodes, *[4] * len(nodes))
        for axis in reversed(range(len(nodes))):
            table = functools.reduce(jnp.add, (jnp.roll(table[..., at], at, axis) for at in range(4)))
        return table

    def for_reading(self, mesh: Array) -> Array:
        *nodes, dim = mesh.shape
        for axis in range(len(nodes)):
            mesh = jnp.stack([jnp.roll(mesh, -at, axis) for at in range(4)], axis=-1)
        return mesh.reshape(math.prod(nodes), dim * 4 ** len(nodes))

    def patches(self, mesh: Array, node: Array, corners: Sequence[int]) -> list[list[Array]]:
        # Fused into what follows, the read of a row would become one for each node again.
        rows = lax.optimization_barrier(mesh.at[node].get(mode="promise_in_bounds"))
        firsts = range(0, rows.shape[1], len(corners))
        return [[rows[:, first + at] for at in range(len(corners))] for first in firsts]


@jax.custom_jvp
def _rational_tanh(x: Array) -> Array:
    """A rational approximation of tanh. In float32 it is as exact as XLA's own, to within a rounding."""
    x = jnp.clip(x, -_SATURATION, _SATURATION)
    return x * _polynomial(_NUMERATOR, x * x) / _polynomial(_DENOMINATOR, x * x)


@_rational_tanh.defjvp
def _tanh_and_change(point: Any, change: Any) -> tuple[Array, Array]:
    value = _rational_tanh(point[0])
    return value, (1 - value * value) * change[0]


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Any:
    """Evaluate a polynomial whose constant term is 1. The other coefficients begin with the highest power's."""
    total: Any = 0
    for coefficient in coefficients:
        total = (total + coefficient) * x
    return total + 1


def _symmetric_product(rows: Array) -> Array:
    """The product `rows @ rows.T`. With many rows, the block above the diagonal is copied from the one below."""
    if len(rows) < policy.HALVED_GRAM:
        return rows @ rows.T
    upper, lower = jnp.split(rows, [len(rows) // (2 * policy.VECTOR_ROWS) * policy.VECTOR_ROWS])
    corner = lower @ upper.T
    return jnp.block([[_symmetric_product(upper), corner.T], [corner, _symmetric_product(lower)]])

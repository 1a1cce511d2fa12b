"""Copy and remove particles, so that all keep the same weight.

Each device fills its own vacant places first, and sends the others only the copies that it has left over.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.layout import Layout

_SHARE_BITS = 22  # Shares are whole numbers of 2⁻²², whose running sum has no rounding.


def systematic(layout: Layout, expected: Array, order: Array, offset: Array) -> Array:
    """Systematic resampling: a whole number for each particle, whose mean is the `expected` one.

    Taken in this `order` and over all devices, the running sum of the numbers stays within 1 of that of their means.
    """
    parts = jnp.round(jnp.nan_to_num(expected[order]) * 2**_SHARE_BITS).clip(0, 2.0**31).astype(jnp.uint32)
    ends = jnp.cumsum(parts)  # It may overflow, which leaves its last digits right.
    before = (ends - parts + offset + _on_earlier_devices(layout, layout.from_each(ends[-1]))) % 2**_SHARE_BITS
    counts = ((before + parts) >> _SHARE_BITS).astype(jnp.int32)
    return jnp.zeros_like(counts).at[order].set(counts, unique_indices=True)


def resampled(layout: Layout, counts: Array, rows: Any, offset: Array) -> Any:
    """The `rows`, a tree of arrays, with each particle's repeated as often as `counts` says.

    A particle with any offspring keeps its place, and its further copies fill the places of those with none. Rounding
    may leave a place or a copy over. That is settled in the order of the indices, which is fair because it says nothing
    of the positions. It must stay rare, since where the copies fall is not independent of which particles are removed.
    Any rows beyond the layout's are newcomers, which have no place of their own.
    """
    every, vacant = jnp.arange(len(counts), dtype=jnp.int32), layout.real() & (counts[: layout.rows] == 0)
    copies, vacancy = jnp.maximum(counts - (every < layout.rows), 0), jnp.cumsum(vacant, dtype=jnp.int32) - 1
    own, ends = every[: layout.rows], jnp.cumsum(copies, dtype=jnp.int32)
    firsts = jnp.zeros_like(own).at[jnp.where(copies > 0, ends - copies, layout.rows)].set(every, mode="drop")
    anyone = jnp.argmax((counts > 0) * (1 + (every >= (offset % layout.rows).astype(own.dtype))))
    parents = jnp.where(ends[-1] > 0, lax.cummax(firsts)[vacancy % jnp.maximum(ends[-1], 1)], anyone)
    filled = jax.tree.map(lambda part: part[jnp.where(vacant, parents, own)], rows)
    if layout.devices == 1:
        return filled
    at_once = policy.exchanged_rows(layout.rows)

    def exchange(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        """Devices with copies to spare offer some, and those with places to spare take them in turn."""
        filled, surplus = carry
        offered, needed = surplus.clip(0, at_once), jnp.maximum(-surplus, 0)
        taken = (offered.sum() - (jnp.cumsum(needed) - needed)).clip(0, needed)
        givers = jnp.searchsorted(ends, ends[-1] - surplus[layout.device] + jnp.arange(at_once), side="right")
        pool = jax.tree.map(lambda part: layout.from_each(part[givers]), rows)
        place = vacancy - (vacancy[-1] + 1 - needed[layout.device])
        takes, number = (
            vacant & (place >= 0) & (place < taken[layout.device]),
            place + _on_earlier_devices(layout, needed),
        )
        giver = jnp.searchsorted(jnp.cumsum(offered), number, side="right", method="compare_all")
        slot = number - (jnp.cumsum(offered) - offered)[giver]
        filled = jax.tree.map(lambda new, old: jnp.where(takes, new[giver, slot].T, old.T).T, pool, filled)
        return filled, (surplus - offered + taken).astype(jnp.int32)

    first = filled, layout.from_each(ends[-1] - (vacancy[-1] + 1))
    return layout.hardware.repeat(lambda carry: (carry[1] > 0).any() & (carry[1] < 0).any(), exchange, first)[0]


def _on_earlier_devices(layout: Layout, amounts: Array) -> Array:
    return jnp.where(jnp.arange(layout.devices) < layout.device, amounts, 0).sum(dtype=amounts.dtype)

"""Choices and loops of unknown length that stay cheap under `jax.vmap`, and that have derivatives in both modes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Body = Callable[[Any], Any]


def when(is_due: Array, action: Body, state: Any) -> Any:
    """The state after the action if that is due, and else as it is. A batch skips it unless some member needs it."""
    return lax.cond(
        _in_any_member(is_due), lambda: jax.tree.map(partial(jnp.where, is_due), action(state), state), lambda: state
    )


def bounded_while(wanted: Callable[[Any], Array], body: Body, first: Any, levels: tuple[int, ...]) -> Any:
    """As `lax.while_loop`, which has no reverse derivative, but for at most the product of `levels` turns.

    Each level is a scan of so many turns of the next. The reverse mode keeps a checkpoint for each turn of each level,
    and computes the rest again.
    """
    inner = jax.checkpoint(
        partial(bounded_while, wanted, body, levels=levels[1:]) if levels[1:] else body, prevent_cse=False
    )
    return lax.scan(lambda now, _: (when(wanted(now), inner, now), None), first, length=levels[0])[0]


def bounded_for(low: Any, high: Any, body: Callable[[Any, Any], Any], first: Any, most: int) -> Any:
    """As `lax.fori_loop`, for at most so many turns."""
    return bounded_while(
        lambda now: now[0] < high, lambda now: (now[0] + 1, body(*now)), (jnp.int32(low), first), (most,)
    )[1]


@jax.custom_batching.custom_vmap
def _in_any_member(flag: Array) -> Array:
    """Under `jax.vmap`, a conditional on a flag that differs among the members would always run both branches."""
    return flag


@_in_any_member.def_vmap
def _(size: int, is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags.any()), False

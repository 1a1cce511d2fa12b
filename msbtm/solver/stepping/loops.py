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


def one_by_one(work: Callable[[], Any], inner_axes: int) -> Any:
    """Do the work so that a surrounding `jax.vmap` becomes a loop. So many nearer ones stay as they are."""
    traced, results = jax.make_jaxpr(work, return_shape=True)()
    # All that the work has read becomes an argument, since only arguments can be mapped by a rule of one's own.
    looped = _looped(lambda *read: jax.core.eval_jaxpr(traced.jaxpr, read), inner_axes)
    return jax.tree.unflatten(jax.tree.structure(results), looped(*traced.consts))


def _looped(function: Callable[..., list[Array]], inner_axes: int) -> Any:
    def rule(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        def member(number: Array) -> list[Array]:
            return function(*(each[number] if own else each for each, own in zip(arrays, is_mapped, strict=True)))

        if inner_axes:
            results = _looped(jax.vmap(function, [0 if own else None for own in is_mapped]), inner_axes - 1)(*arrays)
        else:
            results = lax.map(member, jnp.arange(size))
        return results, [True] * len(results)

    looped = jax.custom_batching.custom_vmap(function)
    looped.def_vmap(rule)
    return looped


@jax.custom_batching.custom_vmap
def _in_any_member(flag: Array) -> Array:
    """Under `jax.vmap`, a conditional on a flag that differs among the members would always run both branches."""
    return flag


@_in_any_member.def_vmap
def _(size: int, is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags.any()), False

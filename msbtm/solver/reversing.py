"""Loops of unknown length that have derivatives in both modes, in memory that does not grow with their turns.

JAX cannot take a `while_loop` backwards. Here the backward pass runs the loop again, keeps a fixed number of
checkpoints, and recomputes the turns between them. Equinox has such a loop, but it loses the forward mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from msbtm.errors import InputError

Body = Callable[[Any], Any]


def while_loop(wanted: Callable[[Any], Array], body: Body, reversible_body: Body, first: Any, checkpoints: int) -> Any:
    """As `lax.while_loop`, for functions that close over no tracer. The second body is the same function, for `vjp`."""

    @jax.custom_jvp
    def counted(first: Any) -> tuple[Any, Array]:
        return lax.while_loop(lambda now: wanted(now[0]), lambda now: (body(now[0]), now[1] + 1), (first, jnp.int32(0)))

    def forwards(known: Any, tangents: list[Array]) -> list[Array]:
        floats, whole = _split(known[0])
        return jax.jvp(lambda floats: _split(lax.while_loop(wanted, body, whole(floats)))[0], (floats,), (tangents,))[1]

    def backwards(known: Any, cotangents: list[Array]) -> list[Array]:
        return _pulled_back(reversible_body, known[0], known[1], cotangents, checkpoints)

    @counted.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        (last, turns), (own, whole) = counted(*primals), _split(tangents[0])
        known, tree = jax.tree.flatten((primals[0], turns))
        maps = tuple(functools.partial(_on_leaves, each, tree) for each in (forwards, backwards))
        return (last, turns), (whole(_linear.bind(*known, *own, maps=maps, known=len(known))), _no_tangent(turns))

    return counted(first)[0]


def fori_loop(low: Any, high: Any, body: Callable[[Any, Any], Any], first: Any, checkpoints: int) -> Any:
    """As `lax.fori_loop`, for the reverse mode alone."""
    traced, (leaves, tree) = jax.make_jaxpr(body)(jnp.int32(0), first), jax.tree.flatten(first)

    def turn(number: Array, leaves: list[Array], constants: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, number, *leaves)

    @jax.custom_vjp
    def loop(low: Array, high: Array, leaves: list[Array], constants: list[Array]) -> Any:
        return lax.fori_loop(low, high, lambda number, now: turn(number, now, constants), leaves)

    def backwards(known: Any, cotangents: Any) -> Any:
        low, high, leaves, constants = known
        (own, whole), count = _split(constants), len(_split(leaves)[0])
        given = [each for each, leaf in zip(cotangents, leaves, strict=True) if _is_float(leaf)]

        def once(carry: Any) -> Any:
            return carry[0] + 1, turn(carry[0], carry[1], whole(carry[2])), carry[2]

        found = _pulled_back(once, (low, leaves, own), high - low, [*given, *map(jnp.zeros_like, own)], checkpoints)
        parts = (leaves, iter(found[:count])), (constants, iter(found[count:]))
        return None, None, *([next(floats) if _is_float(leaf) else None for leaf in part] for part, floats in parts)

    loop.defvjp(lambda *arguments: (loop(*arguments), arguments), backwards)
    return jax.tree.unflatten(
        tree, loop(jnp.int32(low), jnp.int32(high), leaves, list(map(jnp.asarray, traced.consts)))
    )


def _pulled_back(body: Body, first: Any, turns: Array, cotangents: list[Array], checkpoints: int) -> list[Array]:
    """The checkpoints are a stack. They lie ever closer towards the turn that is next to be undone."""
    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (checkpoints, *jnp.shape(leaf))), (jnp.int32(0), first))

    def undone(carry: Any) -> Any:
        turn, top, stack, cotangents = carry

        def pushed(carry: Any) -> Any:
            top, stack = carry
            at, state = jax.tree.map(lambda leaf: leaf[top], stack)
            stop = at - (at - turn) // jnp.maximum((checkpoints - 1 - top) // 2, 1)
            new = stop, lax.fori_loop(at, stop, lambda _, state: body(state), state)
            return top + 1, jax.tree.map(lambda leaves, leaf: leaves.at[top + 1].set(leaf), stack, new)

        top, stack = lax.while_loop(lambda carry: carry[1][0][carry[0]] < turn, pushed, (top, stack))
        floats, whole = _split(jax.tree.map(lambda leaf: leaf[top], stack[1]))
        [cotangents] = jax.vjp(lambda floats: _split(body(whole(floats)))[0], floats)[1](cotangents)
        return turn - 1, top - 1, stack, cotangents

    return lax.while_loop(lambda carry: carry[0] >= 0, undone, (turns - 1, jnp.int32(0), stack, cotangents))[3]


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _no_tangent(leaf: Any) -> Any:
    return jax.custom_derivatives.zero_from_primal(leaf)


def _split(tree: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The leaves that have derivatives, and the function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)

    def whole(floats: list[Array]) -> Any:
        given = iter(floats)
        return jax.tree.unflatten(structure, [next(given) if _is_float(leaf) else leaf for leaf in leaves])

    return list(filter(_is_float, leaves)), whole


def _on_leaves(function: Any, tree: Any, known: Any, linear: Any) -> list[Array]:
    with jax.default_matmul_precision("highest"):
        return function(tree.unflatten(known), list(linear))


# A linear map and its transpose, of which only the one in use is ever traced. JAX's `linear_call` cannot be batched.
_linear = Primitive("msbtm_linear")
_linear.multiple_results = True


def _applied(*leaves: Any, maps: Any, known: int) -> list[Array]:
    return maps[0](leaves[:known], leaves[known:])


def _transposed(cotangents: Any, *leaves: Any, maps: Any, known: int) -> list[Any]:
    given = map(ad.instantiate_zeros, cotangents)
    found = _linear.bind(*leaves[:known], *given, maps=maps[::-1], known=known)
    wanted = (each if ad.is_undefined_primal(leaf) else None for each, leaf in zip(found, leaves[known:], strict=True))
    return [None] * known + list(wanted)


def _batched(leaves: Any, axes: Any, *, maps: Any, known: int) -> Any:
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    linear = [batching.bdim_at_front(*pair, size) for pair in zip(leaves[known:], axes[known:], strict=True)]
    maps = tuple(jax.vmap(lambda *both, each=each: each(*both), (list(axes[:known]), 0)) for each in maps)
    maps = tuple(lambda known, linear, each=each: each(list(known), list(linear)) for each in maps)
    return _linear.bind(*leaves[:known], *linear, maps=maps, known=known), [0] * len(linear)


def _second_derivative(*_: Any, **__: Any) -> Any:
    raise InputError("A step of `transport` has no second derivative. Take differences of its gradient instead.")


_linear.def_impl(_applied)
_linear.def_abstract_eval(lambda *avals, maps, known: [aval.update(weak_type=False) for aval in avals[known:]])
mlir.register_lowering(_linear, mlir.lower_fun(_applied, multiple_results=True))
ad.primitive_transposes[_linear], ad.primitive_jvps[_linear] = _transposed, _second_derivative
batching.primitive_batchers[_linear] = _batched

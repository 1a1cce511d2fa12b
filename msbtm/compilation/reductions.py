"""Join a function's sums over devices into as few as their order allows, since each costs a round of the network."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree


def with_joined_sums(function: Callable[..., Any], axis: str) -> Callable[..., Any]:
    """Its operations run in rounds: all that need no further sum, and then all the sums that are ready, as one.

    Sums inside its loops and choices stay as they are.
    """

    def joined(*arguments: Any) -> Any:
        traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr = traced.jaxpr
        names, given = [*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *jax.tree.leaves(arguments)]
        values = dict(zip(names, given, strict=True))

        def read(names: Any) -> list[Any]:
            return [name.val if isinstance(name, Literal) else values[name] for name in names]

        for others, sums in _rounds(jaxpr.eqns, axis):
            inputs = list(dict.fromkeys(name for name in _operands(others) if name in values))
            outputs = [name for equation in others for name in equation.outvars]
            part = jaxpr.replace(
                constvars=[],
                invars=inputs,
                eqns=others,
                outvars=outputs,
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            values.update(zip(outputs, jax.core.eval_jaxpr(part, [], *read(inputs)), strict=True))
            if sums:
                packed, unpacked = ravel_pytree(read(name for equation in sums for name in equation.invars))
                totals = unpacked(jax.lax.psum(packed, axis))
                values.update(zip((name for equation in sums for name in equation.outvars), totals, strict=True))
        return jax.tree.unflatten(jax.tree.structure(results), read(jaxpr.outvars))

    return joined


def _rounds(equations: list[Any], axis: str) -> list[tuple[list[Any], list[Any]]]:
    """Each equation is in the first round in which its operands are known."""
    known_in: dict[Any, int] = {}
    rounds: dict[int, tuple[list[Any], list[Any]]] = defaultdict(lambda: ([], []))
    for equation in equations:
        number = max((known_in.get(name, 0) for name in _operands([equation])), default=0)
        is_sum = equation.primitive is jax.lax.psum_p and equation.params["axes"] == (axis,)
        rounds[number][is_sum].append(equation)
        known_in |= dict.fromkeys(equation.outvars, number + is_sum)
    return [rounds[number] for number in sorted(rounds)]


def _operands(equations: list[Any]) -> list[Any]:
    return [name for equation in equations for name in equation.invars if not isinstance(name, Literal)]

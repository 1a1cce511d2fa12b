"""Take the numbers out of traced functions, so that one compiled program serves every value of a parameter.

What remains is a function's structure. Functions of one structure become one object, so JAX's caches know them.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from msbtm.model.arrays import is_traced
from msbtm.model.snapshots import Recording, Shape, traced
from msbtm.model.user_code import full_precision

_KEPT_STRUCTURES = 64
_known: OrderedDict[str, Callable[..., jax.Array]] = OrderedDict()


def lifted(
    function: Callable[..., jax.Array], shapes: Sequence[Shape], first: int, room: int, largest: int
) -> tuple[Callable[..., jax.Array], np.ndarray]:
    """The function with a vector of numbers before its arguments, and the numbers that it reads from `first` on.

    They are at most `room`, from arrays of at most `largest`. Others stay in the structure, which is equally right.
    """
    dtype = jnp.result_type(float)
    with full_precision():
        closed = traced(function, shapes)
    numbers: list[Any] = [np.zeros(0)]

    def place(value: Any, aval: Any) -> slice | None:
        held = sum(map(len, numbers))
        if not is_traced(value):  # One that depends on a parameter of `msbtm.transport` must be an argument.
            if aval.dtype != dtype or aval.size > min(largest, room - held):
                return None
            value = np.asarray(value, dtype)
            if not value.any() or _selects(value):  # The compiler drops the work on these.
                return None
        numbers.append(value.ravel())
        return slice(first + held, first + held + aval.size)

    names: list[Any] = list(closed.jaxpr.constvars)
    equations = []
    sources = [place(value, name.aval) or value for name, value in zip(names, closed.consts, strict=True)]
    for equation in closed.jaxpr.eqns:
        operands = list(equation.invars)
        for at, operand in enumerate(operands):
            if not isinstance(operand, Literal) or _is_simple_power(equation, at):
                continue
            if where := place(operand.val, operand.aval):
                operands[at] = Var(operand.aval)
                names.append(operands[at])
                sources.append(where)
        equations.append(equation.replace(invars=operands))
    # Unlike its constants, a jaxpr's arguments can be added to in every version of JAX.
    fixed = len(closed.consts)
    jaxpr = closed.jaxpr.replace(
        invars=[*names[fixed:], *closed.jaxpr.invars],
        eqns=equations,
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )

    def with_numbers(numbers: jax.Array, *arguments: jax.Array) -> jax.Array:
        values = [
            numbers[source].reshape(name.aval.shape).astype(name.aval.dtype) if isinstance(source, slice) else source
            for name, source in zip(names, sources, strict=True)
        ]
        return jax.core.eval_jaxpr(jaxpr, values[:fixed], *values[fixed:], *arguments)[0]

    return _canonical(with_numbers, [(first + len(vector := joined(numbers)),), *shapes]), vector


def joined(vectors: list[Any]) -> Any:
    return (jnp if is_traced(vectors) else np).concatenate(vectors).astype(float)


def _selects(array: np.ndarray) -> bool:
    """Ones alone, or the identity, are more likely a parameter that passes through 1."""
    identity = array.ndim == 2 and np.array_equal(np.abs(array), np.eye(len(array)))
    return bool(np.isin(array, (0, 1, -1)).all() and not array.all() and not identity)


def _is_simple_power(equation: Any, operand: int) -> bool:
    return (
        equation.primitive.name == "pow"
        and operand == 1
        and bool(np.all(2 * np.asarray(equation.invars[1].val) % 1 == 0))
    )


def _canonical(function: Callable[..., jax.Array], shapes: Sequence[Shape]) -> Callable[..., jax.Array]:
    recording = Recording.of(function, shapes)
    if recording.opaque:  # Nothing tells it from another of the same name, so it gets programs of its own.
        return function
    function.msbtm_digest = recording.digest  # type: ignore[attr-defined]  # It names programs on the disk.
    function = _known[recording.digest] = _known.pop(recording.digest, function)
    if len(_known) > _KEPT_STRUCTURES:
        _known.popitem(last=False)
    return function

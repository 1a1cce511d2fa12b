"""Take the numbers out of traced functions, so that one compiled program serves every value of a parameter.

To *lift* a number is to make it an argument. What remains is the function's *structure*. Functions with equal
structures become one Python object, so that JAX's caches recognise them.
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
    """Returns the function with a vector of numbers as a new first argument, and the numbers that were lifted out.

    It reads them from that vector at the index `first` on. At most `room` numbers are lifted, from arrays of at most
    `largest`. The others stay in the structure, which gives the same values but shares fewer programs.
    """
    dtype = jnp.result_type(float)
    with full_precision():
        closed = traced(function, shapes)
    numbers: list[Any] = [np.zeros(0)]

    def place(value: Any, aval: Any) -> slice | None:
        """Lift a constant, and return its place in the vector. Returns None if it stays in the structure."""
        held = sum(map(len, numbers))
        if not is_traced(value):  # A value that depends on a parameter of `msbtm.transport` is always lifted.
            if aval.dtype != dtype or aval.size > min(largest, room - held):
                return None
            value = np.asarray(value, dtype)
            if not value.any() or _selects(value):  # The compiler can skip work on zeros and masks that it sees.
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
    # The lifted literals become arguments of the jaxpr, since not every version of JAX lets constants be added.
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
    """Whether an array of 0 and ±1 picks out entries, as a mask does.

    An array with no zeros, or the identity, does not count: it is more likely a parameter whose value happens to be 1.
    """
    identity = array.ndim == 2 and np.array_equal(np.abs(array), np.eye(len(array)))
    return bool(np.isin(array, (0, 1, -1)).all() and not array.all() and not identity)


def _is_simple_power(equation: Any, operand: int) -> bool:
    """Whether the operand is a whole or half-whole exponent, for which the compiler has quicker code."""
    return (
        equation.primitive.name == "pow"
        and operand == 1
        and bool(np.all(2 * np.asarray(equation.invars[1].val) % 1 == 0))
    )


def _canonical(function: Callable[..., jax.Array], shapes: Sequence[Shape]) -> Callable[..., jax.Array]:
    """The one object that stands for all recent functions with this structure."""
    recording = Recording.of(function, shapes)
    if recording.opaque:  # Its trace does not tell it from other functions, so it shares no programs.
        return function
    function.msbtm_digest = recording.digest  # type: ignore[attr-defined]  # Part of its programs' key on disk
    function = _known[recording.digest] = _known.pop(recording.digest, function)
    if len(_known) > _KEPT_STRUCTURES:
        _known.popitem(last=False)
    return function

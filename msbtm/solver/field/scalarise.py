"""Rewrite a function of short vectors as arithmetic on their separate components.

Users write a kernel with `jnp.sum`, `@` and slices. Mapped over particles those become reductions and
strided reads, which XLA neither fuses nor vectorises. On separate components all is elementwise.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree

from msbtm.solver import policy

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh""".split()  # noqa: SIM905
)
# These operations only move elements. Each is listed with how many of its first operands it moves, or None for all.
_REARRANGING = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "rev", "slice", "split", "squeeze", "transpose", "unstack"), 1),
    **dict.fromkeys(("dynamic_slice", "gather"), 1),
    "pad": 2,
    "concatenate": None,
    "stack": None,
}
_REDUCING = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_prod": jnp.multiply,
}
# Under a mesh of devices, derivatives bring these in. They change no value.
_PLACING = ("reshard", "mesh_cast", "sharding_constraint")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Unsupported(Exception):
    """The function does something that cannot be rewritten on scalars."""


def on_components(whole: Callable[..., Any], shared: Any, lengths: Sequence[int]) -> Callable[..., list[Any]]:
    """Rewrite `whole(shared, *vectors)`, which returns vectors, to take lists of scalars and return one such list.

    `shared` is an example of a tree of arrays, which `components_of` turns into such a list. A function that cannot be
    taken apart is called on stacked vectors, which is slower and equally right. Custom derivative rules are dropped.
    """
    flat, unflattened = ravel_pytree(shared)
    sizes, dtype = [len(flat), *lengths], flat.dtype

    def function(flat: jax.Array, *vectors: jax.Array) -> Any:
        return whole(unflattened(flat), *vectors)

    traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))

    def apart(*vectors: Sequence[Any]) -> list[Any]:
        results = _evaluate(traced, [_boxed(vector, (len(vector),)) for vector in vectors])
        return [jnp.asarray(component) for result in results for component in result.flat]

    def together(*vectors: Sequence[Any]) -> list[Any]:
        return [component for result in function(*map(jnp.stack, vectors)) for component in result]

    try:
        jax.eval_shape(apart, *([jax.ShapeDtypeStruct((), dtype)] * size for size in sizes))
    except _Unsupported:
        return together
    return apart


def components_of(shared: Any) -> list[Any]:
    return list(ravel_pytree(shared)[0])


def _boxed(scalars: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An array of objects, each a numpy constant or a traced scalar."""
    box = np.empty(int(np.prod(shape)), object)
    for index, scalar in enumerate(scalars):
        box[index] = scalar
    return box.reshape(shape)


def _constant(value: Any, dtype: Any = None) -> np.ndarray:
    if isinstance(value, jax.core.Tracer) or np.size(value) > policy.APART_ARRAY:
        raise _Unsupported
    array = np.asarray(value, dtype)
    return _boxed(array.flat, array.shape)


def _numbers(box: np.ndarray, dtype: Any) -> np.ndarray:
    """The box as a plain array, which it can be only if all its elements are constants."""
    if not all(isinstance(scalar, np.generic) for scalar in box.flat):
        raise _Unsupported
    return box.astype(dtype)


def _evaluate(closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Interpret a closed jaxpr on boxes of scalars."""
    jaxpr = closed.jaxpr
    constants = [_constant(value, name.aval.dtype) for name, value in zip(jaxpr.constvars, closed.consts, strict=True)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(name: Any) -> np.ndarray:
        dtype = name.aval.dtype
        return _constant(name.val, dtype) if isinstance(name, Literal) else values[name]

    for equation in jaxpr.eqns:
        if equation.primitive.name != "slice" and any(name.aval.size > policy.APART_ARRAY for name in equation.outvars):
            raise _Unsupported
        values.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    """Apply one operation of a jaxpr to boxes of scalars."""
    name, params, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], operands)
    if name in _PLACING:
        return operands
    if name in _ELEMENTWISE:
        columns = zip(*(np.broadcast_to(operand, shape).flat for operand in operands), strict=True)
        bound = functools.partial(equation.primitive.bind, **params)
        return [_boxed((_scalar(name, bound, column) for column in columns), shape)]
    if name in _REDUCING:
        kept = [axis for axis in range(operands[0].ndim) if axis not in params["axes"]]
        rows = operands[0].transpose(*kept, *params["axes"]).reshape(int(np.prod(shape)), -1)
        return [_boxed((_folded(_REDUCING[name], row) for row in rows), shape)]
    if name == "dot_general" and not params["dimension_numbers"][1][0]:
        left, right = (
            np.moveaxis(operand, axes, range(len(axes))).reshape(int(np.prod([operand.shape[a] for a in axes])), -1).T
            for operand, axes in zip(operands, params["dimension_numbers"][0], strict=True)
        )
        products = (
            [_scalar("mul", jnp.multiply, pair) for pair in zip(a, b, strict=True)] for a in left for b in right
        )
        return [_boxed((_folded(jnp.add, terms) for terms in products), shape)]
    if name == "iota":
        return [_constant(np.indices(shape)[params["dimension"]], params["dtype"])]
    if name in _REARRANGING:
        return _rearranged(equation, operands, _REARRANGING[name] or len(operands))
    raise _Unsupported


def _rearranged(equation: Any, operands: list[np.ndarray], moved: int) -> list[np.ndarray]:
    """Run the operation on the elements' numbers, to see where each one goes."""
    pool = np.concatenate([operand.ravel() for operand in operands[:moved]])
    ends = np.cumsum([operand.size for operand in operands[:moved]])
    numbered = [
        np.arange(end - operand.size, end, dtype=np.int32).reshape(operand.shape)
        for end, operand in zip(ends, operands, strict=False)
    ]
    indices = [
        _numbers(box, name.aval.dtype) for box, name in zip(operands[moved:], equation.invars[moved:], strict=True)
    ]
    if equation.params.get("fill_value") is not None:
        raise _Unsupported
    with jax.ensure_compile_time_eval():
        placed = equation.primitive.bind(*numbered, *indices, **equation.params)
    results = [np.asarray(result) for result in (placed if equation.primitive.multiple_results else [placed])]
    if any((result < 0).any() for result in results):
        raise _Unsupported
    return [pool[result.ravel()].reshape(result.shape) for result in results]


def _folded(operation: Callable[..., Any], scalars: Sequence[Any]) -> Any:
    if not len(scalars):
        raise _Unsupported
    name = "add" if operation is jnp.add else ""
    return functools.reduce(lambda left, right: _scalar(name, operation, (left, right)), scalars)


def _scalar(name: str, operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Apply an operation to scalars, skipping the work on the zeros and ones that a derivative's seed brings in."""
    known = [isinstance(operand, np.generic) for operand in operands]
    if all(known):
        with jax.ensure_compile_time_eval():
            return np.asarray(operation(*operands))[()]
    if len(operands) == 2 and any(known):
        constant, other = operands if known[0] else operands[::-1]
        # A general power costs a logarithm and an exponential.
        if name == "pow" and known[1] and 2 * constant % 1 == 0:
            return other ** int(constant) if constant % 1 == 0 else jnp.sqrt(other) ** int(2 * constant)
        if constant == 0 and (name == "mul" or (name == "div" and known[0])):
            return constant
        if (constant == 1 and name == "mul") or (constant == 0 and name in ("add", "add_any")):
            return other
    return operation(*operands)

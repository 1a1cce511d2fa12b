"""Arithmetic on the table of units, in forms that XLA vectorises on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# The best fit of tanh(x)/x by a ratio of quartics in x², with a relative error of 1.3e-8 as far as this
_SATURATION = 8.5
_NUMERATOR = (1.43330322e-8, 2.12993902e-5, 3.53707891e-3, 0.134158598)
_DENOMINATOR = (8.17189149e-7, 3.35377296e-4, 2.60344924e-2, 0.46749186)


def flipped(rows: Array) -> Array:
    """In reverse order, which costs nothing, and keeps XLA from writing a large result over its own operand.

    Its plain emitters vectorise no loop that does so. The caller undoes the order on something small.
    """
    return rows[::-1]


@jax.custom_jvp
def tanh(x: Array) -> Array:
    """In float32 it is as exact as XLA's own, to within a rounding, and twice as quick."""
    if x.dtype != jnp.float32:
        return jnp.tanh(x)
    x = jnp.clip(x, -_SATURATION, _SATURATION)
    return x * _polynomial(_NUMERATOR, x * x) / _polynomial(_DENOMINATOR, x * x)


@tanh.defjvp
def _with_change(point: Any, change: Any) -> tuple[Array, Array]:
    value = tanh(point[0])
    return value, (1 - value * value) * change[0]


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Any:
    """Its constant term is 1."""
    total: Any = 0
    for coefficient in coefficients:
        total = (total + coefficient) * x
    return total + 1

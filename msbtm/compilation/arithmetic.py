"""Arithmetic on the table of units, in forms that XLA vectorises on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# The best fit of tanh(x)/x by a ratio of quartics in x², with a relative error of 1.3e-8 as far as this
_SATURATION = 8.5
_NUMERATOR = (1.43330322e-8, 2.12993902e-5, 3.53707891e-3, 0.134158598)
_DENOMINATOR = (8.17189149e-7, 3.35377296e-4, 2.60344924e-2, 0.46749186)
_SINE = (-1.8492e-4, 8.31237e-3, -0.16665681)  # Of sin(x)/x in x², over a quarter of a turn


def flipped(rows: Array) -> Array:
    """In reverse order, which costs nothing, and keeps XLA from writing a large result over its own operand.

    Its plain emitters vectorise no loop that does so. The caller undoes the order on something small.
    """
    return rows[::-1]


def summed_where(counted: Array, table: Array) -> Array:
    """Each row's sum over the columns that count. The others may be NaN."""
    return flipped(flipped(jnp.where(counted, table, 0)) @ jnp.ones(len(counted), table.dtype))


def transposed(product: Array) -> Array:
    """XLA would otherwise transpose the product's factors, which is ten times slower if one of them is wide."""
    return lax.optimization_barrier(product).T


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


def rough_sine(turns: Array) -> Array:
    """sin(2π turns), to 1e-4. XLA's own is a call for each value."""
    from_a_crest = jnp.abs(turns - 0.25 - jnp.floor(turns + 0.25))
    x = 2 * jnp.pi * (0.25 - from_a_crest)
    return x * _polynomial(_SINE, x * x)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Any:
    """Its constant term is 1."""
    total: Any = 0
    for coefficient in coefficients:
        total = (total + coefficient) * x
    return total + 1

"""The user's drift on a block of points, with the diagonal of its Jacobian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.solver.field.mean_field import with_diagonal_slopes
from msbtm.solver.field.scalarise import largest_array, on_components

_FEW_DIMENSIONS, _MOST_DIMENSIONS = 4, 16


@functools.lru_cache(maxsize=4)
def drift_with_slopes(equation: Equation, dtype: np.dtype) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A drift that builds a table, as of all pairs of bodies, would build it again for each direction, in loops too
    short to vectorise. Taken apart into components, the zeros of each direction drop out.
    """
    dim, count = equation.dim, 1 + len(equation.numbers) + equation.mean_count

    def whole(given: Array, x: Array) -> tuple[Array, Array]:
        return with_diagonal_slopes(lambda point: equation.drift(given, point), x)

    def one(given: Array, point: Array) -> tuple[Array, Array]:
        value, push = jax.linearize(functools.partial(equation.drift, given), point)
        return value, jnp.stack([push(direction)[axis] for axis, direction in enumerate(np.eye(dim, dtype=dtype))])

    shapes = jax.ShapeDtypeStruct((count,), dtype), jax.ShapeDtypeStruct((dim,), dtype)
    if not _FEW_DIMENSIONS < dim <= _MOST_DIMENSIONS or largest_array(equation.drift, *shapes) <= dim:
        return whole
    components: Any = on_components(one, [count, dim], dtype)

    @jax.jit  # Traced once for each size of block
    def apart(given: Array, x: Array) -> tuple[Array, Array]:
        rows = jnp.stack(jax.vmap(components, (None, 0))(list(given), list(x.T)))
        return rows[:dim].T, rows[dim:].T

    return apart

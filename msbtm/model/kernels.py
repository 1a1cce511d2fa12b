"""Pair kernels with structure, whose mean field costs O(N). Each is also a plain function of a pair."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from msbtm.model.arrays import square_matrix


@dataclass(frozen=True)
class LinearKernel:
    """K(x, y) = matrix · (x − y). The matrix may be a number or a diagonal, or a function of t that gives one."""

    matrix: Any

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        matrix = square_matrix(self.matrix, x.shape[-1], "The LinearKernel's matrix")
        return (x - y) @ matrix.T.astype(x.dtype)


@dataclass(frozen=True)
class SeparableKernel:
    """K(x, y) = target(x) · source(y), with `target: x -> (d, m)` and `source: y -> (m,)`.

    Either may take the time as a first argument.
    """

    target: Callable[..., Any]
    source: Callable[..., Any]

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.asarray(self.target(x)) @ jnp.asarray(self.source(y))

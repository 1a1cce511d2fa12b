"""Pair kernels with structure, whose mean field costs O(N). Each is also a plain function of a pair."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from msbtm.model.arrays import square_matrix


@dataclass(frozen=True)
class LinearKernel:
    """The kernel K(x, y) = matrix · (x − y), whose mean field needs only the particles' mean and so costs O(N).

    Args:
        matrix: a number, a diagonal (d,), a matrix (d, d), or a function of t that gives one of these.
    """

    matrix: Any

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        matrix = square_matrix(self.matrix, x.shape[-1], "The LinearKernel's matrix")
        return (x - y) @ matrix.T.astype(x.dtype)


@dataclass(frozen=True)
class SeparableKernel:
    """The kernel K(x, y) = target(x) · source(y), whose mean field needs only the mean of `source` and so costs O(N).

    Args:
        target: a function of the point that feels the force, `x -> (d, m)` or `(t, x) -> (d, m)`.
        source: a function of the point that exerts it, `y -> (m,)` or `(t, y) -> (m,)`.
    """

    target: Callable[..., Any]
    source: Callable[..., Any]

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.asarray(self.target(x)) @ jnp.asarray(self.source(y))

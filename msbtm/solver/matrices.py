"""Factors of small matrices: a covariance, and a diffusion at each point, which may be singular."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from msbtm.solver import policy


def inverse_root(matrix: Array) -> Array:
    """The inverse of Cholesky's lower factor. For a few rows, calling a library costs more than the arithmetic."""
    axes = np.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) >= policy.WRITTEN_OUT:
        return solve_triangular(jnp.linalg.cholesky(matrix), axes, lower=True)
    rows: list[Any] = []
    for axis, column in zip(axes, matrix, strict=True):
        rest = axis - sum(jnp.sum(row * column) * row for row in rows)
        rows.append(rest * lax.rsqrt(jnp.sum(rest * column)))
    return jnp.stack(rows)


def semidefinite_root(matrices: Array) -> Array:
    """The lower Cholesky factor of each matrix.

    It has a zero column for each direction in which the matrix is singular, where LAPACK's method would fail.
    """
    negligible = policy.SINGULAR_DIFFUSION * jnp.diagonal(matrices, axis1=1, axis2=2)

    def eliminate(rest: Array, axis: Array) -> tuple[Array, Array]:
        pivot = rest[:, axis, axis]
        column = rest[:, :, axis] * jnp.where(pivot > negligible[:, axis], lax.rsqrt(pivot), 0)[:, None]
        return rest - column[:, :, None] * column[:, None, :], column

    return jnp.moveaxis(lax.scan(eliminate, matrices, jnp.arange(matrices.shape[1]))[1], 0, 2)


def substituted(triangles: Array, vectors: Array, if_singular: float, upper: bool) -> Array:
    """Solve a triangular system for each row. An unknown whose pivot is 0 gets the value `if_singular`."""

    def substitute(rest: Array, axis: Array) -> tuple[Array, Array]:
        part = jnp.where(triangles[:, axis, axis] > 0, rest[:, axis] / triangles[:, axis, axis], if_singular)
        return rest - part[:, None] * triangles[:, :, axis], part

    return lax.scan(substitute, vectors, jnp.arange(vectors.shape[1]), reverse=upper)[1].T


def solve_positive(matrix: Array, right_side: Array) -> Array:
    """Solve a positive definite system by Cholesky's method, which different scales of its rows do not disturb."""
    return cho_solve((jnp.linalg.cholesky(matrix), True), right_side)

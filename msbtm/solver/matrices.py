"""Factors of a diffusion matrix at each point, which may be singular."""

import jax.numpy as jnp
from jax import Array, lax


def semidefinite_root(matrices: Array) -> Array:
    """Cholesky's method, with a zero column for each direction that has no noise, where LAPACK's would fail."""
    negligible = 1e-6 * jnp.diagonal(matrices, axis1=1, axis2=2)

    def eliminate(rest: Array, axis: Array) -> tuple[Array, Array]:
        pivot = rest[:, axis, axis]
        column = rest[:, :, axis] * jnp.where(pivot > negligible[:, axis], lax.rsqrt(pivot), 0)[:, None]
        return rest - column[:, :, None] * column[:, None, :], column

    return jnp.moveaxis(lax.scan(eliminate, matrices, jnp.arange(matrices.shape[1]))[1], 0, 2)


def inverse_form(matrices: Array, vectors: Array) -> Array:
    """v·D⁻¹v for each row, or NaN where D is singular."""
    return jnp.sum(_substituted(semidefinite_root(matrices), vectors, jnp.nan, False) ** 2, axis=1)


def solved(matrices: Array, vectors: Array) -> Array:
    """A solution of Ds = v for each row."""
    roots = semidefinite_root(matrices)
    return _substituted(roots.swapaxes(1, 2), _substituted(roots, vectors, 0, False), 0, True)


def _substituted(triangles: Array, vectors: Array, if_singular: float, upper: bool) -> Array:
    def substitute(rest: Array, axis: Array) -> tuple[Array, Array]:
        part = jnp.where(triangles[:, axis, axis] > 0, rest[:, axis] / triangles[:, axis, axis], if_singular)
        return rest - part[:, None] * triangles[:, :, axis], part

    return lax.scan(substitute, vectors, jnp.arange(vectors.shape[1]), reverse=upper)[1].T

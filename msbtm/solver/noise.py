"""The matching SDE's noise, and the factors of D that it needs."""

import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver.flow import Flow
from msbtm.solver.layout import normal_draws


def kicks(flow: Flow, t: Array, x: Array, key: Array, indices: Array) -> Array:
    """σξ, with σσᵀ = D."""
    equation = flow.equation
    draws = normal_draws(key, indices, len(equation.diffusing), x.dtype)
    diffusion, _ = flow.diffusion(t, x)
    if not equation.full_diffusion:
        return flow.in_all_coordinates(jnp.sqrt(diffusion) * draws)
    root = _semidefinite_root(diffusion if callable(equation.problem.diffusion) else diffusion[:1])
    return flow.in_all_coordinates(jnp.sum(root * draws[:, None, :], axis=-1))


def inverse_form(matrices: Array, vectors: Array) -> Array:
    """v·D⁻¹v for each row, or NaN where D is singular."""
    roots = _semidefinite_root(matrices)

    def substitute(rest: Array, axis: Array) -> tuple[Array, Array]:
        part = jnp.where(roots[:, axis, axis] > 0, rest[:, axis] / roots[:, axis, axis], jnp.nan)
        return rest - part[:, None] * roots[:, :, axis], part**2

    return lax.scan(substitute, vectors, jnp.arange(vectors.shape[1]))[1].sum(axis=0)


def _semidefinite_root(matrices: Array) -> Array:
    """Cholesky's method, with a zero column for each direction that has no noise, where LAPACK's would fail."""
    negligible = 1e-6 * jnp.diagonal(matrices, axis1=1, axis2=2)

    def eliminate(rest: Array, axis: Array) -> tuple[Array, Array]:
        pivot = rest[:, axis, axis]
        column = rest[:, :, axis] * jnp.where(pivot > negligible[:, axis], lax.rsqrt(pivot), 0)[:, None]
        return rest - column[:, :, None] * column[:, None, :], column

    return jnp.moveaxis(lax.scan(eliminate, matrices, jnp.arange(matrices.shape[1]))[1], 0, 2)

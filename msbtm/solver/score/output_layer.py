"""Solve the output layer exactly: the loss mean(|s|² + 2∇·s) is a quadratic in it, given by the `Moments`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from msbtm.solver import policy
from msbtm.solver.score.moments import Moments
from msbtm.solver.score.network import Readout


class Prior(NamedTuple):
    """The ridge penalties on the units' weights.

    A score is a gradient, so a unit should add to it mostly along the unit's own direction. That part of its weights
    may therefore have a smaller ridge, `aligned_ridge`.
    """

    ridge: Array
    directions: Array | None  # (units, scores), of length 1
    aligned_ridge: Array

    @classmethod
    def isotropic(cls, ridge: Array) -> "Prior":
        return cls(ridge, None, ridge)


def solve(moments: Moments, prior: Prior) -> Readout:
    """The output layer that minimises the loss.

    The constant and linear terms have no ridge, so the cloud's mean and covariance move exactly.
    """
    if moments.gram.ndim > 2:  # With a window, each component has a system of its own.
        each = lax.map(lambda own: solve(own, prior), moments)
        return Readout(
            each.constant[:, 0], each.linear[..., 0].T, each.units[..., 0].T, each.equilibrium, each.pairs[0]
        )
    (weights, vector_weights), affine = _minimiser(moments, prior), len(moments.linear_part)
    first = weights[:affine] - moments.linear_part @ weights[affine:]
    return Readout(first[0], first[1:], weights[affine:], vector_weights[0], vector_weights[1:])


def losses(fitted: Moments, judged: Moments, prior: Prior) -> Array:
    """Each component's loss on the particles `judged`, with the output layer solved on those `fitted`."""
    if fitted.gram.ndim > 2:
        return lax.map(lambda own: losses(own[0], own[1], prior), (fitted, judged))[:, 0]
    (weights, vector_weights), (cross, squares, slopes) = _minimiser(fitted, prior), _by_vector(judged)
    linear = judged.gram @ weights + 2 * (judged.slopes + vector_weights @ cross)
    return jnp.sum(weights * linear, axis=0) + vector_weights @ (vector_weights @ squares + 2 * slopes)


def _by_vector(moments: Moments) -> tuple[Array, Array, Array]:
    """The moments of the vector features, reshaped to have an axis over the vectors and one over the components."""
    size, scores = moments.slopes.shape
    slopes = moments.vector_slopes.reshape(-1, scores)
    return moments.cross.reshape(size, -1, scores), moments.vector_squares.reshape(len(slopes), -1, scores), slopes


def _minimiser(moments: Moments, prior: Prior) -> tuple[Array, Array]:
    """The best weights of the scalar features and of the vector features. The former are eliminated first."""
    affine, squares, scores = len(moments.linear_part), jnp.diag(moments.gram), moments.slopes.shape[1]
    rounding = policy.RIDGE_ROUNDINGS * jnp.finfo(squares.dtype).eps * squares[affine:].sum()
    ridges, aligned_ridges = (
        jnp.maximum(ridge * jnp.maximum(squares[affine:], 1), rounding) for ridge in (prior.ridge, prior.aligned_ridge)
    )
    thin = jnp.where(squares[:affine] < policy.THIN_INPUT, policy.THIN_RIDGE, 0)
    factor = cho_factor(moments.gram + jnp.diag(jnp.append(thin, ridges)), lower=True)
    # The scalar features' best fit to the score, and to each vector feature
    fits = cho_solve(factor, jnp.hstack([-moments.slopes, moments.cross]))
    if (directions := prior.directions) is not None:
        # With the isotropic weights eliminated, the aligned ones solve a system of their own.
        shrunk = cho_solve(factor, moments.gram[:, affine:])
        left = ridges[:, None] * shrunk[affine:]
        system = (left + left.T) / 2 * (directions @ directions.T) + jnp.diag(aligned_ridges)
        targets = jnp.einsum("uks,us->uk", fits[affine:].reshape(len(ridges), -1, scores), directions) * ridges[:, None]
        amounts = cho_solve(cho_factor(system, lower=True), targets)
        aligned = (amounts[:, :, None] * directions[:, None]).reshape(len(ridges), -1)
        fits = (fits - shrunk @ aligned).at[affine:].add(aligned)
    fits, (cross, products, slopes) = fits.reshape(len(fits), -1, scores), _by_vector(moments)
    of_score, of_vectors, products = fits[:, 0], fits[:, 1:], products.sum(axis=-1)
    # The vectors get weights for the parts of them that the scalar features miss.
    gains = -slopes.sum(axis=-1) - jnp.einsum("fks,fs->k", cross, of_score)
    missed = products - jnp.einsum("fks,fls->kl", cross, of_vectors)
    ridge = prior.ridge if directions is None else prior.aligned_ridge
    vector_weights = _vector_weights(missed + jnp.diag(policy.VECTOR_RIDGE * jnp.diag(products) + ridge), gains)
    return of_score - vector_weights @ of_vectors, vector_weights


def _vector_weights(system: Array, gains: Array) -> Array:
    """Clip the weight of the b/D feature, then solve for the other vectors' weights with it fixed."""
    free, coupled = jnp.zeros((2, 0), gains.dtype)
    if len(gains) > 1:
        free, coupled = cho_solve(cho_factor(system[1:, 1:], lower=True), jnp.stack([gains[1:], system[1:, 0]], 1)).T
    weight = (gains[0] - system[0, 1:] @ free) / (system[0, 0] - system[0, 1:] @ coupled)
    weight = jnp.clip(jnp.nan_to_num(weight), 0, policy.LARGEST_EQUILIBRIUM)
    return jnp.append(weight, free - weight * coupled)

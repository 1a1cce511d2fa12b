"""Noise that moves no mean which the features can hold, while each particle's own noise stays exactly Brownian.

Each component of the draws, as a vector over the particles, loses its regression on the features. So an observable
whose gradient lies in their span gets next to no sampling noise. Each particle's draw is then scaled back to a variance
of 1. Given the positions it is thus a standard normal, whatever the features: poor ones cost variance, and no bias.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from msbtm.solver import policy
from msbtm.solver.layout import Batch, Layout
from msbtm.solver.score.network import ScoreNetwork, ScoreParameters


def projected(network: ScoreNetwork, layout: Layout, theta: ScoreParameters, x: Array, draws: Array) -> Array:
    """`draws` are independent standard normals, with a row for each particle."""
    ridge = policy.projection_ridge(network.units, layout.total)
    weights, inverse, ridges = regression(network, layout.everyone(), theta, ridge, lambda x, own: own.T, x, draws)
    # With P for the regression, a particle keeps the share 1 − 2P + P² of its variance, on the diagonal.
    lost = (inverse + inverse * ridges @ inverse) / layout.total

    def rest(x: Array, draws: Array) -> Array:
        features = network.feature_rows(theta, x)
        kept = 1 - jnp.ones(len(lost), x.dtype) @ (features * (lost @ features))
        return (draws - network.hardware.transposed(weights @ features)) / jnp.sqrt(kept)[:, None]

    return layout.map(rest, x, draws)


def regression(
    network: ScoreNetwork,
    batch: Batch,
    theta: ScoreParameters,
    ridge: Any,
    targets: Callable[..., Array],
    *arrays: Array,
) -> tuple[Array, Array, Array]:
    """Of the rows of `targets(*blocks)` on the features, over a batch. The first array is its positions.

    `ridge` is that of the units. Returns a row of weights for each target, the inverse of the regularised Gram
    matrix, and each ridge.
    """

    def sums(real: Array, *blocks: Array) -> tuple[Array, Array]:
        features = network.feature_rows(theta, blocks[0]) * real
        return network.hardware.gram(features[:0], features), features @ targets(*blocks).T

    gram, products = batch.mean(sums, *arrays)
    is_unit = np.arange(len(gram)) > network.space.inputs
    # A lone particle far out is held by the linear terms too, and must keep some of its variance.
    ridges = (
        jnp.where(is_unit, ridge, 1 / batch.size) + policy.RIDGE_ROUNDINGS * jnp.finfo(gram.dtype).eps * gram.trace()
    )
    inverse = cho_solve(cho_factor(gram + jnp.diag(ridges), lower=True), jnp.eye(len(gram), dtype=gram.dtype))
    return network.hardware.transposed(inverse @ products), inverse, ridges

"""Solve the output layer exactly, and choose its ridge by cross-validation.

The loss mean(|s|² + 2∇·s) is quadratic in that layer. All here is in units of the cloud's spread.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from msbtm.solver.layout import Layout, by_parity
from msbtm.solver.score.network import Guide, Model, Readout, ScoreNetwork

_LARGEST_PENALTY = 3.0
_UNITS_OFF = 30.0

_LARGEST_GUIDE = 1.5


class Moments(NamedTuple):
    """Means over particles, for the features [1, linear terms, units]."""

    gram: Array  # (features, features)
    slopes: Array  # (features, scores): the features' derivatives
    cross: Array  # (features, scores): the features times the guide
    guide_square: Array  # (scores,)
    guide_slope: Array  # (scores,)


def fold_moments(network: ScoreNetwork, layout: Layout, model: Model, x: Array, guide: Guide | None) -> Moments:
    """The moments of the even and of the odd particles, stacked. Their average is the whole cloud's."""
    unit = network.unit(model)

    def fold(real: Array, x: Array, guide: Guide | None) -> Moments:
        weights = real.astype(x.dtype)
        z, units, slopes = network.with_summed_slopes(model, x, weights)
        value, slope = (guide.value * unit, guide.slope * unit**2) if guide else jnp.zeros((2, len(x), len(unit)))
        narrow = jnp.concatenate([weights[None], z, value.T, slope.T], dtype=x.dtype)
        if layout.rows * layout.devices > layout.total:
            narrow, units = narrow * weights, units * weights
        # The many units and the few other rows stay apart, because joining them costs as much as the product.
        small, mixed = narrow @ narrow.T, (units @ narrow.T).T
        plain = 1 + network.linear_terms
        guides = slice(plain, plain + len(unit))
        return Moments(
            gram=jnp.block([[small[:plain, :plain], mixed[:plain]], [mixed[:plain].T, units @ units.T]]),
            slopes=jnp.pad(slopes * unit, ((1, 0), (0, 0))),
            cross=jnp.concatenate([small[:plain, guides], mixed[guides].T]),
            guide_square=jnp.diag(small)[guides],
            guide_slope=small[0, guides.stop :],
        )

    return jax.tree.map(lambda part: 2 * part, layout.mean(by_parity(fold), x, guide))


def pooled(folds: Moments) -> Moments:
    return jax.tree.map(lambda part: (part[0] + part[1]) / 2, folds)


def solve(network: ScoreNetwork, moments: Moments, ridge: Array) -> Readout:
    """The minimiser. The constant and linear terms have no ridge, so the mean and covariance move exactly."""
    plain = 1 + network.linear_terms
    penalty = jnp.where(np.arange(len(moments.gram)) < plain, 0, ridge * jnp.maximum(jnp.diag(moments.gram), 1))
    # An input can be constant to rounding, where the cloud has no thickness.
    penalty += jnp.where(jnp.diag(moments.gram) < 1e-2, 1e-6, 0)
    factor = cho_factor(moments.gram + jnp.diag(penalty), lower=True)
    alone, guide_fit = jnp.split(cho_solve(factor, jnp.hstack([-moments.slopes, moments.cross])), 2, axis=1)
    # One weight for the part of the guide that the other features miss.
    gain = -jnp.sum(moments.guide_slope) - jnp.sum(moments.cross * alone)
    missed = jnp.sum(moments.guide_square) * (1 + 1e-5) - jnp.sum(moments.cross * guide_fit) + ridge
    guide = jnp.clip(jnp.nan_to_num(gain / missed), 0, _LARGEST_GUIDE)
    weights = alone - guide * guide_fit
    return Readout(weights[0], weights[1:plain], weights[plain:], guide)


def losses(moments: Moments, readout: Readout) -> Array:
    """Each component's loss."""
    weights, guide = jnp.vstack([readout.constant, readout.linear, readout.units]), readout.guide
    linear = moments.gram @ weights + 2 * (moments.slopes + guide * moments.cross)
    return jnp.sum(weights * linear, axis=0) + guide * (guide * moments.guide_square + 2 * moments.guide_slope)


def held_out_losses(network: ScoreNetwork, folds: Moments, ridge: Array) -> Array:
    """Each component's loss on each half of the particles, when solved on the other."""
    swapped = jax.tree.map(lambda part: part[::-1], folds)
    # In a loop, because a batch of factorisations can deadlock the threads that CPU devices share.
    return lax.map(lambda pair: losses(pair[1], solve(network, pair[0], ridge)), (folds, swapped))


def first_penalty(stays_gaussian: bool) -> float:
    """A Gaussian's score is linear, so while the cloud is one the units could only add noise."""
    return _UNITS_OFF if stays_gaussian else 0.1


def tuned_penalty(network: ScoreNetwork, folds: Moments, penalty: Array, pace: Array) -> Array:
    """One move of the cross-validated penalty towards a lower held-out loss."""
    trials = penalty * np.array([0.4, 2.5], penalty.dtype)
    smaller, larger = lax.map(lambda trial: held_out_losses(network, folds, trial).mean(), trials)
    # A smooth choice, so that rounding cannot send two runs different ways.
    move = jnp.nan_to_num((smaller - larger) / (jnp.abs(smaller - larger) + 1e-4 / (1 + penalty)))
    # Too much smoothing is a lasting bias, too little only noise, so the penalty falls faster than it rises.
    moved = penalty * jnp.exp(pace * move * jnp.where(move < 0, 1.0, 0.3))
    # Once the units have found something they stay on, or a weak feature would come and go.
    return jnp.clip(moved, 1e-3, jnp.where(penalty > _LARGEST_PENALTY, _UNITS_OFF, _LARGEST_PENALTY))


def ridge_of(network: ScoreNetwork, penalty: Array, particles: int) -> Array:
    """The ridge to use, given the penalty that cross-validation prefers.

    Cross-validation judges fresh samples, but the flow evens out its own particles, which then need far
    less smoothing.
    """
    ridge = jnp.maximum(penalty * 2 / particles, _smallest_ridge(network))
    return jnp.where(penalty > _LARGEST_PENALTY, 100 * penalty, ridge)


def _smallest_ridge(network: ScoreNetwork) -> float:
    """Well above the rounding error of a float32 Gram matrix."""
    return 2e-5 * max(1, network.options.width / 64)

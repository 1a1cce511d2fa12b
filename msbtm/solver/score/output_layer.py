"""Solve the output layer exactly, and choose its ridge by cross-validation.

The loss mean(|s|² + 2∇·s) is quadratic in that layer. All here is in units of the cloud's spread.

Neighbouring units are nearly collinear, so their Gram matrix has eigenvalues far below its rounding error. That
error is kept far below the ridge by taking from each unit, before summing, what the plain features [1, linear
terms] explain of it. The plain features have no ridge, so the minimiser is the same.
"""

from typing import Any, NamedTuple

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
# No ridge counts for less than this many roundings of the Gram matrix's trace, which bounds its error.
_ROUNDINGS = 8


class Moments(NamedTuple):
    """Means over particles, for the features [1, linear terms, units less their trend]."""

    gram: Array  # (features, features)
    slopes: Array  # (features, scores): the features' derivatives
    cross: Array  # (features, scores): the features times the guide
    guide_square: Array  # (scores,)
    guide_slope: Array  # (scores,)
    trend: Array  # (plain features, units)

    @classmethod
    def blank_folds(cls, network: ScoreNetwork, dtype: Any) -> "Moments":
        plain, width, scores = 1 + network.linear_terms, network.options.width, len(network.diffusing)
        size = plain + width
        shapes = [(size, size), (size, scores), (size, scores), (scores,), (scores,), (plain, width)]
        return cls(*(jnp.zeros((2, *shape), dtype) for shape in shapes))


def fold_moments(
    network: ScoreNetwork, layout: Layout, model: Model, x: Array, guide: Guide | None, before: Moments
) -> Moments:
    """The moments of the even and of the odd particles, stacked. Their average is the whole cloud's.

    `before` are the folds of a like cloud and network, from which the trend is taken.
    """
    unit, trend = network.unit(model), _improved_trend(pooled(before))
    plain = len(trend)

    def fold(real: Array, x: Array, guide: Guide | None) -> tuple[Array, ...]:
        weights = real.astype(x.dtype)
        z, units, slopes = network.with_summed_slopes(model, x, weights)
        value, slope = (guide.value * unit, guide.slope * unit**2) if guide else jnp.zeros((2, len(x), len(unit)))
        narrow = jnp.concatenate([weights[None], z, value.T, slope.T], dtype=x.dtype)
        units = less_trend(units, trend, z)
        if layout.rows * layout.devices > layout.total:
            narrow, units = narrow * weights, units * weights
        # The many units and the few other rows stay apart, because joining them costs as much as the product.
        small, mixed = narrow @ narrow.T, (units @ narrow.T).T
        guides = slice(plain, plain + len(unit))
        slopes = jnp.pad(slopes * unit, ((1, 0), (0, 0)))
        return (
            jnp.block([[small[:plain, :plain], mixed[:plain]], [mixed[:plain].T, units @ units.T]]),
            slopes.at[plain:].add(-trend.T @ slopes[:plain]),
            jnp.concatenate([small[:plain, guides], mixed[guides].T]),
            jnp.diag(small)[guides],
            small[0, guides.stop :],
        )

    halves = layout.mean(by_parity(fold), x, guide)
    return Moments._make([*(2 * part for part in halves), jnp.stack([trend, trend])])


def less_trend(units: Array, trend: Array, z: Array) -> Array:
    """For features with a row each."""
    if len(z) > 4:
        return units - trend[0][:, None] - trend[1:].T @ z
    # Written out when short, so that it fuses with the activation.
    return units - sum((slope[:, None] * row for slope, row in zip(trend[1:], z, strict=True)), trend[0][:, None])


def _improved_trend(moments: Moments) -> Array:
    """A Jacobi step towards the units' regression on the plain features. For whitened inputs it is exact."""
    plain = len(moments.trend)
    scale = jnp.maximum(jnp.abs(moments.gram[:plain, :plain]).sum(axis=1), 1)
    return moments.trend + moments.gram[:plain, plain:] / scale[:, None]


def pooled(folds: Moments) -> Moments:
    return jax.tree.map(lambda part: (part[0] + part[1]) / 2, folds)


def solve(moments: Moments, ridge: Array) -> Readout:
    """The minimiser. The constant and linear terms have no ridge, so the mean and covariance move exactly."""
    (weights, guide), plain = _minimiser(moments, ridge), len(moments.trend)
    first = weights[:plain] - moments.trend @ weights[plain:]
    return Readout(first[0], first[1:], weights[plain:], guide)


def losses(fitted: Moments, judged: Moments, ridge: Array) -> Array:
    """Each component's loss on one set of particles, of the minimiser on another."""
    weights, guide = _minimiser(fitted, ridge)
    linear = judged.gram @ weights + 2 * (judged.slopes + guide * judged.cross)
    return jnp.sum(weights * linear, axis=0) + guide * (guide * judged.guide_square + 2 * judged.guide_slope)


def _minimiser(moments: Moments, ridge: Array) -> tuple[Array, Array]:
    plain, squares = len(moments.trend), jnp.diag(moments.gram)
    rounding = _ROUNDINGS * jnp.finfo(squares.dtype).eps * squares[plain:].sum()
    penalty = jnp.where(np.arange(len(squares)) < plain, 0, jnp.maximum(ridge * jnp.maximum(squares, 1), rounding))
    # An input can be constant to rounding, where the cloud has no thickness.
    penalty += jnp.where((np.arange(len(squares)) < plain) & (squares < 1e-2), 1e-6, 0)
    factor = cho_factor(moments.gram + jnp.diag(penalty), lower=True)
    alone, guide_fit = jnp.split(cho_solve(factor, jnp.hstack([-moments.slopes, moments.cross])), 2, axis=1)
    # One weight for the part of the guide that the other features miss.
    gain = -jnp.sum(moments.guide_slope) - jnp.sum(moments.cross * alone)
    missed = jnp.sum(moments.guide_square) * (1 + 1e-5) - jnp.sum(moments.cross * guide_fit) + ridge
    guide = jnp.clip(jnp.nan_to_num(gain / missed), 0, _LARGEST_GUIDE)
    return alone - guide * guide_fit, guide


def held_out_losses(folds: Moments, ridge: Array) -> Array:
    """Each component's loss on each half of the particles, when solved on the other."""
    swapped = jax.tree.map(lambda part: part[::-1], folds)
    # In a loop, because a batch of factorisations can deadlock the threads that CPU devices share.
    return lax.map(lambda pair: losses(pair[0], pair[1], ridge), (folds, swapped))


def first_penalty(stays_gaussian: bool) -> float:
    """A Gaussian's score is linear, so while the cloud is one the units could only add noise."""
    return _UNITS_OFF if stays_gaussian else 0.1


def tuned_penalty(folds: Moments, penalty: Array, pace: Array) -> Array:
    """One move of the cross-validated penalty towards a lower held-out loss."""
    trials = penalty * np.array([0.4, 2.5], penalty.dtype)
    smaller, larger = lax.map(lambda trial: held_out_losses(folds, trial).mean(), trials)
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
    """Finer detail than this allows is mostly noise, and shortens the step. More units share the weight."""
    return 2e-5 * max(1, network.options.width / 64)

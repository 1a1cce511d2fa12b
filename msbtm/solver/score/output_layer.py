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

from msbtm.solver.branching import Branching
from msbtm.solver.layout import Layout, by_parity
from msbtm.solver.score.network import Guide, Model, Readout, ScoreNetwork

_LARGEST_PENALTY = 3.0
_UNITS_OFF = 30.0

_LARGEST_GUIDE = 1.5
# No ridge counts for less than this many roundings of the Gram matrix's trace, which bounds its error.
_ROUNDINGS = 8
_HALVED_FROM = 128


class Moments(NamedTuple):
    """Means over particles, for the features [1, linear terms, units less their trend]."""

    gram: Array  # (features, features)
    slopes: Array  # (features, scores): the features' derivatives
    # Fields have one weight for all their components. The first is the guide, and any others are those of pairs.
    cross: Array  # (features, fields × scores): the features times the fields
    guide_square: Array  # (fields × fields × scores,)
    guide_slope: Array  # (fields × scores,)
    trend: Array  # (plain features, units)

    @classmethod
    def blank_folds(cls, network: ScoreNetwork, dtype: Any) -> "Moments":
        plain, width, scores = 1 + network.linear_terms, network.units, len(network.diffusing)
        size, fields = plain + width, 1 + network.bumps
        systems, scores = ((scores,), 1) if network.geometry.windowed else ((), scores)
        shapes = [
            (size, size),
            (size, scores),
            (size, fields * scores),
            (fields**2 * scores,),
            (fields * scores,),
            (plain, width),
        ]
        return cls(*(jnp.zeros((2, *systems, *shape), dtype) for shape in shapes))


class Prior(NamedTuple):
    """What the solve expects of the units' weights."""

    ridge: Array
    # A score is a gradient, so a unit should add to it mostly along its own direction. That part has its own ridge.
    ties: Array | None  # (units, scores): those directions, of length 1
    tied_ridge: Array

    @classmethod
    def untied(cls, ridge: Array) -> "Prior":
        return cls(ridge, None, ridge)


def fold_moments(
    network: ScoreNetwork, layout: Layout, model: Model, x: Array, guide: Guide | None, before: Moments
) -> Moments:
    """The moments of the even and of the odd particles, stacked. Their average is the whole cloud's.

    `before` are the folds of a like cloud and network, from which the trend is taken.
    """
    unit, trend = network.unit(model), improved_trend(pooled(before))
    plain = len(trend)

    def fold(real: Array, x: Array, guide: Guide | None) -> tuple[Array, ...]:
        weights = real.astype(x.dtype)
        z, units, slopes = network.with_summed_slopes(model, x, weights)
        value, slope = (guide.value * unit, guide.slope * unit**2) if guide else jnp.zeros((2, len(x), len(unit)))
        value, slope = value.T[None].astype(x.dtype), slope.T[None].astype(x.dtype)
        if network.pairs:
            more = (part[:, network.diffusing] * weights for part in network.pairs.fields(model.shape.spread, x))
            value = jnp.concatenate([value, next(more) * unit[:, None]])
            slope = jnp.concatenate([slope, next(more) * unit[:, None] ** 2])
        narrow = jnp.concatenate([weights[None], z, value.reshape(-1, len(x))])
        units = less_trend(units, trend, z)
        if layout.rows * layout.devices > layout.total:
            narrow, units = narrow * weights, units * weights
        # The many units and the few other rows stay apart, because joining them costs as much as the product.
        small, mixed = narrow @ narrow.T, (units @ narrow.T).T
        guides = slice(plain, None)
        slopes = jnp.pad(slopes * unit, ((1, 0), (0, 0)))
        return (
            jnp.block([[small[:plain, :plain], mixed[:plain]], [mixed[:plain].T, gram_of(units)]]),
            slopes.at[plain:].add(-trend.T @ slopes[:plain]),
            jnp.concatenate([small[:plain, guides], mixed[guides].T]),
            jnp.diagonal(small[guides, guides].reshape(2 * value.shape[:2]), axis1=1, axis2=3).ravel(),
            slope.reshape(-1, len(x)) @ weights,
        )

    halves = layout.mean(by_parity(fold), x, guide)
    return Moments._make([*(2 * part for part in halves), jnp.stack([trend, trend])])


def gram_of(rows: Array) -> Array:
    """Of many rows, the quarter above the diagonal is not worth computing again."""
    if len(rows) < _HALVED_FROM:
        return rows @ rows.T
    upper, lower = jnp.split(rows, [len(rows) // 32 * 16])
    corner = lower @ upper.T
    return jnp.block([[gram_of(upper), corner.T], [corner, gram_of(lower)]])


def less_trend(units: Array, trend: Array, z: Array) -> Array:
    """For features with a row each."""
    if len(z) > 4:
        return units - trend[0][:, None] - trend[1:].T @ z
    # Written out when short, so that it fuses with the activation.
    return units - sum((slope[:, None] * row for slope, row in zip(trend[1:], z, strict=True)), trend[0][:, None])


def improved_trend(moments: Moments) -> Array:
    """A Jacobi step towards the units' regression on the plain features. For whitened inputs it is exact."""
    plain = len(moments.trend)
    scale = jnp.maximum(jnp.abs(moments.gram[:plain, :plain]).sum(axis=1), 1)
    return moments.trend + moments.gram[:plain, plain:] / scale[:, None]


def pooled(folds: Moments) -> Moments:
    return jax.tree.map(lambda part: (part[0] + part[1]) / 2, folds)


def solve(moments: Moments, prior: Prior) -> Readout:
    """The minimiser. The constant and linear terms have no ridge, so the mean and covariance move exactly."""
    if moments.gram.ndim > 2:  # A system for each component
        each = lax.map(lambda own: solve(own, prior), moments)
        return Readout(each.constant[:, 0], each.linear[..., 0].T, each.units[..., 0].T, each.guide, each.pairs[0])
    (weights, amounts), plain = _minimiser(moments, prior), len(moments.trend)
    first = weights[:plain] - moments.trend @ weights[plain:]
    return Readout(first[0], first[1:], weights[plain:], amounts[0], amounts[1:])


def losses(fitted: Moments, judged: Moments, prior: Prior) -> Array:
    """Each component's loss on one set of particles, of the minimiser on another."""
    if fitted.gram.ndim > 2:
        return lax.map(lambda own: losses(own[0], own[1], prior), (fitted, judged))[:, 0]
    weights, amounts = _minimiser(fitted, prior)
    cross, squares, slopes = _by_field(judged)
    linear = judged.gram @ weights + 2 * (judged.slopes + amounts @ cross)
    return jnp.sum(weights * linear, axis=0) + amounts @ (amounts @ squares + 2 * slopes)


def _by_field(moments: Moments) -> tuple[Array, Array, Array]:
    size, scores = moments.slopes.shape
    slopes = moments.guide_slope.reshape(-1, scores)
    return moments.cross.reshape(size, -1, scores), moments.guide_square.reshape(len(slopes), -1, scores), slopes


def _minimiser(moments: Moments, prior: Prior) -> tuple[Array, Array]:
    plain, squares, scores = len(moments.trend), jnp.diag(moments.gram), moments.slopes.shape[1]
    rounding = _ROUNDINGS * jnp.finfo(squares.dtype).eps * squares[plain:].sum()
    penalty, tied_penalty = (
        jnp.maximum(ridge * jnp.maximum(squares[plain:], 1), rounding) for ridge in (prior.ridge, prior.tied_ridge)
    )
    # An input can be constant to rounding, where the cloud has no thickness.
    thin = jnp.where(squares[:plain] < 1e-2, 1e-6, 0)
    factor = cho_factor(moments.gram + jnp.diag(jnp.append(thin, penalty)), lower=True)
    both = cho_solve(factor, jnp.hstack([-moments.slopes, moments.cross]))
    if prior.ties is not None:
        # With the free weights eliminated, the tied ones solve a system of their own.
        shrunk = cho_solve(factor, moments.gram[:, plain:])
        left = penalty[:, None] * shrunk[plain:]
        system = (left + left.T) / 2 * (prior.ties @ prior.ties.T) + jnp.diag(tied_penalty)
        pulls = jnp.einsum("uks,us->uk", both[plain:].reshape(len(penalty), -1, scores), prior.ties) * penalty[:, None]
        amounts = cho_solve(cho_factor(system, lower=True), pulls)
        tied = (amounts[:, :, None] * prior.ties[:, None]).reshape(len(penalty), -1)
        both = (both - shrunk @ tied).at[plain:].add(tied)
    both, (cross, products, slopes) = both.reshape(len(both), -1, scores), _by_field(moments)
    alone, imitations = both[:, 0], both[:, 1:]
    # The fields get weights for the parts of them that the features miss.
    gains = -slopes.sum(axis=-1) - jnp.einsum("fks,fs->k", cross, alone)
    missed = products.sum(axis=-1) - jnp.einsum("fks,fls->kl", cross, imitations)
    amounts = _field_weights(
        missed
        + jnp.diag(1e-5 * jnp.diag(products.sum(axis=-1)) + (prior.ridge if prior.ties is None else prior.tied_ridge)),
        gains,
    )
    return alone - amounts @ imitations, amounts


def _field_weights(system: Array, gains: Array) -> Array:
    """The guide's is bounded, and the others are the best given it."""
    free, tied = jnp.zeros((2, 0), gains.dtype)
    if len(gains) > 1:
        free, tied = cho_solve(cho_factor(system[1:, 1:], lower=True), jnp.stack([gains[1:], system[1:, 0]], 1)).T
    guide = (gains[0] - system[0, 1:] @ free) / (system[0, 0] - system[0, 1:] @ tied)
    guide = jnp.clip(jnp.nan_to_num(guide), 0, _LARGEST_GUIDE)
    return jnp.append(guide, free - guide * tied)


def held_out_losses(folds: Moments, prior: Prior, branching: Branching) -> Array:
    """Each component's loss on each half of the particles, when solved on the other."""
    swapped = jax.tree.map(lambda part: part[::-1], folds)
    return branching.each(lambda pair: losses(pair[0], pair[1], prior), (folds, swapped))


def first_penalty(stays_gaussian: bool) -> float:
    """A Gaussian's score is linear, so while the cloud is one the units could only add noise."""
    return _UNITS_OFF if stays_gaussian else 0.1


def tuned_penalty(folds: Moments, prior: Prior, penalty: Array, pace: Array, branching: Branching) -> Array:
    """One move of the cross-validated penalty towards a lower held-out loss."""
    trials = penalty * np.array([0.4, 2.5], penalty.dtype)
    smaller, larger = branching.each(
        lambda trial: held_out_losses(folds, prior._replace(ridge=trial), branching).mean(), trials
    )
    # A smooth choice, so that rounding cannot send two runs different ways.
    move = jnp.nan_to_num((smaller - larger) / (jnp.abs(smaller - larger) + 1e-4 / (1 + penalty)))
    # Too much smoothing is a lasting bias, too little only noise, so the penalty falls faster than it rises.
    moved = penalty * jnp.exp(pace * move * jnp.where(move < 0, 1.0, 0.3))
    # Once the units have found something they stay on, or a weak feature would come and go.
    return jnp.clip(moved, 1e-3, jnp.where(penalty > _LARGEST_PENALTY, _UNITS_OFF, _LARGEST_PENALTY))


def prior_of(network: ScoreNetwork, model: Model, penalty: Array, particles: int) -> Prior:
    ridge, scores = ridge_of(network, penalty, particles), len(network.diffusing)
    geometry = network.geometry
    if scores <= 2 or network.options.depth > 1 or geometry.windowed or geometry.periodic[network.diffusing].all():
        return Prior.untied(ridge)
    ties = network.unit_directions(model)
    ties /= jnp.sqrt(jnp.sum(ties**2, axis=1, keepdims=True) + 1e-30)
    # The more dimensions, the less the flow evens out its particles across a unit's direction.
    return Prior(jnp.maximum(ridge, penalty * min(scores / 32, 1) ** 2), ties, ridge)


def ridge_of(network: ScoreNetwork, penalty: Array, particles: int) -> Array:
    """The ridge to use, given the penalty that cross-validation prefers.

    Cross-validation judges fresh samples, but the flow evens out its own particles, which then need far
    less smoothing.
    """
    ridge = jnp.maximum(penalty * 2 / particles, _smallest_ridge(network, particles))
    return jnp.where(penalty > _LARGEST_PENALTY, 100 * penalty, ridge)


def _smallest_ridge(network: ScoreNetwork, particles: int) -> float:
    """Finer detail than this allows is mostly noise, and shortens the step. More units share the weight.

    In a large cloud its bias must fall with the particles' own error, as far as rounding allows.
    """
    return 2e-5 * max(1, network.width / 64) * float(np.clip((65_536 / particles) ** 0.5, 0.25, 1))

"""The means over the particles that make the score-matching loss a quadratic in the output layer.

Neighbouring units are nearly collinear, so their Gram matrix has eigenvalues far below its rounding error. That error
is kept far below the ridge by taking from each unit, before summing, its linear part: its regression on the affine
features [1, linear terms]. Those have no ridge, so the minimiser is the same. Lengths are in standard deviations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver.hardware import short_product
from msbtm.solver.layout import Layout, keep
from msbtm.solver.score.network import LossTerms, ScoreNetwork, ScoreParameters, Weighting


class Moments(NamedTuple):
    """The means that define the loss as a quadratic in the output layer's weights.

    The *scalar features* are [1, linear terms, units less their linear part], and each component of the score has its
    own weights for them. A *vector feature* has one weight for all components. The first is b/D, and any others belong
    to pairs of bodies. With a window each component has its own system, along a leading axis.
    """

    gram: Array  # (features, features)
    slopes: Array  # (features, scores): the features' derivatives
    cross: Array  # (features, vectors × scores): the features times the vectors
    vector_squares: Array  # (vectors × vectors × scores,)
    vector_slopes: Array  # (vectors × scores,)
    linear_part: Array  # (affine features, units)

    @classmethod
    def blank(cls, network: ScoreNetwork, dtype: Any) -> "Moments":
        """Zeros in the shape of the moments of the two folds, which are the even and the odd particles."""
        affine, vectors, scores = 1 + network.linear_terms, 1 + network.bumps, len(network.diffusing)
        size, (systems, scores) = affine + network.units, ((scores,), 1) if network.space.windowed else ((), scores)
        shapes = (size, size), (size, scores), (size, vectors * scores), (vectors**2 * scores,), (vectors * scores,)
        return cls(*(jnp.zeros((2, *systems, *shape), dtype) for shape in (*shapes, (affine, network.units))))


def fold_moments(
    network: ScoreNetwork,
    layout: Layout,
    theta: ScoreParameters,
    x: Array,
    loss_terms: LossTerms | None,
    before: Moments,
) -> Moments:
    """The moments of the even and of the odd particles, stacked. The earlier ones, `before`, give the linear part."""
    windowed = network.space.windowed
    linear_part = (jax.vmap(_regressed) if windowed else _regressed)(pooled(before))
    sums = _sums_by_component if windowed else _shared_sums
    padded = layout.rows * layout.devices > layout.total

    def fold(real: Array, x: Array, loss_terms: LossTerms | None) -> _Sums:
        if loss_terms is None:
            nothing = jnp.zeros((len(x), len(network.diffusing)), x.dtype)
            loss_terms = LossTerms(nothing, nothing, Weighting(nothing + 1, nothing, nothing))
        found = sums(network, theta, linear_part, real, x, loss_terms, padded)
        if not network.space.sphere:
            return found
        # The loss keeps the square of the output's normal part. That part then comes out as 0, and the components
        # can still be solved for one by one.
        weights = loss_terms.weighting.direction if windowed and loss_terms.weighting else jnp.ones_like(x[:, :1])
        normal = network.normal_slopes(theta, x, keep(real, weights)) * network.scale(theta)
        return found._replace(slopes=found.slopes - (normal.T[..., None] if windowed else normal))

    halves = jax.tree.map(lambda part: 2 * part, layout.mean(layout.by_parity(fold), x, loss_terms))
    return jax.vmap(jax.vmap(_arranged) if windowed else _arranged, (0, None))(halves, linear_part)


class _Sums(NamedTuple):
    """The `Moments`, in the form that is quickest to sum."""

    gram: Array  # Its rows: the affine features, the vectors' components, and the units less their linear part
    slopes: Array  # These still include the units' linear part.
    vector_slopes: Array


def _arranged(sums: _Sums, linear_part: Array) -> Moments:
    affine, scores = len(linear_part), sums.slopes.shape[1]
    vectors = slice(affine, affine + len(sums.vector_slopes))
    scalars = jnp.concatenate([sums.gram[:affine], sums.gram[vectors.stop :]])
    squares = sums.gram[vectors, vectors].reshape(2 * (len(sums.vector_slopes) // scores, scores))
    return Moments(
        jnp.hstack([scalars[:, :affine], scalars[:, vectors.stop :]]),
        jnp.concatenate([sums.slopes[:affine], sums.slopes[affine:] - linear_part.T @ sums.slopes[:affine]]),
        scalars[:, vectors],
        jnp.diagonal(squares, axis1=1, axis2=3).ravel(),
        sums.vector_slopes,
        linear_part,
    )


def pooled(folds: Moments) -> Moments:
    """The moments of all the particles, from those of the two folds."""
    return jax.tree.map(lambda part: (part[0] + part[1]) / 2, folds)


def less_linear_part(units: Array, linear_part: Array, z: Array) -> Array:
    """The units less their regression on the affine features. `units` and `z` have a row for each feature."""
    return units - (linear_part[0][:, None] + short_product(linear_part[1:].T, z))


def _regressed(moments: Moments) -> Array:
    """A Jacobi step towards the units' regression on the affine features. For whitened inputs it is exact."""
    affine = len(moments.linear_part)
    scale = jnp.maximum(jnp.abs(moments.gram[:affine, :affine]).sum(axis=1), 1)
    return moments.linear_part + moments.gram[:affine, affine:] / scale[:, None]


def _shared_sums(
    network: ScoreNetwork,
    theta: ScoreParameters,
    linear_part: Array,
    real: Array,
    x: Array,
    loss_terms: LossTerms,
    padded: bool,
) -> _Sums:
    """A block's sums without a window. One Gram matrix then serves all components, which is far cheaper."""
    scale, weights = network.scale(theta), real.astype(x.dtype)
    z, units, slopes = network.with_summed_slopes(theta, x, weights)
    value, slope = (loss_terms.equilibrium * scale).T[None], (loss_terms.slopes * scale**2).T[None]
    if network.pairs:
        more = (part[:, network.diffusing] * weights for part in network.pairs.fields(theta.shape.spread, x))
        value = jnp.concatenate([value, next(more) * scale[:, None]])
        slope = jnp.concatenate([slope, next(more) * scale[:, None] ** 2])
    narrow, units = (
        jnp.concatenate([weights[None], z, value.reshape(-1, len(x))]),
        less_linear_part(units, linear_part, z),
    )
    if padded:
        narrow, units = narrow * weights, units * weights
    slopes = jnp.pad(slopes * scale, ((1, 0), (0, 0)))
    return _Sums(network.hardware.gram(narrow, units), slopes, slope.reshape(-1, len(x)) @ weights)


def _sums_by_component(
    network: ScoreNetwork,
    theta: ScoreParameters,
    linear_part: Array,
    real: Array,
    x: Array,
    loss_terms: LossTerms,
    padded: bool,
) -> _Sums:
    """A block's sums with a window, which weights each component differently."""
    scale, axes = network.scale(theta), np.eye(x.shape[1], dtype=x.dtype)[network.diffusing]
    value, slope, (window, linear, direction) = keep(real, loss_terms)
    (z, units), push = jax.linearize(lambda x: network.features(theta, x), x)
    full = direction.ndim == 3
    directions = direction.swapaxes(0, 1) @ axes if full else direction.T[:, :, None] * axes[:, None]
    vector_slopes = (linear * value + (0 if full else direction * slope)).sum(axis=0) * scale**2

    def component(window: Array, linear: Array, direction: Array, value: Array, linear_part: Array) -> Any:
        parts = zip((z, units), push(direction), strict=True)
        slopes = jnp.hstack([linear.sum(), *(rows @ linear + change @ real.astype(x.dtype) for rows, change in parts)])
        narrow, rest = jnp.vstack([jnp.ones_like(window), z, value]), less_linear_part(units, linear_part, z)
        return network.hardware.gram(narrow * window, rest * window), slopes

    gram, slopes = jax.vmap(component)(window.T, linear.T, directions, (value * scale).T, linear_part)
    return _Sums(gram, (slopes * scale[:, None])[..., None], vector_slopes[:, None])

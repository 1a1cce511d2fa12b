"""The output layer's moments for a windowed flow. Each component has its own window, and so its own system."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver.layout import Layout, by_parity, keep
from msbtm.solver.score.network import Guide, Model, ScoreNetwork, Weighting
from msbtm.solver.score.output_layer import Moments, gram_of, improved_trend, less_trend, pooled


def fold_moments(
    network: ScoreNetwork, layout: Layout, model: Model, x: Array, guide: Guide | None, before: Moments
) -> Moments:
    """As `output_layer.fold_moments`, with an axis of components after that of the folds."""
    unit, trends = network.unit(model), jax.vmap(improved_trend)(pooled(before))
    axes = np.eye(x.shape[1], dtype=x.dtype)[network.diffusing]
    if guide is None:
        nothing = jnp.zeros((len(x), len(unit)), x.dtype)
        guide = Guide(nothing, nothing, Weighting(nothing + 1, nothing, nothing))

    def fold(real: Array, x: Array, guide: Guide) -> tuple[Array, ...]:
        value, slope, (window, pull, direction) = keep(real, guide)
        (z, units), push = jax.linearize(lambda x: network.features(model, x), x)
        full = direction.ndim == 3
        headings = direction.swapaxes(0, 1) @ axes if full else direction.T[:, :, None] * axes[:, None]
        guide_slopes = pull * value + (0 if full else direction * slope)

        def component(window: Array, pull: Array, heading: Array, value: Array, trend: Array) -> tuple[Array, ...]:
            plain_slopes, unit_slopes = (real.astype(x.dtype) @ part for part in push(heading))
            features = jnp.vstack([jnp.ones_like(window), z.T, less_trend(units.T, trend, z.T)])
            slopes = jnp.concatenate([jnp.zeros(1, x.dtype), plain_slopes, unit_slopes - plain_slopes @ trend[1:]])
            windowed, value = features * window, value * window
            return gram_of(windowed), features @ pull + slopes, windowed @ value, value @ value

        gram, slopes, cross, square = jax.vmap(component)(window.T, pull.T, headings, (value * unit).T, trends)
        slopes, guide_slopes = slopes * unit[:, None], guide_slopes.sum(axis=0) * unit**2
        return gram, slopes[..., None], cross[..., None], square[:, None], guide_slopes[:, None]

    halves = layout.mean(by_parity(fold), x, guide)
    return Moments._make([*(2 * part for part in halves), jnp.stack([trends, trends])])

"""Fit the score to the start: to its own score where the density is known, else by score matching."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.model.terms import Term
from msbtm.solver.layout import keep
from msbtm.solver.score import output_layer
from msbtm.solver.score.network import Model
from msbtm.solver.score.training import Fit, Learner

_TRAINED_RATE = 1e-2
# Score matching has no error to stop at, and left to run it fits the sample's noise.
_MATCHING_UPDATES = 1000
# Units that were placed by the drift have more to lose than to gain.
_AIMED_UPDATES = 8


def update_limit(learner: Learner, log_density: Term | None) -> int:
    limit = learner.options.first_fit_updates
    if log_density:
        return limit
    return min(limit, _MATCHING_UPDATES if learner.network.geometry.dim <= 2 or not learner.solved else _AIMED_UPDATES)


def improve(learner: Learner, log_density: Term | None, fit: Fit, x: Array, stop: Array) -> tuple[Fit, Array]:
    """Update until the relative loss meets its tolerance, or `fit.updates` is `stop`. Returns that loss too.

    `x` is a sample that fills one block of one device.
    """
    network, real = learner.network, learner.layout.real()
    fit = learner.measured(learner.reshaped(fit, x), x, None)
    unit = network.unit(fit.model)
    target = None
    if log_density is not None:
        target = keep(real, jax.vmap(jax.grad(log_density))(x)[:, network.diffusing] * unit)

    def with_best_readout(fit: Fit) -> Model:
        moments = output_layer.pooled(fit.folds)
        if target is not None:
            # Integrating by parts, the features' mean slope is minus their mean product with the score.
            z, units = (part.T for part in network.features(fit.model, x))
            features = jnp.vstack([jnp.ones_like(x.T[:1]), z, output_layer.less_trend(units, moments.trend, z)])
            moments = moments._replace(slopes=-features @ target / learner.layout.total)
            moments = moments._replace(cross=0 * moments.cross, guide_slope=0 * moments.guide_slope)
        return fit.model._replace(readout=output_layer.solve(moments, learner.prior(fit)))

    def loss(weights: dict[str, Any], model: Model) -> Array:
        model = model._replace(**weights)
        if target is None:
            return keep(real, network.matching_losses(model, x, None)).sum() / learner.layout.total
        misfit = keep(real, network.score(model, x) * unit - target)
        # A uniform start has no score, so there the loss cannot be a relative one.
        return jnp.sum(misfit**2) / jnp.maximum(jnp.sum(target**2), 1e-2 * learner.layout.total)

    def once(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit = learner.measured(learner.reshaped(carry[0], x) if network.geometry.clusters else carry[0], x, None)
        value, gradient = jax.value_and_grad(loss)(fit.weights, with_best_readout(fit) if learner.solved else fit.model)
        value = jnp.full_like(value, jnp.inf) if target is None else value
        rate = learner.options.learning_rate if learner.solved else _TRAINED_RATE
        moved = learner.update(fit, gradient, rate / (1 + fit.updates.astype(x.dtype) / 1000))
        return jax.tree.map(lambda old, new: jnp.where(value <= tolerance, old, new), fit, moved), value

    tolerance = learner.options.first_fit_tolerance
    carry = (fit, jnp.full((), jnp.inf, x.dtype))
    fit, value = lax.while_loop(lambda carry: (carry[1] > tolerance) & (carry[0].updates < stop), once, carry)
    return fit._replace(model=fit.model._replace(**fit.weights)), value

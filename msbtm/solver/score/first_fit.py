"""Fit the score to the start: to its own score where the density is known, else by score matching."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.model.terms import Function
from msbtm.solver import policy
from msbtm.solver.layout import keep
from msbtm.solver.score import output_layer
from msbtm.solver.score.moments import less_linear_part, pooled
from msbtm.solver.score.network import ScoreParameters
from msbtm.solver.score.solved import SolvedScore
from msbtm.solver.score.training import Score, ScoreFit


def improve(score: Score, log_density: Function | None, fit: ScoreFit, x: Array, stop: Array) -> tuple[ScoreFit, Array]:
    """Train until the relative loss meets its tolerance or `fit.updates` reaches `stop`, and return the fit and loss.

    `x` is a sample of the start that fills one block of one device.
    """
    network, real = score.network, score.layout.real()
    solved = score if isinstance(score, SolvedScore) else None
    fit = score.apply_trained(score.whiten(fit, x), x)
    scale = network.scale(fit.theta)
    target = None
    if log_density is not None:
        target = keep(real, jax.vmap(jax.grad(log_density))(x)[:, network.diffusing] * scale)

    def with_best_readout(fit: ScoreFit, score: SolvedScore) -> ScoreParameters:
        moments = pooled(fit.folds)
        if target is not None:
            # Integrating by parts, the features' mean slope is minus their mean product with the score.
            z, units = network.features(fit.theta, x)
            features = jnp.ones_like(x.T[:1]), z, less_linear_part(units, moments.linear_part, z)
            moments = moments._replace(slopes=-jnp.vstack([rows @ target for rows in features]) / score.layout.total)
            moments = moments._replace(cross=0 * moments.cross, vector_slopes=0 * moments.vector_slopes)
        return fit.theta._replace(readout=output_layer.solve(moments, score.prior(fit)))

    def loss(weights: dict[str, Any], theta: ScoreParameters) -> Array:
        theta = theta._replace(**weights)
        if target is None:
            return keep(real, network.matching_losses(theta, x, None)).sum() / score.layout.total
        misfit = keep(real, network.with_slopes(theta, x, None)[0] * scale - target)
        return jnp.sum(misfit**2) / jnp.maximum(jnp.sum(target**2), policy.UNIFORM_SCORE * score.layout.total)

    def once(carry: tuple[ScoreFit, Array]) -> tuple[ScoreFit, Array]:
        fit = score.apply_trained(score.whiten(carry[0], x) if network.geometry.clusters else carry[0], x)
        value, gradient = jax.value_and_grad(loss)(fit.trained, with_best_readout(fit, solved) if solved else fit.theta)
        value = jnp.full_like(value, jnp.inf) if target is None else value
        rate = float(score.options.learning_rate) if solved else policy.FIRST_FIT_RATE
        moved = score.update(fit, gradient, rate / (1 + fit.updates.astype(x.dtype) / policy.FIRST_FIT_DECAY))
        return jax.tree.map(lambda old, new: jnp.where(value <= tolerance, old, new), fit, moved), value

    tolerance = score.options.first_fit_tolerance
    carry = (fit, jnp.full((), jnp.inf, x.dtype))
    fit, value = lax.while_loop(lambda carry: (carry[1] > tolerance) & (carry[0].updates < stop), once, carry)
    return fit._replace(theta=fit.theta._replace(**fit.trained)), value

"""How far the score can be trusted: the error that it leaves in the particles, beside the one that noise would.

By Stein's identity, mean(ψs + ∇ψ) is zero for any test function ψ if s is the cloud's score. The fit makes it so for
the features. For any other ψ, it is structure that the cloud has and that the flow fails to diffuse. Noise would
diffuse it, and leave in its place the sampling error of that part of ψ which the features miss.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver import policy
from msbtm.solver.layout import column_sums, keep
from msbtm.solver.score.network import ScoreNetwork
from msbtm.solver.score.projection import regression
from msbtm.solver.score.training import Fit, Score


def misfit(score: Score, fit: Fit, x: Array, scores: Array, key: Array) -> Array:
    """The squares of those two errors, as shares of the sampling variance, for test functions of each steepness."""
    network, layout, theta = score.network, score.layout, fit.theta._replace(shape=fit.shape)
    geometry, lines, units = network.geometry, policy.TRIAL_LINES, len(policy.TRIAL_STEEPNESS)
    directions, kernel, bias = _trial_units(score, fit, x, key)
    # Each identity is tested along its unit's own direction.
    along = (geometry.space.membership.T @ fit.shape.whitening @ directions)[network.diffusing].T * network.scale(
        theta
    ) ** 2
    line_of = np.arange(lines * units) % lines

    def trials(x: Array) -> Array:
        return jnp.tanh(geometry.whiten(fit.shape, x) @ kernel + bias)

    weights = regression(network, layout, fit.theta, score.ridge(fit), trials, x)[0]
    # Nearly each unit's mean. Left in, it would add only noise that the constant feature has removed.
    middle = jnp.tanh(bias / jnp.sqrt(1 + jnp.sum(kernel**2, axis=0)))

    def sums(real: Array, x: Array, scores: Array, indices: Array) -> Any:
        factor, windows = _in_window(network, fit, x, scores)
        tangents = (windows @ np.eye(x.shape[1], dtype=x.dtype)[network.diffusing])[:, geometry.space.owner]
        rises = fit.shape.whitening @ kernel * (geometry.space.membership[:, network.diffusing] @ along.T)[:, line_of]
        values = trials(x)
        whole = (values - middle) * (factor @ along.T)[:, line_of]
        whole += (1 - values**2) * (tangents * geometry.space.tangents(x) @ rises)
        # The features' slopes along every line would be costly, so each particle samples one.
        own = jnp.asarray(indices + indices // lines) % lines
        move = (windows * along[own]) @ np.eye(x.shape[1], dtype=x.dtype)[network.diffusing]
        missed, slopes = jax.jvp(lambda x: trials(x) - network.feature_rows(fit.theta, x).T @ weights, (x,), (move,))
        missed = (missed * jnp.sum(factor * along[own], axis=1, keepdims=True) + slopes) * (own[:, None] == line_of)
        return tuple(column_sums(keep(real, part)) for part in (whole, whole**2, lines * missed**2))

    residual, variance, missed = layout.mean(sums, x, scores, layout.indices())
    variance += 1e-20
    squares = jnp.stack([layout.total * residual**2, missed]) / variance
    return squares.reshape(2, units, lines).mean(axis=2)


def _trial_units(score: Score, fit: Fit, x: Array, key: Array) -> tuple[Array, Array, Array]:
    """Lines in the whitened inputs, as columns, and the weights of steep units along them that bend at particles.

    Half of the lines join two particles. The others are the network's own, which follow the equation.
    """
    lines, units, (of_particles, of_units) = policy.TRIAL_LINES, len(policy.TRIAL_STEEPNESS), jax.random.split(key)
    chosen = jax.random.randint(of_particles, ((units + 2) * lines,), 0, score.layout.total)
    z = score.network.geometry.whiten(fit.shape, score.layout.gathered(chosen, x)).T
    own = jax.random.choice(of_units, fit.theta.hidden["layer_0"]["kernel"], (lines,), axis=1)
    chords = z[:, :lines] - z[:, lines : 2 * lines]
    directions = jnp.where(np.arange(lines) % 2, chords, own)
    directions /= jnp.linalg.norm(directions, axis=0) + 1e-30
    kernel = jnp.hstack([steepness * directions for steepness in policy.TRIAL_STEEPNESS])
    return directions, kernel, -jnp.sum(kernel * z[:, 2 * lines :], axis=0)


def _in_window(network: ScoreNetwork, fit: Fit, x: Array, scores: Array) -> tuple[Array, Array]:
    """The factors of a test function and of its slopes. Between bounds it is multiplied by the window."""
    space = network.space
    window, slopes = jax.jvp(
        lambda x: space.window(fit.shape.spread, x)[0] / space.warp.slopes(x), (x,), (jnp.ones_like(x),)
    )
    return scores * window[:, network.diffusing] + slopes[:, network.diffusing], window[:, network.diffusing]

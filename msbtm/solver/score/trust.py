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
from jax.scipy.linalg import cho_factor, cho_solve

from msbtm.solver import policy
from msbtm.solver.layout import Batch
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import ScoreNetwork, ScoreParameters
from msbtm.solver.score.training import Fit, Score


def misfit(score: Score, fit: Fit, x: Array, scores: Array, key: Array) -> Array:
    """The squares of those two errors, as shares of the sampling variance, for test functions of each steepness."""
    network, layout, space, hardware = score.network, score.layout, score.network.space, score.network.hardware
    geometry, lines, units = network.geometry, policy.TRIAL_LINES, len(policy.TRIAL_STEEPNESS)
    directions, kernel, bias = _trial_units(score, fit, x, key)
    line_of, diffuses = np.arange(lines * units) % lines, np.isin(np.arange(space.dim), network.diffusing)
    # Each identity is tested along its unit's own direction in space, as far as that diffuses.
    along = (fit.shape.whitening @ directions).T @ space.membership.astype(x.dtype) * fit.shape.spread**2 * diffuses
    rises = kernel.T @ fit.shape.whitening.T * along[line_of][:, space.owner]
    # Nearly each unit's mean. Left in, it would add only noise that the constant feature has removed.
    middle = jnp.tanh(bias / jnp.sqrt(1 + jnp.sum(kernel**2, axis=0)))

    def trials(x: Array) -> Array:
        return hardware.tanh(hardware.to_table(kernel.T, geometry.whiten(fit.shape, x).T) + bias[:, None])

    def summed_where(real: Array, table: Array) -> Array:
        return hardware.over_particles(jnp.where(real, table, 0), jnp.ones((len(real), 1), table.dtype))[:, 0]

    def identities(x: Array, scores: Array) -> tuple[Array, Array, Array]:
        """With a row for each unit: each particle's term in its identity, and the s in that. Then the window."""
        factor, window = in_window(network, fit.shape, x, scores)
        values, factors = trials(x), along[line_of][:, network.diffusing] @ factor.T
        slopes = (1 - values**2) * (rises @ (window[:, space.owner] * space.tangents(x)).T)
        return (values - middle[:, None]) * factors + slopes, factors, window

    def variances(real: Array, x: Array, scores: Array, indices: Array) -> Any:
        whole, factors, window = identities(x, scores)
        # The features' slopes along every line would be costly, so each particle samples one.
        own = (indices + indices // lines) % lines
        missed, slopes = jax.jvp(
            lambda x: trials(x) - weights @ network.feature_rows(fit.theta, x), (x,), (window * along[own],)
        )
        missed = (missed * factors + slopes) * (own == line_of[:, None])
        return tuple(summed_where(real, part**2) for part in (whole, lines**0.5 * missed, factors))

    # The residual is of the size of the whole cloud's sampling error. For its yardsticks a sample is enough.
    residual = layout.mean(lambda real, *block: summed_where(real, identities(*block)[0]), x, scores)
    batch = layout.batch(policy.SMALL_CLOUD, 0, score.consecutive)
    weights = _regression(network, batch, fit.theta, score.ridge(fit), trials, batch.take(x))
    variance, missed, fisher = batch.mean(variances, *batch.take((x, scores)), batch.indices)
    # Lines count alike, whatever their scale. A unit that bends among a few stray particles counts for little.
    squares = jnp.stack([layout.total * residual**2, missed, variance]) / (fisher + variance + 1e-30)
    squares = squares.reshape(3, units, lines).sum(axis=2)
    return squares[:2] / squares[2]


def _regression(
    network: ScoreNetwork, batch: Batch, theta: ScoreParameters, ridge: Any, targets: Any, x: Array
) -> Array:
    """Of the rows of `targets(x)` on the features, as a row of weights for each. `ridge` is that of the units."""

    def sums(real: Array, x: Array) -> tuple[Array, Array]:
        features = network.feature_rows(theta, x) * real
        return network.hardware.gram(features[:0], features), features @ targets(x).T

    gram, products = batch.mean(sums, x)
    is_unit, rounding = np.arange(len(gram)) > network.space.inputs, jnp.finfo(gram.dtype).eps * gram.trace()
    ridges = jnp.where(is_unit, ridge, 1 / batch.size) + policy.RIDGE_ROUNDINGS * rounding
    return network.hardware.transposed(cho_solve(cho_factor(gram + jnp.diag(ridges), lower=True), products))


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


def in_window(network: ScoreNetwork, shape: CloudShape, x: Array, scores: Array) -> tuple[Array, Array]:
    """In Stein's identity, the factors of a test function and of its slopes. Between bounds it takes on the window."""
    space = network.space
    if not space.windowed:
        return scores, jnp.ones_like(x)

    def weight(x: Array) -> Array:
        # Where D fades, so does the harm that a misfit can do. There the window has D's shape.
        return space.window(shape.spread, x)[0] ** np.where(space.fades, 2, 1).astype(x.dtype) / space.warp.slopes(x)

    window, slopes = jax.jvp(weight, (x,), (jnp.ones_like(x),))
    return scores * window[:, network.diffusing] + slopes[:, network.diffusing], window

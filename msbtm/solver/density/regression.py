"""Fit the model of the log-density to the values that a frame's particles carry, to have it between them too.

The flow stirs the errors of those values into ripples finer than the score, which the equation would diffuse away. So
the same least-squares problem also fits the model's gradient to the score, which decides the finest detail.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from msbtm.model.terms import Args
from msbtm.model.user_code import full_precision
from msbtm.solver import policy
from msbtm.solver.density.audit import Sample
from msbtm.solver.density.fitting import DensityFitter
from msbtm.solver.density.model import Features, FittedDensity, with_constant
from msbtm.solver.density.potential import probes
from msbtm.solver.layout import keep


class Regression(NamedTuple):
    """A density, and the region in which the particles give evidence for it."""

    density: FittedDensity
    root: Array  # Cholesky's factor of the least-squares problem's matrix
    box: Array  # The least and the largest of each coordinate among the particles
    error: Any = None  # The estimated mean error of the log-density
    # The particles' log-density lies between the first two, and their leverage is at most the last.
    lowest: Any = None
    highest: Any = None  # Among those whose leverage is at most the usual one
    usual_leverage: Any = None
    most_leverage: Any = None

    def at(self, features: Features, x: Array) -> tuple[Array, Array]:
        """The log-density on a block of points, and whether each is trusted."""
        with full_precision():
            values, leverage = self._with_leverage(features, x)
        # A few particles in a filament have a high density, but not over all the width that the model gives it.
        is_spike = (leverage > self.usual_leverage) & (values + jnp.log(leverage / self.usual_leverage) > self.highest)
        return values, (values >= self.lowest) & (leverage <= self.most_leverage) & ~(is_spike & (x.shape[1] > 1))

    def _with_leverage(self, features: Features, x: Array) -> tuple[Array, Array]:
        """Leverage is the variance that noise in the particles' values would give the fit. It grows far from them."""
        # A bound lies at infinity for the model. So between it and the nearest particles, the density is theirs.
        bounds, basis = features.space.bounds, self.density.basis
        x = x.clip(
            jnp.where(np.isfinite(bounds.low), self.box[0], -np.inf),
            jnp.where(np.isfinite(bounds.high), self.box[1], np.inf),
        )
        table = with_constant(features.table(basis, features.standard(basis, x)))
        return self.density.log_at(features, x), jnp.sum(solve_triangular(self.root, table, lower=True) ** 2, axis=0)


def regressed(
    fitter: DensityFitter,
    diffusing: np.ndarray,
    sample: Sample,
    hints: Array,
    args: Args | None,
    error: Array,
    trust: tuple[Array, Array],
) -> Regression:
    """For a sample whose log-density has the mean `error`. `hints` and `args` are for `Features.laid_out`.

    `trust` holds the weight of each particle's value, from 0 to 1, and that of the score.
    """
    features, layout = fitter.features, fitter.layout
    x, values, scores = map(fitter.padded, sample)
    basis = features.laid_out(layout, x, hints, args)
    # Each point compares the gradient along one direction, which costs as much as one more table.
    smoothing = jnp.minimum(error / policy.RIPPLED_ERROR, 1) * trust[1]
    width = smoothing * policy.WIDEST_RIPPLE / len(diffusing) ** 0.5
    moves = probes(*scores.shape) * width / jnp.sqrt(jnp.mean(scores**2, axis=0) + 1 / x[:, diffusing].var(axis=0))

    def sums(real: Array, x: Array, values: Array, rises: Array, moves: Array, weights: Array) -> tuple[Array, Array]:
        def of_points(x: Array) -> tuple[Array, Array]:
            return with_constant(features.table(basis, features.standard(basis, x))), features.log_jacobian(basis, x)

        (table, known), (slopes, known_rises) = jax.jvp(
            of_points, (x,), (jnp.zeros_like(x).at[:, diffusing].set(moves),)
        )
        rows = jnp.hstack([table * keep(real, weights), slopes * real])
        return rows @ rows.T, rows @ jnp.concatenate(keep(real, (weights * (values - known), rises - known_rises)))

    system, right_side = layout.mean(sums, x, values, jnp.sum(scores * moves, axis=1), moves, fitter.padded(trust[0]))
    root = jnp.linalg.cholesky(system + jnp.diag(policy.REGRESSION_RIDGE * system.diagonal() + 1e-12))
    weights = cho_solve((root, True), right_side)
    found = Regression(FittedDensity(basis, weights[1:], weights[0]), root, jnp.stack([x.min(axis=0), x.max(axis=0)]))
    fitted, leverage = fitter.in_blocks(lambda x: found._with_leverage(features, x), sample.position)
    misfits, outliers = fitted - sample.log_density, int(policy.UNTRUSTED_SHARE * layout.total)
    # The particles' own density gives the fit's mass by importance sampling.
    log_mass = jnp.log(jnp.exp(misfits.clip(max=1)).mean())
    fitted -= log_mass
    # Left out of the fit, a particle would have this many times its misfit.
    inflation = 1 / jnp.maximum(1 - leverage / layout.total, policy.USUAL_LEVERAGE)
    misfit, usual = jnp.mean(jnp.abs(misfits) * inflation), jnp.quantile(leverage, 1 - policy.USUAL_LEVERAGE)
    # Up to the plane, the misfit of a fit that smooths is ripples that it has left out. Beyond, it may be the model's.
    left = jnp.maximum(error - smoothing * misfit * (x.shape[1] <= 2), policy.LEAST_ERROR_LEFT * error)
    return found._replace(
        density=found.density._replace(constant=weights[0] - log_mass),
        error=jnp.maximum(left, jnp.sqrt(jnp.maximum(misfit**2 - error**2, 0))),
        lowest=jnp.sort(fitted)[outliers] - 0.5,
        highest=jnp.max(fitted, where=leverage <= usual, initial=-np.inf),
        usual_leverage=usual,
        most_leverage=jnp.max(leverage * inflation),
    )

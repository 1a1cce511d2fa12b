"""The density as the terms feel it: a smooth function, regressed on the values that the particles carry.

A particle knows ρ only where it is. The flow's divergence also needs the slope of ρ, and the SDE needs ρ anywhere.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from msbtm.solver import policy
from msbtm.solver.density.model import Basis, Features, with_constant
from msbtm.solver.layout import Layout, keep


class LocalFit(NamedTuple):
    """The logarithm of ρ over the mass, around one time."""

    basis: Basis
    weights: Array  # A row for the constant and each feature. The columns give the value, and its change over `span`.
    time: Array
    span: Array  # The length of the step that ended then
    highest: Array  # The largest value that a particle carries
    misfit: Array  # The mean difference from the carried densities, over their mean


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Felt:
    """A `LocalFit` as `Args.density`."""

    features: Features = field(metadata={"static": True})
    fit: LocalFit

    def __call__(self, t: Array, point: Array) -> Array:
        return jnp.exp(self.log_at(t, point[None])[0])

    def log_at(self, t: Array, x: Array) -> Array:
        """On a block. Far from the particles a fit may rise again, so it is capped."""
        fit, (table, log_jacobian) = self.fit, _table(self.features, self.fit.basis, x)
        steps = jnp.clip((t - fit.time) / fit.span, -policy.MOST_EXTRAPOLATION, policy.MOST_EXTRAPOLATION)
        return jnp.minimum((fit.weights[:, 0] + steps * fit.weights[:, 1]) @ table + log_jacobian, fit.highest + 1)


def fitted(
    features: Features, layout: Layout, x: Array, log_density: Array, t: Array, before: LocalFit | None = None
) -> LocalFit:
    """The fit to a cloud at the time t. Given the fit `before` the last step, it also follows the change in time."""
    few = np.random.default_rng(0).choice(layout.total, min(layout.total, policy.FELT_BASIS_POINTS), replace=False)
    sample = lax.stop_gradient(layout.gathered(few, x))
    basis = features.laid_out(Layout.single(len(few), layout.hardware), sample, x[:0].T, None)

    def known(x: Array, values: Array) -> Array:
        """A start of unknown density counts as Gaussian until its audit."""
        u = features.standard(basis, x)
        gaussian = features.log_jacobian(basis, x) - jnp.sum(u**2 + float(np.log(2 * np.pi)), axis=1) / 2
        return jnp.where(jnp.isnan(values), gaussian, values)

    values = layout.map(known, x, log_density)
    highest = layout.over_devices(lax.pmax, lax.stop_gradient(values).max(where=layout.real(), initial=-jnp.inf))
    span = jnp.ones_like(t) if before is None else jnp.where(t > before.time, t - before.time, before.span)

    def change(x: Array, values: Array) -> Array:
        """Over the last step that had any length."""
        if before is None:
            return jnp.zeros_like(values)
        earlier = Felt(features, before)
        return jnp.where(t > before.time, values, earlier.log_at(t, x)) - earlier.log_at(t - span, x)

    def with_weights(real: Array, x: Array, values: Array) -> tuple[Array, ...]:
        # The terms feel ρ and not its logarithm, which at a front has a pole.
        weights = keep(real, jnp.exp((values - highest) * policy.FELT_POWER))
        table, log_jacobian = _table(features, basis, x)
        return table * weights, keep(real, jnp.column_stack([values - log_jacobian, change(x, values)])), weights

    def sums(*block: Array) -> tuple[Array, Array]:
        rows, targets, weights = with_weights(*block)
        return rows @ rows.T, rows @ (targets * weights[:, None])

    gram, right_side = layout.mean(sums, x, values)
    # Rounding moves every eigenvalue by a share of the largest, which the sums of the correlations bound.
    sizes = jnp.sqrt(gram.diagonal() + 1e-20)
    largest = lax.stop_gradient(jnp.max(jnp.abs(gram) @ (1 / sizes) / sizes))
    ridges = policy.FELT_RIDGE * jnp.finfo(x.dtype).eps * largest * sizes**2
    weights = cho_solve(cho_factor(gram + jnp.diag(ridges), lower=True), right_side)
    fit = LocalFit(basis, weights, t, span, highest, jnp.zeros_like(t))

    def gaps(x: Array, values: Array) -> Array:
        own, carried = (jnp.exp(each - highest) for each in (Felt(features, fit).log_at(t, x), values))
        return jnp.column_stack([jnp.abs(own - carried), carried])

    gap, size = layout.average(gaps, x, values)
    return fit._replace(misfit=gap / size)


def _table(features: Features, basis: Basis, x: Array) -> tuple[Array, Any]:
    return with_constant(features.table(basis, features.standard(basis, x))), features.log_jacobian(basis, x)

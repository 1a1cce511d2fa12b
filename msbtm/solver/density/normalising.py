"""The total mass of a fitted density, and the masses of its separate peaks, by noise-contrastive estimation.

The sample is mixed with draws from a *reference*, a Gaussian mixture whose density q is known. If ρ is the sample's
density, a point's odds of being one of its n points, and not one of the m draws, are nρ/mq. So a logistic regression
finds what is unknown of ρ. A poor reference adds noise to the result, and no bias.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy.special import ndtri

from msbtm.model import sobol
from msbtm.solver import policy
from msbtm.solver.matrices import inverse_root, solve_positive
from msbtm.solver.score import clusters


class Reference(NamedTuple):
    """Clusters with one covariance, and a Gaussian as wide as the whole cloud, which covers what they miss."""

    mean: Array
    whitening: Array  # The other fields are in the coordinates (u − mean) @ whitening.
    masses: Array
    centres: Array
    within: Array  # The whitening of the clusters' common covariance, which multiplies from the left

    @classmethod
    def covering(cls, u: Array) -> "Reference":
        """Fitted to the points u by the same expectation-maximisation as the score's clusters."""
        (count, dim), mean = u.shape, u.mean(axis=0)
        identity = np.eye(dim, dtype=u.dtype)
        whitening = inverse_root((u - mean).T @ (u - mean) / count + policy.CLUSTER_BLUR * identity).T
        z = (u - mean) @ whitening

        def moments_of(division: tuple[Array, Array]) -> tuple[Array, Array]:
            shares = jax.nn.softmax(division[0].T @ z.T + division[1][:, None], axis=0)
            return shares.mean(axis=1), shares @ z / count

        seeds = z[: policy.CLUSTERS]
        first = moments_of(
            (policy.CLUSTER_SHARPNESS * seeds.T, -policy.CLUSTER_SHARPNESS / 2 * jnp.sum(seeds**2, axis=1))
        )
        masses, moments = lax.fori_loop(
            0, policy.CLUSTER_ROUNDS, lambda _, now: moments_of(clusters.refitted(now[0], now[1], count)), first
        )
        centres = moments / (masses[:, None] + 1 / count)
        within = inverse_root((1 + policy.CLUSTER_BLUR) * identity - centres.T @ moments)
        return cls(mean, whitening, masses, centres, within)

    def log_density(self, u: Array) -> Array:
        dim = u.shape[1]
        widening = policy.reference_widening(dim)
        z, inverse = (u - self.mean) @ self.whitening / widening, self.within
        own, centres = inverse @ z.T, self.centres / widening @ inverse.T
        logits = centres @ own + (jnp.log(self.masses) - jnp.sum(centres**2, axis=1) / 2)[:, None]
        of_clusters = jax.nn.logsumexp(logits, axis=0) - jnp.sum(own**2, axis=0) / 2 + jnp.log(inverse.diagonal()).sum()
        share = policy.REFERENCE_TAIL
        mixed = jnp.logaddexp(math.log(1 - share) + of_clusters, math.log(share) - jnp.sum(z**2, axis=1) / 2)
        return mixed + jnp.log(self.whitening.diagonal() / (widening * (2 * np.pi) ** 0.5)).sum()

    def features(self, z: Array) -> Array:
        """The clusters' log-density less a quadratic, and its slopes in their parameters, at the columns of z.

        A weighted sum of these rows can move and reweigh the clusters, so it follows separate peaks in any dimension.
        """
        own, centres = self.within @ self.whitening.T @ (z - self.mean[:, None]), self.centres @ self.within.T
        logits = centres @ own + (jnp.log(self.masses + 1e-9) - jnp.sum(centres**2, axis=1) / 2)[:, None]
        total = jax.nn.logsumexp(logits, axis=0)
        slopes = jnp.exp(logits - total)[:, None] * jnp.pad(own, ((1, 0), (0, 0)), constant_values=1)
        return jnp.vstack([total, slopes.reshape(-1, len(total))])

    def draws(self, count: int) -> Array:
        """So many evenly spread points."""
        dim, dtype, widening = len(self.mean), self.mean.dtype, policy.reference_widening(len(self.mean))
        noise = (widening * ndtri((sobol.digits(dim, 0, 0, count) + 0.5) / 2**sobol.BITS)).astype(dtype)
        places = ((np.arange(count) + 0.5) / (count * (1 - policy.REFERENCE_TAIL))).astype(dtype)
        ends = np.tri(len(self.masses), dtype=dtype) @ self.masses
        is_member = jnp.sum(places >= ends[:-1, None], axis=0) == np.arange(len(ends))[:, None]
        clustered = self.centres.T @ is_member.astype(dtype) + solve_triangular(self.within, noise.T, lower=True)
        return self.mean + solve_triangular(self.whitening.T, jnp.where(places < 1, clustered, noise.T), lower=True).T


class _Newton(NamedTuple):
    """Where the logistic regression stands."""

    c: Array
    loss: Array
    step: Array  # The next to try
    size: Array  # Its square, in standard errors
    error: Array  # Of c₀
    turns: Any


def logistic_regression(design: Array, offsets: Array, signs: Array, prior: Array) -> tuple[Array, Array]:
    """The c for which offsets + c @ design are the log-odds of a point being the sample's, and the error of c₀.

    `signs` are 1 for the sample, −1 for the reference and 0 for points that do not count. `prior` has the curvature of
    a Gaussian prior for each part of c.
    """
    is_sample, counted = (signs > 0).astype(offsets.dtype), jnp.abs(signs)

    def newton(now: _Newton) -> _Newton:
        """Try the step. Peaks that are far apart make Newton's method overshoot, and then the step is shortened."""
        c = now.c + now.step
        odds = offsets + c @ design
        decay = jnp.exp(-jnp.abs(odds))
        loss = (jnp.maximum(-signs * odds, 0) + jnp.log(1 + decay)) @ counted + c**2 @ prior / 2
        chances = counted * jnp.where(odds > 0, 1, decay) / (1 + decay)
        # Points whose odds are far off have no curvature. A little keeps the matrix positive despite rounding.
        hessian = design * (chances * (1 - chances) + counted * policy.LEAST_CURVATURE) @ design.T
        hessian += jnp.diag(prior + policy.LEAST_CURVATURE * hessian.diagonal())
        step = solve_positive(hessian, design @ (is_sample - chances) - prior * c)
        # The sandwich estimate of the error: the sampling noise of the gradient, over the curvature
        kinds = jnp.stack([is_sample, counted - is_sample])
        variance = chances @ chances - jnp.sum((kinds @ chances) ** 2 / kinds.sum(axis=1))
        taken = _Newton(c, loss, step, step @ hessian @ step, jnp.sqrt(jnp.abs(variance) + prior[0]) / hessian[0, 0], 0)
        shortened = now._replace(step=now.step / 2, size=now.size / 4)
        return jax.tree.map(partial(jnp.where, loss <= now.loss), taken, shortened)._replace(turns=now.turns + 1)

    def unfinished(now: _Newton) -> Array:
        return (now.turns < policy.NEWTON_STEPS) & (now.size > policy.LAST_NEWTON_STEP**2)

    zeros, unknown = jnp.zeros_like(prior), jnp.full((), jnp.inf, offsets.dtype)
    end = lax.while_loop(unfinished, newton, _Newton(zeros, unknown, zeros, unknown, unknown, jnp.int32(0)))
    return end.c, jnp.where(end.turns < policy.NEWTON_STEPS, end.error, jnp.inf)

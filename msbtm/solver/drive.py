"""The equation's terms as functions of time at fixed points, which shows what a step between two times would miss."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation

SCANNED_PARTICLES, TIMES_AT_ONCE = 32, 1024
_CHANNELS = 8
_GOLDEN = (5**0.5 - 1) / 2


def rates(equation: Equation, given: Array, point: Array, partner: Array, spread: Array) -> Array:
    """Every term at a point, as a rate of change in the cloud's standard deviations."""
    lengths = spread[equation.diffusing]
    areas = jnp.outer(lengths, lengths) if equation.full_diffusion else lengths**2
    pull = equation.kernel(given, point, partner) if equation.kernel else 0
    diffusion = equation.diffusion(given, point) + (
        equation.collisions(given, point, partner) if equation.collisions else 0
    )
    return jnp.append((equation.drift(given, point) - pull) / spread, diffusion / areas)


def sampled(equation: Equation, given: Array, x: Array, spread: Array, times: Array) -> Array:
    """A row for each time: random projections of the `rates` at all points, and last their root mean square.

    The projections keep distances, so the norm of a difference of two rows is a root mean square over the points.
    """
    partners = _partners(x, jnp.arange(len(x)), spread)

    def row(t: Array) -> Array:
        now = given.at[0].set(t)
        each = jax.vmap(lambda point, partner: rates(equation, now, point, partner, spread))(x, partners)
        each = jnp.nan_to_num(each, posinf=0, neginf=0) / len(x) ** 0.5
        random = np.random.default_rng(0)
        across, along = (random.normal(size=(size, _CHANNELS)).astype(x.dtype) for size in each.shape)
        return jnp.append(jnp.sum(across * (each @ along), axis=0) / _CHANNELS**0.5, jnp.linalg.norm(each))

    return jax.lax.map(row, times, batch_size=64)


def departures(equation: Equation, given: Array, x: Array, indices: Array, spread: Array, times: Array) -> Array:
    """How far the `rates` at each point leave their chord. A row of `times` is two ends and one between."""

    def one(point: Array, partner: Array, times: Array) -> Array:
        first, last, between = (rates(equation, given.at[0].set(t), point, partner, spread) for t in times)
        share = (times[2] - times[0]) / (times[1] - times[0])
        return jnp.abs(jnp.nan_to_num(between - first - share * (last - first), posinf=0, neginf=0)).max()

    return jax.vmap(one)(x, _partners(x, indices, spread), times)


def _partners(x: Array, indices: Array, spread: Array) -> Array:
    """From 0.02 to 2 standard deviations away, since a kernel may act at any range."""
    distances = 2 * 0.01 ** (indices.astype(x.dtype) * _GOLDEN % 1)
    return x + jnp.where(indices % 2, distances, -distances)[:, None] * spread

"""The equation's terms as functions of time at fixed points, which shows what a step between two times would miss."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.flow import Terms
from msbtm.solver.layout import Layout, column_sums
from msbtm.solver.state import State
from msbtm.solver.stepping.clock import Step


def rates(equation: Equation, args: Args, spread: Array, point: Array, partner: Array) -> Array:
    """Every term at a point, as a rate of change in the cloud's standard deviations."""
    lengths = spread[equation.diffusing]
    areas = jnp.outer(lengths, lengths) if equation.full_diffusion else lengths**2
    pull, collisions = (term(args, point, partner) if term else 0 for term in (equation.kernel, equation.collisions))
    moving = (equation.drift(args, point) - pull) / spread, (equation.diffusion(args, point) + collisions) / areas
    # An exit's function is no rate, but its jumps and pulses show all the same.
    of_mass = (term(args, point) for term in (equation.growth, equation.exits) if term)
    return jnp.concatenate([jnp.ravel(part) for part in (*moving, *of_mass)])


def departure(
    equation: Equation, args: Args, step: Step, spread: Array, point: Array, partner: Array, share: Any
) -> Array:
    """How far the `rates` at that share of a step lie from the chord between their values at its two ends."""
    times = step.time_after(step.size * jnp.array([0, share, 1], step.size.dtype))
    first, between, last = jax.vmap(lambda t: rates(equation, args._replace(t=t), spread, point, partner))(times)
    return jnp.abs(jnp.nan_to_num(between - first - share * (last - first), posinf=0, neginf=0)).max()


def hidden_from_step(flow: Terms, state: State, step: Step) -> Array:
    """A displacement that the step's two ends miss. A step as long as a drive's period would see no drive at all."""
    centre, spread = flow.geometry.in_space(state.fit.shape)
    args, point = flow.args(step.start, state.numbers, state.averages), centre + policy.DRIVE_OFFSET * spread
    return step.size * departure(flow.equation, args, step, spread, point, centre, policy.DRIVE_TIME)


def passed_over(terms: Terms, particles: Layout, state: State, step: Step) -> Array:
    """The displacement by a pulse that fits inside the step, and its time.

    Many particles look at the terms, each at a time of its own, so together they see it.
    """
    layout = Layout.of(policy.PULSE_TIMES, particles.devices, particles.block, particles.hardware)
    args, spread = terms.args(step.start, state.numbers, state.averages), terms.geometry.in_space(state.fit.shape)[1]
    offset = jax.random.uniform(step.key, dtype=step.size.dtype)

    def on_block(x: Array, indices: Array) -> Array:
        shares, partners = (indices + offset) / layout.total, partners_of(x, indices, spread)
        found = jax.vmap(lambda *own: departure(terms.equation, args, step, spread, *own))(x, partners, shares)
        return jnp.column_stack([found, found * shares * step.size])

    x = state.particles.position[jnp.arange(layout.rows) % jnp.maximum(particles.real().sum(), 1)]
    total, moment = layout.over_devices(jax.lax.psum, column_sums(layout.map(on_block, x, layout.indices())))
    return jnp.stack([total / layout.total * step.size, step.start + moment / jnp.where(total > 0, total, 1)])


def sampled(equation: Equation, args: Args, spread: Array, x: Array, times: Array) -> Array:
    """A row for each time: random projections of the `rates` at all points, and last their root mean square.

    The projections keep distances, so the norm of a difference of two rows is a root mean square over the points.
    """
    partners, channels = partners_of(x, jnp.arange(len(x)), spread), policy.SCAN_CHANNELS

    def row(t: Array) -> Array:
        each = jax.vmap(lambda *pair: rates(equation, args._replace(t=t), spread, *pair))(x, partners)
        each, random = jnp.nan_to_num(each, posinf=0, neginf=0) / len(x) ** 0.5, np.random.default_rng(0)
        across, along = (random.normal(size=(size, channels)).astype(x.dtype) for size in each.shape)
        return jnp.append(jnp.sum(across * (each @ along), axis=0) / channels**0.5, jnp.linalg.norm(each))

    return jax.lax.map(row, times, batch_size=policy.SCAN_BLOCK)


def partners_of(x: Array, indices: Array, spread: Array) -> Array:
    """For the pair terms, on either side and at evenly spread logarithms of the distance."""
    nearest, furthest = policy.PARTNER_DISTANCES
    distances = furthest * (nearest / furthest) ** (indices.astype(x.dtype) * (np.sqrt(2) - 1).item() % 1)
    return x + jnp.where(indices % 2, distances, -distances)[:, None] * spread

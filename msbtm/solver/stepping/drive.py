"""Look at the equation's terms as functions of time at fixed points, to find what a step would miss.

A step evaluates the terms at a few times only. It would not notice a short pulse between those, or a periodic drive
whose period is the step's length.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver import policy
from msbtm.solver.flow import Terms, summed
from msbtm.solver.layout import Layout, column_sums, finite_or_zero
from msbtm.solver.state import State
from msbtm.solver.stepping.clock import Step


class _Probe:
    """Evaluates the terms at any time, with the cloud held as it is in one state."""

    def __init__(self, terms: Terms, state: State) -> None:
        self._terms, self._state, dim = terms, state, terms.space.dim
        self.centre, self.spread = terms.geometry.in_space(state.fit.shape)
        # For a term that must summarise the cloud, two points on each axis stand in, with its centre and variances.
        offsets = jnp.diag(dim**0.5 * self.spread)
        points = terms.space.move(self.centre, jnp.vstack([offsets, -offsets]))
        self._cloud = terms.cloud(Layout.single(2 * dim, terms.geometry.hardware), points, state.fit.shape)

    def rates(self, t: Array, point: Array, partner: Array) -> Array:
        """One vector of the drift and the diffusion, in the cloud's standard deviations, the growth and the exits."""
        terms, equation, lengths = self._terms, self._terms.equation, self.spread[self._terms.equation.diffusing]
        args = terms.args(t, self._state.numbers, self._state.averages, self._state.density)
        drift, diffusion = summed(term.rates(args, self._cloud, point, partner) for term in terms.each)
        # An exit's function is no rate, but its jumps and pulses show all the same.
        of_mass = (term(args, point) for term in (equation.growth, equation.exits, equation.switching) if term)
        moving = drift / self.spread, diffusion / terms.diffusion.form.units(lengths)
        return jnp.hstack([part.ravel() for part in (*moving, *of_mass)])

    def departure(self, step: Step, point: Array, partner: Array, share: Any) -> Array:
        """How far the `rates` at that share of a step lie from the chord between their values at its two ends."""
        times = step.time_after(step.size * jnp.array([0, share, 1], step.size.dtype))
        first, between, last = jax.vmap(lambda t: self.rates(t, point, partner))(times)
        return jnp.abs(finite_or_zero(between - first - share * (last - first))).max()

    def partners(self, x: Array, indices: Array) -> Array:
        """A second point for each of x, for the pair terms. They lie on alternate sides, at distances of all scales."""
        nearest, furthest = policy.PARTNER_DISTANCES
        distances = furthest * (nearest / furthest) ** (indices.astype(x.dtype) * (np.sqrt(2) - 1).item() % 1)
        return x + jnp.where(indices % 2, distances, -distances)[:, None] * self.spread


def hidden_from_step(terms: Terms, state: State, step: Step) -> Array:
    """The displacement that the step's two ends miss, judged at one point and one time between them."""
    probe = _Probe(terms, state)
    point = probe.centre + policy.DRIVE_OFFSET * probe.spread
    return step.size * probe.departure(step, point, probe.centre, policy.DRIVE_TIME)


def passed_over(terms: Terms, particles: Layout, state: State, step: Step) -> Array:
    """The displacement by a pulse that fits inside the step, and the pulse's time.

    Many particles look at the terms, each at a time of its own, so together they see even a short pulse.
    """
    layout = Layout.of(policy.PULSE_TIMES, particles.devices, particles.block, particles.hardware)
    probe, offset = _Probe(terms, state), jax.random.uniform(step.key, dtype=step.size.dtype)

    def on_block(x: Array, indices: Array) -> Array:
        shares = (indices + offset) / layout.total
        found = jax.vmap(lambda *own: probe.departure(step, *own))(x, probe.partners(x, indices), shares)
        return jnp.column_stack([found, found * shares * step.size])

    x = state.particles.position[jnp.arange(layout.rows) % jnp.maximum(particles.real().sum(), 1)]
    total, moment = layout.over_devices(jax.lax.psum, column_sums(layout.map(on_block, x, layout.indices())))
    return jnp.stack([total / layout.total * step.size, step.start + moment / jnp.where(total > 0, total, 1)])


def sampled(terms: Terms, state: State, x: Array, times: Array) -> Array:
    """A row for each time, which holds random projections of the rates at the points x, and last their size.

    The projections keep distances, so the norm of a difference of two rows is a root mean square over the points.
    """
    probe, channels = _Probe(terms, state), policy.SCAN_CHANNELS
    partners = probe.partners(x, jnp.arange(len(x)))

    def row(t: Array) -> Array:
        each = finite_or_zero(jax.vmap(lambda *pair: probe.rates(t, *pair))(x, partners)) / len(x) ** 0.5
        random = np.random.default_rng(0)
        across, along = (random.normal(size=(size, channels)).astype(x.dtype) for size in each.shape)
        return jnp.append(jnp.sum(across * (each @ along), axis=0) / channels**0.5, jnp.linalg.norm(each))

    return jax.lax.map(row, times, batch_size=policy.SCAN_BLOCK)


def largest_missed(terms: Terms, particles: Layout, state: State, step: Step) -> Array:
    """`State.missed_pulse` after this step."""
    if not terms.equation.timed:
        return state.missed_pulse
    missed = passed_over(terms, particles, state, step)
    missed = particles.of_worst_species(missed, missed[0])
    return jnp.where(missed[0] > state.missed_pulse[0], missed, state.missed_pulse)

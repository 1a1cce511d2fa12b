"""The share of the diffusion that noise carries: which steps are the SDE's, and what such a step does.

The flow and the SDE move the same density, so a run may take turns between them with no error of splitting. With a
share ε of the time given to the SDE, the particles follow

    dx = [b − (1 − ε) Ds + ε ∇·D] dt + √(2εD) dW.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import keep, normal_draws, row_sums
from msbtm.solver.population import Population, booked
from msbtm.solver.score.projection import projected
from msbtm.solver.state import Departures, Ledger, Noise, Particles, State
from msbtm.solver.stepping.clock import Clock, Step
from msbtm.solver.stepping.sde import Sde


def is_due(state: State) -> Array:
    """Whether a step of the SDE would bring its part of the time nearer to the share."""
    noise = state.noise
    return (noise.share >= 1) | ((noise.share > 0) & (noise.owed + (noise.share - 0.5) * noise.proposal > 0))


def exchanged(noisy: Array, clock: Clock, noise: Noise) -> tuple[Clock, Noise]:
    """Each kind of step has its own length. So the controller gets the SDE's memory for the flow's, and back again."""
    noise = noise._replace(proposal=jnp.where(noise.proposal > 0, noise.proposal, noisy * clock.proposal))
    own = {name: (getattr(clock, name), getattr(noise, name)) for name in Noise._fields if name in Clock._fields}
    return (
        clock._replace(**{name: jnp.where(noisy, *pair[::-1]) for name, pair in own.items()}),
        noise._replace(**{name: jnp.where(noisy, *pair) for name, pair in own.items()}),
    )


class Kicked(NamedTuple):
    """A step of the SDE."""

    before: Particles  # Where one has given way to a copy, this has the copy's parent.
    position: Array
    ledger: Ledger | None
    departures: Departures | None
    midway: Array
    error: Array  # As a multiple of the tolerance


def kicked(kernel: Kernel, sde: Sde, state: State, step: Step, tolerance: float) -> Kicked:
    layout, x = kernel.layout, state.particles.position
    count = len(kernel.flow.equation.diffusing)
    draws = layout.map(lambda indices: normal_draws(step.key, indices, count, x.dtype), layout.indices())
    move = sde.own_field_heun(state, projected(kernel.flow.network, layout, state.fit.theta, x, draws), step, tolerance)
    if not state.ledger:
        return Kicked(state.particles, move.position, None, None, move.midway, move.error)
    population, particles, departures = Population(kernel.flow, layout), state.particles, state.departures
    renewal = population.renewed(move.before, move.after, x, move.position, step, scores=particles.motion.score)
    if departures:
        departures = population.departed(departures, renewal, move.after.args, x, move.position, step)
    grown = particles._replace(log_density=particles.log_density + renewal.fates.growth - renewal.log_change)
    if kernel.flow.equation.reset:  # The flow knows no source, so each frame has to fit the log-density.
        grown = grown._replace(log_density=layout.unknown(x.dtype))
    parents = keep(layout.real(), jax.tree.map(lambda part: layout.whole(part)[renewal.parents], grown))
    ledger = booked(state.ledger, renewal, state.numbers[: len(renewal.shares)], step.size)
    error = jnp.maximum(
        move.error, population.error(move.before, x, move.drift, step, tolerance, state.ledger.log_mass)
    )
    error = jnp.where(jnp.isnan(renewal.log_change), jnp.nan, error)
    return Kicked(parents, renewal.position, ledger, departures, move.midway, error)


def carried(kernel: Kernel, before: Particles, after: Particles, size: Array) -> tuple[Array, Array]:
    """The log-density after a step of the SDE: d log ρ = −∇·v dt + s ∘ (dx − v dt), by the trapezoid rule.

    Also returns the rate at which the last term adds to the entropy.
    """
    flow, layout = kernel.flow, kernel.layout

    def off_the_flow(before: Particles, after: Particles) -> Array:
        along = size / 2 * (before.motion.velocity + after.motion.velocity)
        off = flow.diffusion.of_diffusing(flow.space.between(before.position, after.position) - along)
        return row_sums((before.motion.score + after.motion.score) * off) / 2

    rise = layout.map(off_the_flow, before, after)
    log_density = before.log_density + rise - size / 2 * (before.motion.divergence + after.motion.divergence)
    return log_density, -layout.mean(lambda real, rise: rise.sum(), rise) / size

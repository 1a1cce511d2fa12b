"""What a run carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msbtm.solver.score.training import Fit
from msbtm.solver.stepping.clock import Clock


class Motion(NamedTuple):
    """The flow at some points, with a row for each."""

    velocity: Array  # v
    divergence: Array  # ∇·v
    score: Array  # s, along the coordinates that diffuse


class Particles(NamedTuple):
    position: Array
    log_density: Array
    motion: Motion  # At these positions, so that the next step need not begin by finding it


class Paths(NamedTuple):
    """The baselines, which run beside the particles and never act on them."""

    baselines: dict[str, Array]
    substeps: dict[str, Array]  # The next that each will try
    missed: Array  # The largest displacement that a step has been seen to pass over, and its time
    log_masses: dict[str, Array] | None = None  # If the mass can change


class Noise(NamedTuple):
    """The part that the SDE has in moving the particles."""

    share: Array  # ε: of the time, and so of the diffusion
    owed: Array  # The time that the SDE's steps have fallen short of that share
    # As in `Clock`, for the SDE's steps
    proposal: Array
    longest: Array
    recent: Array
    stiffness: Array


class Ledger(NamedTuple):
    """The mass, if it can change. The particles share it equally, and their log-density is that of ρ over it."""

    log_mass: Array
    exited: Array  # By each exit, since the last frame
    unfelt: Array  # What has left that the terms' exit rates have yet to show
    span: Array  # The last step
    strays: Array  # The share of the mass that has been reset to beyond an exit
    unresolved: Array  # The mass that has left by an exit too small or too thin for the steps
    roughness: Array  # How quickly the growth rate has lately changed along the paths, as a rate
    growth_bias: Array  # Of the log-mass, from steps that were too long for that


class Departures(NamedTuple):
    """Each particle's first exit, or NaN. A copy of another then takes its place."""

    time: Array
    position: Array
    number: Array


class Ensemble(NamedTuple):
    """Paths of the SDE that follow the run in substeps of their own. All is None where there are none."""

    position: Any = None
    ledger: Any = None  # Of their own mass, if it can change
    substep: Any = None  # The next that they will try
    bias: Any = None  # The error that the substeps have left in a mean, in standard deviations


class State(NamedTuple):
    particles: Particles
    fit: Fit  # The score, and the state of its training
    averages: Array  # The cloud's means of the statistics, then the mean field's summary if that is a few numbers
    numbers: Array  # The equation's. They are here so that one compiled step serves all their values.
    key: Array
    clock: Clock
    noise: Noise
    paths: Paths
    ledger: Ledger | None = None
    departures: Departures | None = None
    returns: Array | None = None  # Draws of the start that `reset` is, if it is one
    companion: Ensemble = Ensemble()

    @classmethod
    def at_start(cls, particles: Particles, fit: Fit, averages: Array, numbers: Array, key: Array) -> "State":
        """With no paths of the SDE beside it. A run adds those."""
        x = particles.position
        zero = jnp.zeros((), x.dtype)
        paths, noise = Paths({}, {}, jnp.zeros(2, x.dtype)), Noise._make([zero] * len(Noise._fields))
        return cls(particles, fit, averages, numbers, key, Clock.at_start(x.dtype), noise, paths)

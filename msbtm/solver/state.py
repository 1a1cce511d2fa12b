"""All that a run carries from one step to the next. A checkpoint holds it, and `step.py` advances it.

The *cloud* is the run's own particles, and the *companion* a second cloud of paths of the SDE. An array with a row for
each particle or path is one device's share. Every other array is the same on all devices. A part that a run does
without is None. With species, each has a state of its own, and `species.py` says which parts they share.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msbtm.solver.score.training import ScoreFit
from msbtm.solver.stepping.clock import Clock


class Motion(NamedTuple):
    """The flow at some points, with a row for each."""

    velocity: Array  # v = b − Ds, for the drift b and the diffusion D
    divergence: Array  # ∇·v
    score: Array  # s = ∇log ρ, along the coordinates that diffuse


class ParticleArrays(NamedTuple):
    """The cloud. A run with no score (the recipe `samples`) has only the positions."""

    position: Array
    log_density: Array  # log(ρ / mass) as each particle carries it along, or NaN until an audit has found it
    motion: Motion  # At these positions, so that the next step need not begin by finding it


class Ensemble(NamedTuple):
    """Paths of the SDE that follow the cloud through each step, in substeps of their own.

    The companion is one. Its `position` and `ledger` have a first axis over its independent groups.
    """

    position: Any = None
    ledger: Any = None  # Of the paths' own mass, if it can change
    substep: Any = None  # The length that they will try next
    bias: Any = None  # The error that their substeps have left in a mean, in standard deviations


class Baselines(NamedTuple):
    """Further particles that the user has asked for, by name. They never act on the cloud."""

    positions: dict[str, Array]
    substeps: dict[str, Array]  # The length that each will try next
    log_masses: dict[str, Array] | None = None  # If the mass can change


class Noise(NamedTuple):
    """How the cloud's time is divided between steps of the flow and steps of the SDE."""

    share: Array  # The SDE's share of the time: 0 for a pure flow, and 1 after the switch
    owed: Array  # The time by which the SDE's steps have fallen short of that share
    # The two kinds of step are sized apart. These are the SDE's versions of the `Clock`'s fields of the same names.
    proposal: Array
    longest: Array
    recent: Array
    stiffness: Array


class Ledger(NamedTuple):
    """The mass, if exits or growth change it. The particles share it equally."""

    log_mass: Array
    exited: Array  # The mass that has left by each exit since the last frame
    unfelt: Array  # The mass that has left and that the terms' `exit_rate`, which lags by a step, has yet to show
    span: Array  # The last step's length
    strays: Array  # The share of the mass that a reset has put beyond an exit
    unresolved: Array  # The mass that has left by an exit too small or too thin for the steps
    roughness: Array  # The rate at which the growth rate has lately changed along the paths
    growth_bias: Array  # The error of the log-mass, from steps that were too long for that or for a feedback


class Departures(NamedTuple):
    """When, where and by which exit each particle first left, or NaN. A copy of another then took its place."""

    time: Array
    position: Array
    number: Array  # The exit's, from 0


class Comparison(NamedTuple):
    """The last comparison of the cloud with the companion. Lengths are in standard deviations."""

    next_step: Array  # The count of steps at which the next one is due
    was_worse: Array  # Whether the flow's error was clearly larger than the companion's
    # Their distribution functions are compared along many quantities. The next three are of the one that differs most.
    worst: Array  # That quantity's number
    gap: Array  # The Wasserstein-1 distance, or NaN if either cloud is not finite
    ratio: Array  # The cloud's error over that of as many exact samples, or 0 if chance could explain it
    resolution: Array  # The least shift of the first coordinate that chance could not explain
    lost: Array  # The share of the companion's paths that are not finite


class Audits(NamedTuple):
    """What the audits of the log-density remember. To *renew* it is to give the particles a fit's values."""

    # As of the last frame
    time: Array
    entropy: Array  # The particles' mean of −log ρ
    entropy_rate: Array  # Their mean of ∇·v
    diffusion_rate: Array  # mean(s·Ds). Only the score puts errors into the carried values, and at about this rate.
    exposure: Array  # That rate's integral since the last renewal, which bounds those errors
    # Its integral since the values were last unknown, or infinity if they never were. While it is small, the positions
    # still have the sampling noise that the flow evens out, and so does a fit to them.
    mixing: Array
    overfit: Array  # The share of the score's mean square that cross-validation does not confirm
    is_lost: Array  # Whether the particles carry NaN, so that the next frame needs a fit
    # As of the last audit
    last_step: Array
    next_step: Array  # The next audit is at the first frame from this step on.
    error: Array  # The estimated mean error of the log-density. It is NaN if the cloud has no density.
    felt_error: Array  # That of the values that it found, which terms that take the density had been feeling
    error_growth: Array  # By how much its square is taken to grow in a step, if cost has put the next audit off
    # As of the last renewal
    is_renewed: Array  # Whether there has been one
    renewed_step: Array
    renewed_time: Array
    renewed_entropy: Array
    quadrature_gap: Array  # The `Clock`'s then: the part of the entropy's change that rates at the steps' ends miss
    # Frames correct the entropy and its rate by these three.
    entropy_offset: Array  # The fit's entropy less the particles' mean. It is 0 unless the fit was to the companion.
    entropy_drift: Array  # The rate at which the carried entropy runs away from that of successive fits
    rate_excess: Array  # The error of `entropy_rate`
    drift_sums: Array  # Over the last few renewals: how far it has run away, the change of that gap, and the time


class Due(NamedTuple):
    """Flags by which one part of a step asks for another."""

    refresh: Any  # The cloud or the equation has changed under the flow. A move of no length must find the flow anew.
    arrival: Any  # The cloud has reached the end of the interval of time that it was sent through.
    comparison: Any
    switch: Any
    audit: Any


class State(NamedTuple):
    particles: ParticleArrays
    fit: ScoreFit  # The cloud's mean and covariance, the score network, and the state of its training
    averages: Array  # The few means over the cloud that the equation's terms read
    numbers: Array  # The equation's constants. They are here so that one compiled step serves all their values.
    key: Array  # With the count of steps, it decides every random number.
    clock: Clock  # The time, the count of steps, and what sizes the next one
    noise: Noise
    due: Due
    missed_pulse: Array  # The largest effect of a brief forcing that a step has passed over, and its time
    baselines: Baselines
    companion: Ensemble = Ensemble()
    comparison: Any = None  # A `Comparison`, if there is a companion
    audits: Any = None  # The `Audits`, if there is a score
    ledger: Ledger | None = None
    departures: Departures | None = None
    returns: Array | None = None  # Places to which mass comes back, if `reset` is a distribution
    # A flow never parts particles that start with equal values. So noise must first add this share to the variance of
    # each coordinate that diffuses.
    blur: Any = None
    density: Any = None  # A `LocalFit` to the log-density that the particles carry, if a term takes the density

    @classmethod
    def at_start(cls, particles: ParticleArrays, fit: ScoreFit, averages: Array, numbers: Array, key: Array) -> "State":
        """A state with only the cloud in it. `Solver.init` adds the other parts."""
        dtype = particles.position.dtype
        noise, due = (
            Noise._make([jnp.zeros((), dtype)] * len(Noise._fields)),
            Due._make([jnp.array(False)] * len(Due._fields)),
        )
        return cls(
            particles,
            fit,
            averages,
            numbers,
            key,
            Clock.at_start(dtype),
            noise,
            due,
            jnp.zeros(2, dtype),
            Baselines({}, {}),
        )

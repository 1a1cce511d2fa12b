"""Training and propagation of one device's particles: one pure function, to be mapped over `AXIS`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from msbtm.model.arrays import wrap
from msbtm.solver import baselines, clock
from msbtm.solver.clock import Clock, Interval
from msbtm.solver.control import Controller, ErrorEstimate, Verdict
from msbtm.solver.flow import Flow, Motion
from msbtm.solver.layout import AXIS
from msbtm.solver.options import Options
from msbtm.solver.score.network import Model
from msbtm.solver.score.training import Fit, Learner

# The most steps in one call, and so the length of the score history that a call returns.
MAX_BUDGET = 64
# The change of shape in one step, in standard deviations, from which the features train at the full rate.
_FULL_PACE = 0.01

# A row for each evaluation: the weight in the step of the velocity before it, and how far into the step it
# lies. The last one is at the step's end, and is the next step's first velocity.
STAGES: dict[str, list[tuple[float, float]]] = {
    "euler": [(1, 1)],
    "heun": [(1 / 2, 1), (1 / 2, 1)],
    "rk4": [(1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1), (1 / 6, 1)],
}


class Cloud(NamedTuple):
    """What has a row for each particle, and is therefore sharded."""

    position: Array
    log_density: Array
    motion: Motion
    baselines: dict[str, Array]


class State(NamedTuple):
    cloud: Cloud
    fit: Fit
    summary: Array  # The mean field's, where it is compact
    clock: Clock
    key: Array


class History(NamedTuple):
    """The score after each accepted step of one call. The first `filled` rows hold one."""

    filled: Array
    ticks: Array
    records: Array


class _Stage(NamedTuple):
    position: Array
    motion: Motion
    velocity_sum: Array
    divergence_sum: Array
    fit: Fit
    summary: Array
    verdict: Verdict
    broke_down: Array


class Record(NamedTuple):
    model: Model
    spread: Array
    summary: Array


def record_of(state: State | _Stage) -> Record:
    """What the backward flow needs of a state, or of a stage. A step's record joins those of its stages."""
    return Record(state.fit.model, state.fit.shape.spread, state.summary)


class Stepper:
    def __init__(self, options: Options, flow: Flow, learner: Learner) -> None:
        self.options, self.flow, self.learner, self.layout = options, flow, learner, learner.layout
        self.controller, self.estimate = Controller(options.time), ErrorEstimate(options.time.tolerance)
        self.stages = len(STAGES[options.time.integrator])

    def advance(self, state: State, interval: Interval, budget: Array) -> tuple[State, History]:
        """Step towards the interval's end, in at most `budget` attempts. The budget changes no result."""

        def unfinished(carry: tuple[State, History, Array]) -> Array:
            now = carry[0].clock
            return (now.tick < interval.ticks) & (now.status == clock.RUNNING) & (carry[2] < budget)

        def attempt(carry: tuple[State, History, Array]) -> tuple[State, History, Array]:
            before, history, attempts = carry
            state, record = self.step(before, interval)
            history = History(
                history.filled + (state.clock.tick > before.clock.tick),
                history.ticks.at[history.filled].set(state.clock.tick),
                history.records.at[history.filled].set(record),
            )
            return state, history, attempts + 1

        zero, width = (
            jnp.zeros((), jnp.int32),
            self.stages * sum(leaf.size for leaf in jax.tree.leaves(record_of(state))),
        )
        empty = History(zero, jnp.zeros(MAX_BUDGET, jnp.int32), jnp.zeros((MAX_BUDGET, width), state.summary.dtype))
        return lax.while_loop(unfinished, attempt, (state, empty, zero))[:2]

    def step(self, state: State, interval: Interval) -> tuple[State, Array]:
        """One attempt at a step, and its record. If it is rejected, only the clock changes."""
        options, cloud = self.options.time, state.cloud
        ticks, size = self.controller.plan(state.clock, interval)
        t = interval.start + state.clock.tick.astype(size.dtype) * interval.unit
        end, records = self._stages(state, t, size)
        flawed = ~(jnp.isfinite(end.motion.velocity).all() & jnp.isfinite(end.motion.divergence).all())
        finite = lax.psum(flawed.astype(jnp.int32), AXIS) == 0
        missed = self.estimate.hidden_drive(self.flow.equation, state.fit.shape, t, size)
        verdict = end.verdict._replace(error=jnp.maximum(end.verdict.error, missed))
        fault = jnp.where(finite, clock.RUNNING, jnp.where(end.broke_down, clock.UNSOLVED, clock.NOT_FINITE))
        new_clock, accepted = self.controller.after(state.clock, ticks, size, verdict, fault)
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(state.key), 1), state.clock.steps)
        others = {
            name: baselines.advance(
                self.flow,
                self.layout,
                options,
                name == "sde",
                x,
                t,
                accepted * size,
                state.fit.shape.spread,
                key,
            )
            for name, x in cloud.baselines.items()
        }
        new = (end.position, cloud.log_density - size * end.divergence_sum, end.motion), end.fit, end.summary
        (x, log_density, motion), fit, summary = lax.cond(
            accepted, lambda: new, lambda: (cloud[:3], state.fit, state.summary)
        )
        return State(Cloud(x, log_density, motion, others), fit, summary, new_clock, state.key), records.ravel()

    def _stages(self, state: State, t: Array, size: Array) -> tuple[_Stage, Array]:
        """Run the integrator's stages in a loop, so that the refit is compiled once."""
        flow, learner, layout, cloud = self.flow, self.learner, self.layout, state.cloud
        table = np.array(STAGES[self.options.time.integrator], size.dtype)
        key, steps = jax.random.fold_in(jax.random.wrap_key_data(state.key), 0), state.clock.steps

        def stage(before: _Stage, row: Any) -> tuple[_Stage, Array]:
            number, (weight, reach) = row
            velocity_sum = before.velocity_sum + weight * before.motion.velocity
            divergence_sum = before.divergence_sum + weight * before.motion.divergence
            heading = jnp.where(number == len(table) - 1, velocity_sum, reach * before.motion.velocity)
            x, now = wrap(cloud.position + size * heading, flow.equation.periods), t + reach * size

            fit = learner.reshaped(before.fit, x)
            summary = flow.field.summarise(layout, x, fit.shape.spread)
            drift = layout.map(lambda x: flow.drift(summary, now, x), x)
            fit = learner.refit(fit, x, drift.guide, key, steps, size > 0)
            broke_down = before.broke_down | learner.broke_down(fit)
            motion = layout.map(lambda x, drift: flow.motion(fit.model, now, x, drift), x, drift)

            def judge_and_adapt() -> tuple[Fit, Verdict]:
                ends = cloud.motion, motion
                verdict = self.estimate.judge(flow.network.geometry, layout, fit.shape, x, ends, size)
                pace = jnp.minimum(size * verdict.deformation / _FULL_PACE, 1)
                return learner.adapt(fit, x, drift.guide, key, steps, pace), verdict

            # New features first serve at the step's end, so a step's own stages all share the old ones.
            fit, verdict = lax.cond(number == max(len(table) - 2, 0), judge_and_adapt, lambda: (fit, before.verdict))
            summary = summary if flow.field.compact else before.summary
            after = _Stage(x, motion, velocity_sum, divergence_sum, fit, summary, verdict, broke_down)
            return after, ravel_pytree(record_of(after))[0]

        sums = jnp.zeros_like(cloud.position), jnp.zeros_like(cloud.log_density)
        unjudged = Verdict(size, size, size), jnp.zeros((), bool)
        first = _Stage(cloud.position, cloud.motion, *sums, state.fit, state.summary, *unjudged)
        return lax.scan(stage, first, (np.arange(len(table)), table))

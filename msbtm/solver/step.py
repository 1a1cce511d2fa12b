"""Training and propagation of one device's particles: one pure function, to be mapped over `AXIS`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.solver import baselines, clock
from msbtm.solver.baselines import Span
from msbtm.solver.check import Check
from msbtm.solver.clock import Clock, Interval
from msbtm.solver.control import Controller, ErrorEstimate, Verdict
from msbtm.solver.flow import Flow, Motion
from msbtm.solver.layout import AXIS
from msbtm.solver.options import Options
from msbtm.solver.score.training import Fit, Learner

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
    paths: Array  # The check's, which have a layout of their own


class State(NamedTuple):
    cloud: Cloud
    fit: Fit
    summary: Array  # What `Flow.packed` keeps
    clock: Clock
    key: Array
    substep: Array  # The next that the check's paths will try


class _Stage(NamedTuple):
    position: Array
    motion: Motion
    velocity_sum: Array
    divergence_sum: Array
    fit: Fit
    summary: Array
    verdict: Verdict
    broke_down: Array


class Stepper:
    def __init__(self, options: Options, flow: Flow, learner: Learner, check: Check | None) -> None:
        self.options, self.flow, self.learner, self.layout = options, flow, learner, learner.layout
        self.check = check
        self.controller, self.estimate = Controller(options.time), ErrorEstimate(float(options.time.tolerance))

    def advance(self, state: State, interval: Interval, budget: Array) -> State:
        """Step towards the interval's end, in at most `budget` attempts. The budget changes no result."""

        def unfinished(carry: tuple[State, Array]) -> Array:
            now = carry[0].clock
            return (now.tick < interval.ticks) & (now.status == clock.RUNNING) & (carry[1] > 0)

        return lax.while_loop(unfinished, lambda carry: (self.step(carry[0], interval), carry[1] - 1), (state, budget))[
            0
        ]

    def step(self, state: State, interval: Interval) -> State:
        """One attempt at a step. If it is rejected, only the clock changes."""
        options, cloud = self.options.time, state.cloud
        ticks, size = self.controller.plan(state.clock, interval)
        t = interval.start + state.clock.tick.astype(size.dtype) * interval.unit
        given, (centre, spread) = (
            self.flow.given(t, state.summary),
            self.flow.network.geometry.in_space(state.fit.shape),
        )
        end = self._stages(state, given, size)
        flawed = ~(jnp.isfinite(end.motion.velocity).all() & jnp.isfinite(end.motion.divergence).all())
        finite = lax.psum(flawed.astype(jnp.int32), AXIS) == 0
        missed = self.estimate.hidden_drive(self.flow.equation, centre, spread, given, size)
        verdict = end.verdict._replace(error=jnp.maximum(end.verdict.error, missed))
        fault = jnp.where(finite, clock.RUNNING, jnp.where(end.broke_down, clock.UNSOLVED, clock.NOT_FINITE))
        new_clock, accepted = self.controller.after(state.clock, ticks, size, verdict, fault)

        def span(stream: int) -> Span:
            key = jax.random.fold_in(jax.random.wrap_key_data(state.key), stream)
            return Span(given, accepted * size, spread, jax.random.fold_in(key, state.clock.steps))

        others = {
            name: baselines.advance(self.flow, self.layout, options, x, span(1), noisy=name == "sde")
            for name, x in cloud.baselines.items()
        }
        paths, substep = cloud.paths, state.substep
        if self.check:
            midway = self.flow.equation.moved(cloud.position, size / 2 * end.velocity_sum)
            paths, substep = self.check.advance(paths, substep, midway, span(2))
        new = (end.position, cloud.log_density - size * end.divergence_sum, end.motion), end.fit, end.summary
        (x, log_density, motion), fit, summary = lax.cond(
            accepted, lambda: new, lambda: (cloud[:3], state.fit, state.summary)
        )
        cloud = Cloud(x, log_density, motion, others, paths)
        return State(cloud, fit, summary, new_clock, state.key, substep)

    def _stages(self, state: State, given: Array, size: Array) -> _Stage:
        """Run the integrator's stages in a loop, so that the refit is compiled once."""
        flow, learner, layout, cloud = self.flow, self.learner, self.layout, state.cloud
        table = np.array(STAGES[self.options.time.integrator], size.dtype)
        key, steps = jax.random.fold_in(jax.random.wrap_key_data(state.key), 0), state.clock.steps

        def stage(before: _Stage, row: Any) -> tuple[_Stage, None]:
            number, (weight, reach) = row
            velocity_sum = before.velocity_sum + weight * before.motion.velocity
            divergence_sum = before.divergence_sum + weight * before.motion.divergence
            heading = jnp.where(number == len(table) - 1, velocity_sum, reach * before.motion.velocity)
            x = flow.equation.moved(cloud.position, size * heading)

            fit = learner.reshaped(before.fit, x)
            scene = flow.scene(layout, given.at[0].add(reach * size), x, flow.network.geometry.in_space(fit.shape)[1])
            drift = layout.map(lambda x: flow.drift(scene, fit.model, x), x)
            fit = learner.refit(fit, x, drift.guide, key, steps, size > 0)
            broke_down = before.broke_down | learner.broke_down(fit)
            scene = flow.scored(scene, layout, fit.model, x)
            motion = layout.map(lambda x, drift: flow.motion(fit.model, scene, x, drift), x, drift)

            def judge_and_adapt() -> tuple[Fit, Verdict]:
                ends = cloud.motion, motion
                verdict = self.estimate.judge(flow.network.geometry, layout, fit.shape, x, ends, size)
                pace = jnp.minimum(size * verdict.deformation / _FULL_PACE, 1)
                return learner.adapt(fit, x, drift.guide, key, steps, pace), verdict

            # New features first serve at the step's end, so a step's own stages all share the old ones.
            fit, verdict = lax.cond(number == max(len(table) - 2, 0), judge_and_adapt, lambda: (fit, before.verdict))
            return _Stage(x, motion, velocity_sum, divergence_sum, fit, flow.packed(scene), verdict, broke_down), None

        sums = jnp.zeros_like(cloud.position), jnp.zeros_like(cloud.log_density)
        unjudged = Verdict(size, size, size), jnp.zeros((), bool)
        first = _Stage(cloud.position, cloud.motion, *sums, state.fit, state.summary, *unjudged)
        return lax.scan(stage, first, (np.arange(len(table)), table))[0]

"""Training and propagation of one device's particles: one pure function, to be mapped over the devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import baselines, clock
from msbtm.solver.baselines import Span
from msbtm.solver.check import Check
from msbtm.solver.clock import Clock, Interval
from msbtm.solver.control import Controller, ErrorEstimate, Rates, Trace
from msbtm.solver.flow import Flow, Motion
from msbtm.solver.integrators import Scheme, schemes
from msbtm.solver.layout import column_sums, keep
from msbtm.solver.options import Options
from msbtm.solver.score.training import Fit, Learner

# The change of shape in one step, in standard deviations, from which the features train at the full rate.
_FULL_PACE = 0.01

# Of the paths beside the flow, for each squared stage of the flow's step
_MOST_SUBSTEPS = 250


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
    missed: Array  # The largest displacement that the check has seen a step pass over, and its time
    numbers: Array  # The equation's. They are here so that one compiled step serves all their values.


class _Stage(NamedTuple):
    position: Array
    motion: Motion
    heading: Rates  # The stage lies this times the step's size from the step's beginning.
    earlier_heading: Rates
    marked: tuple[Rates, Rates]  # The heading of that stage, and the rates there
    fit: Fit
    summary: Array
    broke_down: Array


class Stepper:
    def __init__(self, options: Options, flow: Flow, learner: Learner, check: Check | None) -> None:
        self.options, self.flow, self.learner, self.layout = options, flow, learner, learner.layout
        self.check, self.branching, time = check, learner.branching, options.time
        self.controller = Controller(time, schemes(time.integrator, time.step == "auto"))
        self.estimate = ErrorEstimate(float(time.tolerance), self.controller.stabilised)

    def advance(self, state: State, interval: Interval, budget: Array) -> State:
        """Step towards the interval's end, in at most `budget` attempts. The budget changes no result."""

        def unfinished(carry: tuple[State, Array]) -> Array:
            now = carry[0].clock
            return (now.tick < interval.ticks) & (now.status == clock.RUNNING) & (carry[1] > 0)

        def attempt(carry: tuple[State, Array]) -> tuple[State, Array]:
            return self.step(carry[0], interval), carry[1] - 1

        return lax.while_loop(unfinished, attempt, (state, budget))[0]

    def step(self, state: State, interval: Interval) -> State:
        """One attempt at a step. If it is rejected, only the clock changes."""
        cloud, equation, geometry = state.cloud, self.flow.equation, self.flow.network.geometry
        ticks, size = self.controller.plan(state.clock, interval)
        scheme = self.controller.scheme(state.clock, size)
        span = self._span(state, interval, size, scheme.stages)
        end = self._stages(state, scheme, span)
        trace = self._trace(cloud.motion, end, scheme, size)
        verdict = self.estimate.judge(geometry, self.layout, end.fit.shape, end.position, trace, size, scheme.bending)
        if equation.timed:
            hidden = self.estimate.hidden_drive(equation, geometry.in_space(state.fit.shape)[0], span)
            verdict = verdict._replace(error=jnp.maximum(verdict.error, hidden))
        fault = jnp.where(verdict.finite, clock.RUNNING, jnp.where(end.broke_down, clock.UNSOLVED, clock.NOT_FINITE))
        new_clock, accepted = self.controller.after(state.clock, ticks, size, verdict, fault)
        midway = equation.moved(cloud.position, size / 2 * end.heading.velocity)
        state = self._with_paths_advanced(state, span._replace(size=accepted * size), midway)
        new = (end.position, cloud.log_density - size * end.heading.divergence, end.motion), end.fit, end.summary
        own, fit, summary = self.branching.choose(accepted, lambda: new, lambda: (cloud[:3], state.fit, state.summary))
        return state._replace(cloud=Cloud._make([*own, *state.cloud[3:]]), fit=fit, summary=summary, clock=new_clock)

    def diffuse(self, state: State, interval: Interval, ticks: Array) -> tuple[State, Array]:
        """A step of the SDE in place of the flow, which parts particles that coincide and loses their log-density.

        Also returns the rate at which noise adds to each diffusing coordinate's variance, as a share of it.
        """
        flow, layout, now = self.flow, self.layout, state.clock
        size = ticks * interval.unit - jnp.where(now.tick + ticks == interval.ticks, interval.excess, 0)
        span = self._span(state, interval, size, 2)
        x = baselines.advance(
            flow, layout, self.options.time, state.cloud.position, _drawing(span, state, 3), noisy=True
        )
        state = self._with_paths_advanced(state, span, state.cloud.position)
        scene = flow.scene(layout, span.given_after(span.given, size / 2), x, span.spread)
        diffusion = layout.mean(
            lambda real, x: column_sums(keep(real, flow.diagonal(flow.noise_terms(scene, x)[1]))), x
        )
        fit = self.learner.reshaped(state.fit, x)
        status = jnp.where(jnp.isfinite(fit.shape.spread).all(), clock.RUNNING, clock.NOT_FINITE).astype(jnp.int32)
        state = state._replace(
            cloud=state.cloud._replace(position=x, log_density=layout.map(lambda old: old + jnp.nan, x[:, 0])),
            fit=fit,
            summary=flow.packed(scene),
            clock=now._replace(tick=now.tick + ticks, steps=now.steps + 1, last=size, status=status),
        )
        return state, 2 * diffusion / span.spread[flow.equation.diffusing] ** 2

    def _span(self, state: State, interval: Interval, size: Array, stages: Any) -> Span:
        t = interval.start + state.clock.tick.astype(size.dtype) * interval.unit
        spread = self.flow.network.geometry.in_space(state.fit.shape)[1]
        shortest = size / (_MOST_SUBSTEPS * jnp.maximum(stages, 2) ** 2)
        return Span(self.flow.given(t, state.numbers, state.summary), size, shortest, spread, state.key, interval)

    def _with_paths_advanced(self, state: State, span: Span, midway: Array) -> State:
        """The baselines' and the check's."""
        cloud, options = state.cloud, self.options.time
        others = {
            name: baselines.advance(self.flow, self.layout, options, x, _drawing(span, state, 1), noisy=name == "sde")
            for name, x in cloud.baselines.items()
        }
        if not self.check:
            return state._replace(cloud=cloud._replace(baselines=others))
        paths, substep, missed = self.check.advance(cloud.paths, state.substep, midway, _drawing(span, state, 2))
        missed = jnp.where(missed[0] > state.missed[0], missed, state.missed)
        return state._replace(cloud=cloud._replace(baselines=others, paths=paths), substep=substep, missed=missed)

    def _trace(self, first: Motion, end: _Stage, scheme: Scheme, size: Array) -> Trace:
        began, ended, (heading, rates) = Rates(*first[:2]), Rates(*end.motion[:2]), end.marked
        # A step of no length only finds the rates.
        mean = jax.tree.map(lambda over, last: jnp.where(size > 0, over, last), end.heading, ended)
        surplus = end.heading.divergence - (began.divergence + ended.divergence) / 2
        if self.options.time.integrator == "euler":
            change = _combined((0.5, ended), (-0.5, began))
            return Trace(mean, change, change, surplus)
        offset = _combined((1, heading), (-scheme.share, end.heading))
        return Trace(mean, offset, _combined((1, rates), (scheme.share - 1, began), (-scheme.share, ended)), surplus)

    def _stages(self, state: State, scheme: Scheme, span: Span) -> _Stage:
        flow, learner, layout, cloud, size = self.flow, self.learner, self.layout, state.cloud, span.size
        key, steps = jax.random.fold_in(jax.random.wrap_key_data(state.key), 0), state.clock.steps
        began, pace = Rates(*cloud.motion[:2]), jnp.minimum(size * state.clock.deformation / _FULL_PACE, 1)
        pace = jnp.where(self.controller.probes(state.clock), 0, pace)

        def stage(number: Any, before: _Stage, adapts: Any) -> _Stage:
            *weights, reach = scheme.rows[number]
            parts = before.heading, before.earlier_heading, Rates(*before.motion[:2]), began
            heading = _combined(*zip(weights, parts, strict=True))
            x = flow.equation.moved(cloud.position, size * heading.velocity)

            fit = learner.reshaped(before.fit, x)
            given = span.given_after(span.given, reach * size)
            scene = flow.scene(layout, given, x, flow.network.geometry.in_space(fit.shape)[1])
            drift = layout.map(lambda x: flow.drift(scene, fit.model, x), x)
            fit = learner.refit(fit, x, drift.guide, key, steps, size > 0)
            broke_down = before.broke_down | learner.broke_down(fit)
            scene = flow.scored(scene, layout, fit.model, x)
            motion = layout.map(lambda x, drift: flow.motion(fit.model, scene, x, drift), x, drift)
            own = heading, Rates(*motion[:2])
            marked = jax.tree.map(lambda new, old: jnp.where(number == scheme.marked, new, old), own, before.marked)
            fit = self.branching.choose(
                adapts, lambda: learner.adapt(fit, x, drift.guide, key, steps, pace), lambda: fit
            )
            return _Stage(x, motion, heading, before.heading, marked, fit, flow.packed(scene), broke_down)

        still = jax.tree.map(jnp.zeros_like, began)
        now = _Stage(
            cloud.position, cloud.motion, still, still, (still, still), state.fit, state.summary, jnp.zeros((), bool)
        )
        # New features first serve at the step's end, so a step's own stages all share the old ones.
        adapting = jnp.maximum(scheme.stages - 2, 0)
        if not self.branching.straight:
            return lax.fori_loop(0, scheme.stages, lambda number, now: stage(number, now, number == adapting), now)
        now = lax.fori_loop(0, adapting, lambda number, now: stage(number, now, False), now)
        now = stage(adapting, now, True)
        return now if self.options.time.integrator == "euler" else stage(adapting + 1, now, False)


def _drawing(span: Span, state: State, stream: int) -> Span:
    """With the key of this step's noise, in one of several independent streams."""
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key), stream)
    return span._replace(key=jax.random.fold_in(key, state.clock.steps))


def _combined(*terms: tuple[Any, Rates]) -> Rates:
    weights, parts = zip(*terms, strict=True)
    return jax.tree.map(
        lambda *arrays: sum(weight * each for weight, each in zip(weights, arrays, strict=True)), *parts
    )

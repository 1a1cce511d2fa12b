"""Steps of the flow, with those of the SDE between them wherever noise has a share."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.companion import Companion
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import column_sums, keep
from msbtm.solver.options import Time
from msbtm.solver.sde.stepper import Sde
from msbtm.solver.state import Ensemble, Particles, State
from msbtm.solver.stepping import clock, noise
from msbtm.solver.stepping.adaptive import TIES, Stepper, drawing, shortest_substep
from msbtm.solver.stepping.clock import Clock, Interval, Step
from msbtm.solver.stepping.control import Controller
from msbtm.solver.stepping.error import StepError, step_error
from msbtm.solver.stepping.schemes import Rates, Scheme, Stages, schemes


class FlowStepper(Stepper):
    has_unusual_steps = True

    def __init__(
        self, kernel: Kernel, sde: Sde, options: Time, share: float | None, companion: Companion | None, coasts: bool
    ) -> None:
        """`share` is that of noise at the start. If it is None, every step is the flow's.

        A run that `coasts` takes only steps of the SDE, and fits no score while its next frame is far off.
        """
        super().__init__(sde, options, companion)
        self.kernel, self.flow, self.share, self._coasts = kernel, kernel.flow, share, coasts
        self.controller = Controller(options, schemes(options.integrator, options.step == "auto"))

    def _first_state(self, *arguments: Any) -> State:
        return self.kernel.init(*arguments)

    def _is_noisy(self, state: State, interval: Interval) -> Any:
        """A step of no length only finds the flow, unless it must first remove what lies beyond an exit."""
        return bool(state.ledger) or (self.share is not None and noise.is_due(state) & (interval.tick > 0))

    def _tried(
        self, state: State, step: Step, scheme: Scheme, noisy: Any, interval: Interval
    ) -> tuple[State, StepError, Array]:
        """The SDE moves the particles by itself. One stage of a step of no length then finds the flow there."""
        kernel, choose, x = self.kernel, self.layout.hardware.choose, state.particles.position
        still = state.particles, x, state.ledger, state.departures, 0 * step.size
        before, x, ledger, departures, of_noise = choose(noisy, lambda: self._by_noise(state, step), still)
        size, coasting = jnp.where(noisy, 0, step.size), self._coasts and _is_far(state.clock, interval, step.size)
        moved = state._replace(particles=before._replace(position=x), ledger=ledger, departures=departures)
        moved = choose(coasting, lambda: self._without_score(moved, step), moved)
        new, stages, unsolved = choose(
            not self._coasts or jnp.logical_not(coasting),
            lambda: kernel.step(
                moved,
                step._replace(start=step.start + (step.size - size), size=size),
                scheme._replace(stages=jnp.where(noisy, 1, scheme.stages)),
            ),
            (moved, Stages.at_start(Rates(*before.motion[:2])), jnp.zeros((), bool)),
        )
        before = before._replace(log_density=moved.particles.log_density)
        # No derivative passes through a choice.
        judged = lax.stop_gradient((before.motion, new, stages, size))
        error = step_error(kernel, scheme, float(self.options.tolerance), self.controller.stabilised, *judged)
        log_density, gap = choose(
            noisy,
            lambda: noise.carried(kernel, before, new.particles, step.size),
            (new.particles.log_density, error.quadrature_gap),
        )
        return (
            new._replace(particles=new.particles._replace(log_density=log_density)),
            error._replace(size=error.size + lax.stop_gradient(of_noise), quadrature_gap=gap),
            unsolved,
        )

    def _without_score(self, state: State, step: Step) -> State:
        """After a step of the SDE, with only what the next one needs. The next frame must fit the log-density."""
        x = state.particles.position
        return state._replace(
            particles=state.particles._replace(log_density=self.layout.unknown(x.dtype)),
            fit=self.kernel.score.whiten(state.fit, x),
            averages=self.flow.averages(self.sde.environment(state, x, step.time_after(step.size))),
        )

    def _by_noise(self, state: State, step: Step) -> tuple[Any, ...]:
        """A step of the SDE. First come the particles before it, with each copy's parent in the copy's place."""
        before: Particles = state.particles
        state, move = self._kicked(state, step, before, before.motion.score)
        if renewal := move.renewal:
            log_density = renewal.carried.log_density + renewal.growth - renewal.log_change
            if self.flow.equation.resets:  # The flow knows no source, so each frame has to fit the log-density.
                log_density = jnp.where(step.size > 0, jnp.nan, log_density)
            before = keep(self.layout.real(), renewal.carried._replace(log_density=log_density))
        return before, move.position, state.ledger, state.departures, move.error

    def diffuse(self, state: State, interval: Interval, ticks: Array) -> tuple[State, Array]:
        """A step of the SDE in place of the flow, which parts particles that coincide and loses their log-density.

        Also returns the rate at which noise adds to each diffusing coordinate's variance, as a share of it.
        """
        flow, layout, now, before = self.flow, self.layout, state.clock, state.particles.position
        step = self._step(state, interval, interval.length(now.tick, ticks))
        own = Ensemble(before, None, step.size)
        x = self.sde.through(state, own, drawing(step, state, TIES), shortest_substep(step, 2)).position
        environment = self.sde.environment(state, x, step.time_after(step.size / 2))
        state = self._with_paths_advanced(state, step, 2)
        diffusion = layout.mean(
            lambda real, x: column_sums(keep(real, flow.diffusion.diagonal(flow.sde_noise(environment, x)[1]))), x
        )
        fit, spread = self.kernel.score.whiten(state.fit, x), flow.geometry.in_space(state.fit.shape)[1]
        status = jnp.where(jnp.isfinite(fit.shape.spread).all(), clock.RUNNING, clock.NOT_FINITE).astype(jnp.int32)
        state = state._replace(
            particles=state.particles._replace(position=x, log_density=layout.unknown(x.dtype)),
            fit=fit,
            averages=flow.averages(environment),
            clock=now._replace(tick=now.tick + ticks, steps=now.steps + 1, last=step.size, status=status),
        )
        return state, 2 * diffusion / spread[flow.equation.diffusing] ** 2


def _is_far(now: Clock, interval: Interval, size: Array) -> Array:
    """Whether the interval is so long that its end has an audit anyway, and that end is still some steps off."""
    whole, remaining = (
        ticks.astype(size.dtype) * interval.tick for ticks in (interval.ticks, interval.ticks - now.tick)
    )
    return (whole > policy.LONGEST_AUDIT_WAIT * size) & (remaining > policy.STEPS_TO_CATCH_UP * size)

"""Take the kernel's steps through an interval: size each, accept or reject it, and bring the SDE paths along."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.compilation.reductions import with_joined_sums
from msbtm.solver import policy
from msbtm.solver.check import SdeCheck
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import AXIS, column_sums, keep
from msbtm.solver.options import Time
from msbtm.solver.population import Population, felt, has_run_out
from msbtm.solver.score import trust
from msbtm.solver.state import Departures, Ledger, Noise, State
from msbtm.solver.stepping import clock, drive, noise
from msbtm.solver.stepping.clock import Clock, Interval, Step
from msbtm.solver.stepping.control import Controller
from msbtm.solver.stepping.error import StepError, step_error
from msbtm.solver.stepping.schemes import Scheme, schemes
from msbtm.solver.stepping.sde import Sde

_TRAINING, _BASELINES, _CHECK, _TIES, _NOISE, _REVIEW = range(6)  # Independent streams of random numbers


class Stepper:
    def __init__(self, kernel: Kernel, options: Time, share: float | None, check: SdeCheck | None) -> None:
        """`share` is that of noise at the start. If it is None, every step is the flow's."""
        self.kernel, self.flow, self.layout = kernel, kernel.flow, kernel.layout
        self.options, self.share, self.check = options, share, check
        self.controller = Controller(options, schemes(options.integrator, options.step == "auto"))
        self._sde = Sde(kernel.flow, kernel.layout)

    def init(self, *arguments: Any) -> State:
        """As `Kernel.init`."""
        state, equation = self.kernel.init(*arguments), self.flow.equation
        x, zero = state.particles.position, state.clock.last
        if equation.changes_mass:
            none = jnp.zeros(len(equation.exit_names), x.dtype)
            state = state._replace(ledger=Ledger(zero, none, none, zero, zero))
        if equation.exits:
            state = state._replace(departures=Departures(*(jnp.nan * each for each in (x[:, 0], x, x[:, 0]))))
        return state._replace(noise=state.noise._replace(share=state.noise.share + (self.share or 0)))

    def advance(self, state: State, interval: Interval, budget: Any) -> State:
        """Step towards the interval's end, in at most `budget` attempts. The budget changes no result."""

        def unfinished(carry: tuple[State, Array]) -> Array:
            now, ledger = carry[0].clock, carry[0].ledger
            has_mass = ~has_run_out(self.flow.equation, ledger) if ledger else True
            return (now.tick < interval.ticks) & (now.status == clock.RUNNING) & (carry[1] > 0) & has_mass

        def steps(wanted: Any, attempt: Any, carry: tuple[State, Array]) -> tuple[State, Array]:
            attempt = with_joined_sums(attempt, AXIS) if self.layout.hardware.branch_free else attempt
            return lax.while_loop(wanted, lambda carry: (attempt(carry[0], interval), carry[1] - 1), carry)

        def is_usual(carry: tuple[State, Array]) -> Array:
            return self._is_usual(carry[0], interval)

        def in_turns(carry: tuple[State, Array]) -> tuple[State, Array]:
            """A GPU waits for the host at every loop, so the usual steps have a form without any."""
            carry = steps(lambda now: unfinished(now) & is_usual(now), partial(self.attempt, usual=True), carry)
            # At least one, lest the two loops round that test differently and both stand still.
            return steps(lambda now: unfinished(now) & ((now[1] == carry[1]) | ~is_usual(now)), self.attempt, carry)

        if self.layout.hardware.branch_free:
            return lax.while_loop(unfinished, in_turns, (state, budget))[0]
        return steps(unfinished, self.attempt, (state, budget))[0]

    def _is_usual(self, state: State, interval: Interval) -> Array:
        """Whether the next step has at most two stages, and one substep of the check."""
        noisy, now, _ = self._turn(state, interval)
        size = self.controller.plan(now, interval)[1]
        in_one = size <= (1 + policy.SUBSTEP_STRETCH) * state.paths.substep if self.check else True
        return (noisy | (self.controller.scheme(now, size).stages <= 2)) & in_one

    def _turn(self, state: State, interval: Interval) -> tuple[Any, Clock, Noise]:
        """Whether it is the SDE's, the clock for that kind of step, and the other kind's memory."""
        noisy: Any = self.share is not None and noise.is_due(state) & (interval.tick > 0)
        return noisy, *noise.exchanged(noisy, state.clock, state.noise)

    def attempt(self, state: State, interval: Interval, usual: bool = False) -> State:
        """One step, of the flow or of the SDE. If it is rejected, only the clock changes."""
        controller, flow = self.controller, self.flow
        noisy, now, waiting = self._turn(state, interval)
        ticks, size = controller.plan(now, interval)
        scheme, step = controller.scheme(now, size), self._step(state, interval, size)
        scheme = scheme._replace(rows=scheme.rows[:2]) if usual else scheme
        if state.ledger:
            state = state._replace(numbers=felt(state.ledger, state.numbers, size))
        new, midway, error, unsolved = self._tried(state, step, scheme, noisy)
        if flow.equation.timed:
            hidden = lax.stop_gradient(drive.hidden_from_step(flow, state, step)) / float(self.options.tolerance)
            error = error._replace(size=jnp.maximum(error.size, hidden))
        fault = jnp.where(error.finite, clock.RUNNING, jnp.where(unsolved, clock.UNSOLVED, clock.NOT_FINITE))
        now, accepted = controller.after(now, ticks, size, error, fault)
        now, waiting = noise.exchanged(noisy, now, waiting)
        waiting = waiting._replace(owed=waiting.owed + lax.stop_gradient(accepted * size * (waiting.share - noisy)))
        state = self._with_paths_advanced(state, step._replace(size=accepted * size), scheme.stages, midway, usual)
        moved = "particles", "fit", "averages", "ledger", "departures"
        after, kept = ({name: getattr(each, name) for name in moved} for each in (new, state))
        return state._replace(clock=now, noise=waiting, **self.layout.hardware.choose(accepted, lambda: after, kept))

    def _tried(self, state: State, step: Step, scheme: Scheme, noisy: Any) -> tuple[State, Array, StepError, Array]:
        """The state after a step, the positions half way, its error, and whether the score's solve broke down.

        The SDE moves the particles by itself. One stage of a step of no length then finds the flow where they stand.
        """
        kernel, choose, before = self.kernel, self.layout.hardware.choose, state.particles
        tolerance, drawing = float(self.options.tolerance), _drawing(step, state, _NOISE)
        still = noise.Kicked(before, before.position, state.ledger, state.departures, before.position, 0 * step.size)
        before, x, ledger, departures, midway, of_noise = choose(
            noisy, lambda: noise.kicked(kernel, self._sde, state, drawing, tolerance), still
        )
        size = jnp.where(noisy, 0, step.size)
        new, stages, unsolved = kernel.step(
            state._replace(particles=before._replace(position=x), ledger=ledger, departures=departures),
            step._replace(start=step.start + (step.size - size), size=size),
            scheme._replace(stages=jnp.where(noisy, 1, scheme.stages)),
        )
        # No derivative passes through a choice.
        judged = lax.stop_gradient((before.motion, new, stages, size))
        error = step_error(kernel, scheme, tolerance, self.controller.stabilised, *judged)
        log_density, gap = choose(
            noisy,
            lambda: noise.carried(kernel, before, new.particles, step.size),
            (new.particles.log_density, error.quadrature_gap),
        )
        return (
            new._replace(particles=new.particles._replace(log_density=log_density)),
            jnp.where(noisy, midway, self.flow.space.move(x, size / 2 * stages.increment.velocity)),
            error._replace(size=error.size + lax.stop_gradient(of_noise), quadrature_gap=gap),
            unsolved,
        )

    def misfit(self, state: State) -> Array:
        """As `trust.misfit`, on test functions that follow from the step's number."""
        key = jax.random.fold_in(_stream(state, _REVIEW), state.clock.steps)
        return trust.misfit(self.kernel.score, state.fit, state.particles.position, state.particles.motion.score, key)

    def diffuse(self, state: State, interval: Interval, ticks: Array) -> tuple[State, Array]:
        """A step of the SDE in place of the flow, which parts particles that coincide and loses their log-density.

        Also returns the rate at which noise adds to each diffusing coordinate's variance, as a share of it.
        """
        flow, layout, now, before = self.flow, self.layout, state.clock, state.particles.position
        step = self._step(state, interval, interval.length(now.tick, ticks))
        x = self._sde.euler(state, before, _drawing(step, state, _TIES), _shortest(step, 2), self.options, True)
        state, cloud = self._with_paths_advanced(state, step, 2, before), flow.cloud(layout, x, state.fit.shape)
        environment = flow.environment(flow.args(step.time_after(step.size / 2), state.numbers), cloud)
        diffusion = layout.mean(
            lambda real, x: column_sums(keep(real, flow.diffusion.diagonal(flow.sde_noise(environment, x)[1]))), x
        )
        fit = self.kernel.score.whiten(state.fit, x)
        status = jnp.where(jnp.isfinite(fit.shape.spread).all(), clock.RUNNING, clock.NOT_FINITE).astype(jnp.int32)
        state = state._replace(
            particles=state.particles._replace(position=x, log_density=layout.unknown(x.dtype)),
            fit=fit,
            averages=flow.averages(environment),
            clock=now._replace(tick=now.tick + ticks, steps=now.steps + 1, last=step.size, status=status),
        )
        return state, 2 * diffusion / cloud.spread[flow.equation.diffusing] ** 2

    def _step(self, state: State, interval: Interval, size: Array) -> Step:
        now = state.clock
        pace = jnp.where(self.controller.probes(now), 0, jnp.minimum(size * now.deformation / policy.FULL_PACE, 1))
        start = interval.start + now.tick.astype(size.dtype) * interval.tick
        return Step(start, size, (interval.earliest, interval.latest), now.steps, pace, _stream(state, _TRAINING))

    def _with_paths_advanced(self, state: State, step: Step, stages: Any, midway: Array, once: bool = False) -> State:
        paths, shortest = state.paths, _shortest(step, stages)
        baselines = {
            name: self._sde.euler(state, x, _drawing(step, state, _BASELINES), shortest, self.options, name == "sde")
            for name, x in paths.baselines.items()
        }
        masses: Any = paths.log_masses and dict(paths.log_masses)
        for name in masses or ():
            old, new = paths.baselines[name], baselines[name]
            before, after = (
                self._sde.own_field(state, x, step.time_after(at)) for x, at in ((old, 0), (new, step.size))
            )
            renewal = Population(self.flow, self.layout).renewed(
                before, after, old, new, _drawing(step, state, _BASELINES), name == "sde"
            )
            baselines[name], masses[name] = renewal.position, masses[name] + renewal.log_change
        if self.check:
            paths = self.check.advance(state, midway, _drawing(step, state, _CHECK), shortest, once)
        return state._replace(paths=paths._replace(baselines=baselines, log_masses=masses))


def _stream(state: State, stream: int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(state.key), stream)


def _drawing(step: Step, state: State, stream: int) -> Step:
    return step._replace(key=jax.random.fold_in(_stream(state, stream), step.number))


def _shortest(step: Step, stages: Any) -> Array:
    return step.size / (policy.MOST_SUBSTEPS * jnp.maximum(stages, 2) ** 2)

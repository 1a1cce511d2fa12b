"""Take steps through an interval: size each, accept or reject it, and bring the companion and the baselines along.

Here every step is the SDE's, as in the `samples` recipe. `with_flow.py` adds the flow's steps to them.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.compilation.reductions import with_joined_sums
from msbtm.solver import policy
from msbtm.solver.companion import Companion
from msbtm.solver.layout import AXIS
from msbtm.solver.options import Time
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.training import Fit
from msbtm.solver.sde.ledger import felt, has_run_out
from msbtm.solver.sde.stepper import Move, Sde
from msbtm.solver.state import Departures, Ensemble, Ledger, Noise, Particles, State
from msbtm.solver.stepping import clock, drive, noise
from msbtm.solver.stepping.clock import Clock, Interval, Step
from msbtm.solver.stepping.control import Controller
from msbtm.solver.stepping.error import StepError
from msbtm.solver.stepping.schemes import Scheme, schemes

TRAINING, BASELINES, COMPANION, TIES, NOISE, PULSES = range(6)  # Independent streams of random numbers


class Stepper:
    share: float | None = 1.0  # Of the time that is the SDE's, at the start

    def __init__(self, sde: Sde, options: Time, companion: Companion | None) -> None:
        self.sde, self.terms, self.layout, self.options, self.companion = sde, sde.terms, sde.layout, options, companion
        self.controller = Controller(options, schemes("heun", False))

    @property
    def has_unusual_steps(self) -> bool:
        return self.companion is not None

    def init(self, x: Array, log_density: Any, theta: Any, shape: CloudShape, numbers: Array, key: Array) -> State:
        """As `Kernel.init`."""
        state, equation = self._first_state(x, log_density, theta, shape, numbers, key), self.terms.equation
        if equation.changes_mass:
            zero, none = state.clock.last, jnp.zeros(len(equation.exit_names), x.dtype)
            state = state._replace(ledger=Ledger._make([zero] * len(Ledger._fields))._replace(exited=none, unfelt=none))
        if equation.exits:
            state = state._replace(departures=Departures(*(jnp.nan * each for each in (x[:, 0], x, x[:, 0]))))
        return state._replace(noise=state.noise._replace(share=state.noise.share + (self.share or 0)))

    def _first_state(
        self, x: Array, log_density: Any, theta: Any, shape: CloudShape, numbers: Array, key: Array
    ) -> State:
        nothing: Any = None
        state = State.at_start(Particles(x, nothing, nothing), Fit(shape, *[nothing] * 7), nothing, numbers, key)
        return state._replace(averages=self.terms.averages(self.sde.environment(state, x, state.clock.last)))

    def advance(self, state: State, interval: Interval, budget: Any) -> State:
        """Step towards the interval's end, in at most `budget` attempts. The budget changes no result."""

        def unfinished(carry: tuple[State, Array]) -> Array:
            now, ledger = carry[0].clock, carry[0].ledger
            has_mass = ~has_run_out(self.terms.equation, ledger) if ledger else True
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

        if self.layout.hardware.branch_free and self.has_unusual_steps:
            return lax.while_loop(unfinished, in_turns, (state, budget))[0]
        return steps(unfinished, self.attempt, (state, budget))[0]

    def _is_usual(self, state: State, interval: Interval) -> Array:
        """Whether the next step has at most two stages, and one substep of the companion."""
        noisy, now, _ = self._turn(state, interval)
        size = self.controller.plan(now, interval)[1]
        in_one = size <= (1 + policy.SUBSTEP_STRETCH) * state.companion.substep if self.companion else True
        return (noisy | (self.controller.scheme(now, size).stages <= 2)) & in_one

    def _turn(self, state: State, interval: Interval) -> tuple[Any, Clock, Noise]:
        """Whether it is the SDE's, the clock for that kind of step, and the other kind's memory."""
        noisy = self._is_noisy(state, interval)
        return noisy, *noise.exchanged(noisy, state.clock, state.noise)

    def _is_noisy(self, state: State, interval: Interval) -> Any:
        return True

    def attempt(self, state: State, interval: Interval, usual: bool = False) -> State:
        """One step, of the flow or of the SDE. If it is rejected, only the clock changes."""
        controller, terms = self.controller, self.terms
        noisy, now, waiting = self._turn(state, interval)
        ticks, size = controller.plan(now, interval)
        scheme, step = controller.scheme(now, size), self._step(state, interval, size)
        scheme = scheme._replace(rows=scheme.rows[:2]) if usual else scheme
        if state.ledger:
            state = state._replace(numbers=felt(state.ledger, state.numbers, size))
        new, error, unsolved = self._tried(state, step, scheme, noisy, interval)
        if terms.equation.timed:
            hidden = lax.stop_gradient(drive.hidden_from_step(terms, state, step)) / float(self.options.tolerance)
            error = error._replace(size=jnp.maximum(error.size, hidden))
        fault = jnp.where(error.finite, clock.RUNNING, jnp.where(unsolved, clock.UNSOLVED, clock.NOT_FINITE))
        now, accepted = controller.after(now, ticks, size, error, fault)
        now, waiting = noise.exchanged(noisy, now, waiting)
        waiting = waiting._replace(owed=waiting.owed + lax.stop_gradient(accepted * size * (waiting.share - noisy)))
        state = self._with_paths_advanced(state, step._replace(size=accepted * size), scheme.stages, usual)
        moved = "particles", "fit", "averages", "ledger", "departures"
        after, kept = ({name: getattr(each, name) for name in moved} for each in (new, state))
        return state._replace(clock=now, noise=waiting, **self.layout.hardware.choose(accepted, lambda: after, kept))

    def _tried(
        self, state: State, step: Step, scheme: Scheme, noisy: Any, interval: Interval
    ) -> tuple[State, StepError, Any]:
        """The state after a step, its error, and whether the score's solve broke down."""
        state, move = self._kicked(state, step)
        shape = self.terms.geometry.measure(self.layout, state.fit.shape, move.position)
        zero, finite = jnp.zeros_like(move.error), jnp.isfinite(shape.spread).all() & ~jnp.isnan(move.error)
        state = state._replace(fit=state.fit._replace(shape=shape), averages=self.terms.averages(move.environment))
        return state, StepError(move.error, zero, move.speed, zero, zero, finite, zero), False

    def _kicked(self, state: State, step: Step, carried: Any = None, scores: Any = None) -> tuple[State, Move]:
        """With the particles' positions and their mass after a step of the SDE."""
        move = self.sde.step(state, state.particles.position, drawing(step, state, NOISE), carried, scores)
        if move.renewal:
            state = state._replace(ledger=move.renewal.ledger, departures=move.renewal.departures)
        return state._replace(particles=state.particles._replace(position=move.position)), move

    def _step(self, state: State, interval: Interval, size: Array) -> Step:
        now = state.clock
        pace = jnp.where(self.controller.probes(now), 0, jnp.minimum(size * now.deformation / policy.FULL_PACE, 1))
        start = interval.start + now.tick.astype(size.dtype) * interval.tick
        return Step(start, size, (interval.earliest, interval.latest), now.steps, pace, stream(state, TRAINING))

    def _with_paths_advanced(self, state: State, step: Step, stages: Any, once: bool = False) -> State:
        paths, shortest, chosen = state.paths, shortest_substep(step, stages), self.options.baseline_step
        baselines, substeps, masses = {}, {}, dict[str, Any]()
        for name, x in paths.baselines.items():
            sde = dataclasses.replace(self.sde, noise="independent" if name == "sde" else "none")
            substep = paths.substeps[name] if chosen == "auto" else jnp.full_like(step.size, chosen)
            ledger = (
                state.ledger._replace(log_mass=paths.log_masses[name]) if state.ledger and paths.log_masses else None
            )
            own = Ensemble(x, ledger, substep)
            own = sde.through(state, own, drawing(step, state, BASELINES), shortest, fixed=chosen != "auto")
            baselines[name], substeps[name], masses[name] = own.position, own.substep, ledger and own.ledger.log_mass
        paths = paths._replace(baselines=baselines, substeps=substeps, log_masses=paths.log_masses and masses)
        if not self.companion:
            return state._replace(paths=paths)
        if self.terms.equation.timed:
            missed = drive.passed_over(self.terms, self.layout, state, drawing(step, state, PULSES))
            paths = paths._replace(missed=jnp.where(missed[0] > paths.missed[0], missed, paths.missed))
        companion = self.companion.advance(state, drawing(step, state, COMPANION), shortest, once)
        return state._replace(paths=paths, companion=companion)


def stream(state: State, number: int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(state.key), number)


def drawing(step: Step, state: State, number: int) -> Step:
    """With that stream's key for this step."""
    return step._replace(key=jax.random.fold_in(stream(state, number), step.number))


def shortest_substep(step: Step, stages: Any) -> Array:
    return step.size / (policy.MOST_SUBSTEPS * jnp.maximum(stages, 2) ** 2)

"""Move the cloud by one step: plan it, try it, and accept or reject it.

A plain `Mover` takes only steps of the SDE, which is all that the recipe `samples` needs. A `FlowMover` takes the
flow's, and those of the SDE between them wherever noise has a share.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import keep
from msbtm.solver.options import Time
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.training import ScoreFit
from msbtm.solver.sde.ledger import felt
from msbtm.solver.sde.stepper import Move, Sde
from msbtm.solver.state import Departures, Ledger, Noise, ParticleArrays, State
from msbtm.solver.stepping import clock, drive, noise
from msbtm.solver.stepping.clock import Clock, Interval, Step
from msbtm.solver.stepping.control import Controller
from msbtm.solver.stepping.error import StepError, step_error
from msbtm.solver.stepping.schemes import Rates, Scheme, Stages, schemes
from msbtm.solver.stepping.streams import Stream, drawing, key_of

# The parts of the state that a step of the cloud changes, unless it is rejected
_MOVED = "particles", "fit", "averages", "ledger", "departures", "blur", "audits", "density"


class Plan(NamedTuple):
    """The next step."""

    is_noisy: Any  # Whether it is the SDE's
    ticks: Array  # Its length on the clock
    step: Step
    scheme: Scheme  # The Runge-Kutta scheme, if it is the flow's
    clock: Clock  # With the memory of steps of its own kind
    waiting: Noise  # With that of the other kind


class Outcome(NamedTuple):
    """How a step has gone."""

    error: StepError
    unsolved: Any = False  # Whether the score's linear solve broke down


class Mover:
    share: float = 1.0  # The SDE's share of the time, at the start

    def __init__(self, sde: Sde, options: Time) -> None:
        self.sde, self.terms, self.layout, self.options = sde, sde.terms, sde.layout, options
        self.controller = Controller(options, schemes("heun", False))

    def init(self, x: Array, log_density: Any, theta: Any, shape: CloudShape, numbers: Array, key: Array) -> State:
        """The arguments are those of `Kernel.init`."""
        state, equation = self._first_state(x, log_density, theta, shape, numbers, key), self.terms.equation
        if equation.changes_mass:
            zero, none = state.clock.last, jnp.zeros(len(equation.exit_names), x.dtype)
            ledger = Ledger._make([zero] * len(Ledger._fields))._replace(exited=none, unfelt=none)
            state = state._replace(ledger=ledger._replace(log_mass=jnp.log(numbers[len(none)])))
        if equation.exits and not equation.switching:  # With switching, no row stays one particle's.
            state = state._replace(departures=Departures(*(jnp.nan * each for each in (x[:, 0], x, x[:, 0]))))
        returns = jnp.zeros_like(x) if equation.returning else None
        return state._replace(noise=state.noise._replace(share=state.noise.share + self.share), returns=returns)

    def _first_state(
        self, x: Array, log_density: Any, theta: Any, shape: CloudShape, numbers: Array, key: Array
    ) -> State:
        nothing: Any = None
        state = State.at_start(
            ParticleArrays(x, nothing, nothing), ScoreFit(shape, *[nothing] * 7), nothing, numbers, key
        )
        return state._replace(averages=self.terms.averages(self.sde.environment(state, x, state.clock.last)))

    def is_parting_ties(self, state: State) -> Any:
        """Whether noise has still to blur equal values in the start."""
        return np.False_ if state.blur is None else (state.blur > 0).any()

    def _is_noisy(self, state: State, has_length: Array) -> Any:
        return True

    def plan(self, state: State, interval: Interval, usual: bool = False) -> tuple[State, Plan]:
        """The state with the mass and exit rates that the terms will feel, and the plan.

        With `usual`, the step is known to have at most two stages.
        """
        controller, stands_still = self.controller, state.due.refresh
        is_noisy = self._is_noisy(state, (interval.tick > 0) & ~stands_still)
        now, waiting = noise.exchanged(is_noisy, state.clock, state.noise)
        ticks, size = (jnp.where(stands_still, 0, each) for each in controller.plan(now, interval))
        scheme = controller.scheme(now, size)
        pace = jnp.where(controller.probes(now), 0, jnp.minimum(size * now.deformation / policy.FULL_PACE, 1))
        start = interval.start + jnp.where(stands_still & state.due.arrival, interval.ticks, now.tick) * interval.tick
        key = key_of(state, int(Stream.TRAINING))
        step = Step(start, size, (interval.earliest, interval.latest), now.steps, pace, key)
        plan = Plan(is_noisy, ticks, step, scheme._replace(rows=scheme.rows[:2]) if usual else scheme, now, waiting)
        return state._replace(numbers=felt(state.ledger, state.numbers, size)) if state.ledger else state, plan

    def tried(self, state: State, plan: Plan, interval: Interval) -> tuple[State, Outcome]:
        """The state after the step, whether or not that will be accepted."""
        state, move = self._kicked(state, plan.step)
        shape = self.terms.geometry.measure(self.layout, state.fit.shape, move.position)
        zero, finite = jnp.zeros_like(move.error), jnp.isfinite(shape.spread).all() & ~jnp.isnan(move.error)
        error = StepError(move.error, zero, move.speed, zero, zero, finite, zero)
        return state._replace(fit=state.fit._replace(shape=shape)), Outcome(error)

    def settled(
        self, before: State, after: State, plan: Plan, outcome: Outcome, interval: Interval
    ) -> tuple[State, Step]:
        """The state once the step is accepted or rejected, and the step as it was taken: of size 0 if rejected."""
        step, error = plan.step, outcome.error
        if self.terms.equation.timed:
            hidden = drive.hidden_from_step(self.terms, before, step)
            error = error._replace(
                size=jnp.maximum(error.size, lax.stop_gradient(hidden) / float(self.options.tolerance))
            )
        error, unsolved = self._of_all_species(error), self.layout.of_species(jnp.asarray(outcome.unsolved)).any()
        fault = jnp.where(error.finite, clock.RUNNING, jnp.where(unsolved, clock.UNSOLVED, clock.NOT_FINITE))
        now, accepted = self.controller.after(plan.clock, plan.ticks, step.size, error, fault)
        now, waiting = noise.exchanged(plan.is_noisy, now, plan.waiting)
        taken = accepted * step.size
        waiting = waiting._replace(owed=waiting.owed + lax.stop_gradient(taken * (waiting.share - plan.is_noisy)))
        # The next interval counts its ticks from 0. Beyond a jump or a pulse the steps may be far shorter than they
        # have been, which must not pass for a blow-up.
        arrives = now.tick == interval.ticks
        forgets = arrives & ~interval.ends_on_frame
        now = now._replace(tick=jnp.where(arrives, 0, now.tick), longest=jnp.where(forgets, 0, now.longest))
        waiting = waiting._replace(longest=jnp.where(forgets, 0, waiting.longest))
        new, old = ({name: getattr(each, name) for name in _MOVED} for each in (after, before))
        state = before._replace(**self.layout.hardware.choose(accepted, lambda: new, old))
        # Steps that part ties fit no score. So the flow must be found after the last of them, and for a frame.
        refresh = self.is_parting_ties(before) & (taken > 0) & (arrives | ~self.is_parting_ties(state))
        due = before.due._replace(refresh=refresh, arrival=arrives | (before.due.refresh & before.due.arrival))
        return state._replace(clock=now, noise=waiting, due=due), step._replace(size=taken)

    def _of_all_species(self, error: StepError) -> StepError:
        """Species take their steps together, so the worst of them decides."""
        if not self.layout.has_species:
            return error
        each = self.layout.of_species(error)
        return StepError(*(part.max() for part in each))._replace(
            stiffness=each.stiffness[each.jitter.argmax()],
            finite=each.finite.all(),
            quadrature_gap=error.quadrature_gap,
        )

    def _kicked(self, state: State, step: Step, carried: Any = None, scores: Any = None) -> tuple[State, Move]:
        """The state with the positions and the mass after a step of the SDE, and all else that the step has found."""
        move = self.sde.step(state, state.particles.position, drawing(step, state, Stream.NOISE), carried, scores)
        if move.renewal:
            state = state._replace(ledger=move.renewal.ledger, departures=move.renewal.departures)
            state = state._replace(numbers=move.environment.args.numbers)  # With the mass at the step's end
        particles = state.particles._replace(position=move.position)
        return state._replace(particles=particles, averages=self.terms.averages(move.environment)), move


class FlowMover(Mover):
    def __init__(self, kernel: Kernel, sde: Sde, options: Time, share: float | None, audit_cost: int | None) -> None:
        """`share` is the SDE's at the start. If it is None, the program holds no steps of the SDE at all.

        `audit_cost` is in steps. If it is None, the score is fitted after every step of the SDE.
        """
        super().__init__(sde, options)
        self.kernel, self.flow, self.share, self._has_noise = kernel, kernel.flow, share or 0.0, share is not None
        self.controller = Controller(options, schemes(options.integrator, options.step == "auto"))
        self._audit_cost = audit_cost

    def _first_state(self, *arguments: Any) -> State:
        state = self.kernel.init(*arguments)
        return self._with_density(state, jnp.full_like(state.clock.last, self.options.start), None)

    def _with_density(self, state: State, t: Array, before: Any) -> State:
        return state._replace(density=self.flow.density(self.layout, *state.particles[:2], t, before))

    def _is_noisy(self, state: State, has_length: Array) -> Any:
        """A step of no length only finds the flow, unless it must first remove what lies beyond an exit."""
        return bool(state.ledger) or (
            self._has_noise and (noise.is_due(state) | self.is_parting_ties(state)) & has_length
        )

    def tried(self, state: State, plan: Plan, interval: Interval) -> tuple[State, Outcome]:
        """After a step of the SDE, one stage of no length finds the flow at the new positions."""
        kernel, choose, step, is_noisy = self.kernel, self.layout.hardware.choose, plan.step, plan.is_noisy
        coasts = self._coasts(state, plan, interval)
        moved, before, of_noise = choose(
            is_noisy, lambda: self._by_noise(state, step), (state, state.particles, 0 * step.size)
        )
        size = jnp.where(is_noisy, 0, step.size)
        new, stages, unsolved = choose(
            coasts is False or ~coasts,
            lambda: kernel.step(
                moved,
                step._replace(start=step.start + (step.size - size), size=size),
                plan.scheme._replace(stages=jnp.where(is_noisy, 1, plan.scheme.stages)),
            ),
            (moved, Stages.at_start(Rates(*before.motion[:2])), jnp.zeros((), bool)),
        )
        # No derivative passes through the choice of a step.
        judged = lax.stop_gradient((before.motion, new, stages, size))
        error = step_error(kernel, plan.scheme, float(self.options.tolerance), self.controller.stabilised, *judged)
        carried = new.particles.log_density, error.quadrature_gap
        log_density, gap = choose(is_noisy, lambda: noise.carried(kernel, before, new.particles, step.size), carried)
        new = new._replace(particles=new.particles._replace(log_density=log_density))
        new = choose(coasts, lambda: self._without_score(new), new)
        new = self._with_density(new, step.start + step.size, state.density)
        error = error._replace(finite=error.finite & jnp.isfinite(new.fit.shape.spread).all())
        return new, Outcome(error._replace(size=error.size + lax.stop_gradient(of_noise), quadrature_gap=gap), unsolved)

    def _coasts(self, state: State, plan: Plan, interval: Interval) -> Any:
        """Whether this is a step of the SDE after which no score need be fitted.

        Such steps need a score only to carry the log-density. That is of no use if it is lost already, or if an audit
        at the next frame would be cheaper. The last few steps before that frame still fit one, to train its features.
        """
        if not self._has_noise or (self._audit_cost is None and state.blur is None):
            return False
        size, record, coasts = plan.step.size, state.audits, self.is_parting_ties(state)
        if self._audit_cost is not None:
            whole, left = (
                ticks * interval.tick for ticks in (interval.ticks, interval.ticks - plan.clock.tick - plan.ticks)
            )
            is_of_no_use = record.is_lost | (record.is_renewed & (whole > self._audit_cost * size))
            is_far = left > jnp.minimum(policy.STEPS_TO_CATCH_UP * size, whole / 4)
            coasts |= (state.noise.share >= 1) & self.layout.of_species(is_of_no_use).all() & is_far
        return coasts & (size > 0)

    def _without_score(self, state: State) -> State:
        """With only the cloud's shape brought up to date, which the next step of the SDE needs."""
        x = state.particles.position
        return state._replace(
            particles=state.particles._replace(log_density=self.layout.unknown(x.dtype)),
            fit=self.kernel.score.whiten(state.fit, x),
            audits=state.audits._replace(is_lost=jnp.array(True)),
        )

    def _by_noise(self, state: State, step: Step) -> tuple[State, ParticleArrays, Array]:
        """The state after a step of the SDE, the particles before it, and its error.

        Where the step has copied a particle, the copy's rows hold its parent's past.
        """
        before = state.particles
        state, move = self._kicked(state, step, before, before.motion.score)
        if renewal := move.renewal:
            log_density = renewal.carried.log_density + renewal.growth - renewal.log_change
            before = keep(self.layout.real(), renewal.carried._replace(log_density=log_density))
        # The flow knows no source, so each frame has to fit the log-density.
        if self.flow.equation.resets or self.flow.equation.switching:
            before = before._replace(
                log_density=jnp.where(step.size > 0, self.layout.unknown(step.size.dtype), before.log_density)
            )
            state = state._replace(audits=state.audits._replace(is_lost=state.audits.is_lost | (step.size > 0)))
        if state.blur is not None:
            state = state._replace(blur=jnp.maximum(state.blur - step.size * self._blurring_rate(state, move), 0))
        now = before._replace(position=move.position)
        if felt := move.environment.args.density:  # Until the score can carry them, the new values are extrapolated.
            ahead = self.layout.map(partial(felt.log_at, move.environment.args.t), move.position)
            now = now._replace(log_density=jnp.where(step.size > 0, ahead, now.log_density))
        return state._replace(particles=now), before, move.error

    def _blurring_rate(self, state: State, move: Move) -> Array:
        """The rate at which noise adds to each diffusing coordinate's variance, as a share of that variance."""
        flow, spread = self.flow, self.flow.geometry.in_space(state.fit.shape)[1]
        diffusion = self.layout.average(
            lambda x: flow.diffusion.form.diagonal(flow.sde_noise(move.environment, x)[1]), move.position
        )
        return self.layout.of_species(2 * diffusion / spread[flow.equation.diffusing] ** 2).min(axis=0)

"""The whole algorithm: one pure step on one `State`. Its numbered parts are those of `docs/method.md`.

The cloud follows a deterministic flow, whose diffusion term is a score fitted to the particles. Each particle carries
its own log-density along. Both may stray from the truth, so each has a second opinion:

- The positions are compared with the companion, which follows the SDE and needs no score. If the flow turns out to be
  the worse of the two, the cloud *switches*: it takes the companion's positions, and follows the SDE from then on.
- The log-density is *audited* against one fitted to the positions, which replaces it once it has drifted.

A *frame* is a time at which the run reports its results. `msbtm.transport` calls `step` as it stands. A run calls the
same methods in the same order, but compiles each by itself, so that it never waits for one that it does not need. It
reports what `measure` returns, with the log-density and the entropy as they are after the audit.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from msbtm.solver import policy
from msbtm.solver.companion import Companion
from msbtm.solver.comparison import distance_between
from msbtm.solver.density.audit import Auditor
from msbtm.solver.layout import first_devices
from msbtm.solver.observer import Observer
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.state import Comparison, State
from msbtm.solver.stepping import baselines, drive
from msbtm.solver.stepping.clock import RUNNING, Interval
from msbtm.solver.stepping.loops import when
from msbtm.solver.stepping.movers import Mover
from msbtm.solver.stepping.streams import Stream, drawing


@dataclass(frozen=True)
class Solver:
    """The parts that `assembly.py` has chosen for one equation. Each method works on one device's share of a state."""

    mover: Mover  # Sizes and takes the cloud's steps: those of the SDE, and with a score those of the flow
    observer: Observer  # Measures a frame
    companion: Companion | None
    auditor: Auditor | None  # None without a score, since there is then no density
    may_switch: bool  # False if the user has fixed the share of noise
    checks: bool  # Whether the companion also gives error bars. If not, it rests once the cloud has switched.

    def step(self, state: State, interval: Interval) -> State:
        """One attempt to move on through an interval of time, followed by whatever has then fallen due."""
        state = self.move(state, interval)  # 1. and 2.
        if self.companion:
            state = when(state.due.comparison, self.compare, state)  # 3.
            state = when(state.due.switch, self.switch, state)  # 4.
        # A frame shows the score and the velocity, so after a switch it waits for the move that finds them anew.
        is_at_frame = state.due.arrival & interval.ends_on_frame & ~state.due.refresh
        state = when(is_at_frame, lambda state: self.measure(state, interval.latest)[0], state)
        return when(state.due.audit, self.audit, state) if self.auditor else state  # 5.

    def move(self, state: State, interval: Interval, usual: bool = False) -> State:
        """Move the cloud by one step, and the companion with it.

        With `usual`, the step is known to need no loop over stages or substeps, which is quicker on a GPU.
        """
        # 1. Move the cloud. The plan has the step's length, and says whether it is the flow's or the SDE's.
        #    In the flow's, each Runge-Kutta stage fits the score s anew. Then dx = v dt and d log ρ = −∇·v dt.
        #    In the SDE's, particles that meet an exit give their places to copies of others, or are reset.
        #    The score is then fitted at the new positions to carry log ρ there, unless the next audit will be cheaper.
        state, plan = self.mover.plan(state, interval, usual)
        moved, outcome = self.mover.tried(state, plan, interval)
        # A step whose estimated error is too large is rejected: the cloud stays as it was, `taken` has no length, and
        # the next attempt is shorter.
        moved, taken = self.mover.settled(state, moved, plan, outcome, interval)

        # 2. Move the companion over the time that the cloud has covered. It feels nothing of the cloud or its score.
        #    The one exception is a density that the terms take, which only the cloud can give.
        state = state._replace(density=moved.density)
        moved = moved._replace(baselines=baselines.advanced(self.mover, state, taken, plan.scheme.stages))
        if not self.companion:
            return moved
        taken = drawing(taken._replace(size=taken.size * self.needs_companion(state)), state, Stream.COMPANION)
        companion = self.companion.advance(state, taken, plan.scheme.stages, usual)
        # Comparisons come at fixed counts of steps, so that neither the frames nor a restart change their outcome.
        is_due = (moved.clock.steps >= state.comparison.next_step) & (moved.clock.status == RUNNING)
        return moved._replace(
            companion=companion,
            missed_pulse=drive.largest_missed(
                self.mover.terms, self.mover.layout, state, drawing(taken, state, Stream.PULSES)
            ),
            due=moved.due._replace(comparison=is_due & self.needs_companion(state)),
        )

    def compare(self, state: State) -> State:
        """3. Compare the cloud with the companion, and decide whether to switch.

        The companion is made of independent groups, whose scatter shows its own error. So the part of the two clouds'
        distance that this scatter does not explain is the flow's error.
        """
        assert self.companion
        found, steps = distance_between(self.companion, state), state.clock.steps
        is_flow = (state.noise.share < 1) & ~self.mover.is_parting_ties(state)
        may_switch = self.may_switch & is_flow & (found.lost < policy.LOST_PATHS)
        # `excess` is the squared distance, over the most that chance would usually give if both clouds were equally
        # good. It seldom exceeds 1 twice running. A flow with far more error than plain samples gets no second chance.
        is_worse = may_switch & (found.excess > 1)
        switches = (is_worse & state.comparison.was_worse) | (may_switch & (found.ratio > policy.DOUBTFUL_RATIO))
        wait = policy.comparison_wait(steps, is_nearly_worse=may_switch & (found.excess > policy.NEARLY_WORSE))
        # Devices may round differently, so all take the first one's decision.
        switches, is_worse, wait = first_devices(self.mover.layout, (switches, is_worse, wait))
        return state._replace(
            comparison=Comparison(
                steps + wait, is_worse, found.worst, found.gap, found.ratio, found.resolution, found.lost
            ),
            due=state.due._replace(comparison=jnp.array(False), switch=switches),
        )

    def switch(self, state: State) -> State:
        """4. Give the particles the companion's positions, and the SDE all further steps. There is no way back.

        The log-density that they carried belongs to their old places, so the next frame's audit must fit it anew. The
        companion keeps its own paths and goes on with its own noise, for the error bars. A run whose mass changes never
        comes here, since all its steps are the SDE's from the start.
        """
        assert self.companion
        x, unknown = self.companion.taking_over(state), self.mover.layout.unknown(state.noise.share.dtype)
        return state._replace(
            particles=state.particles._replace(position=x, log_density=unknown),
            noise=state.noise._replace(share=jnp.ones_like(state.noise.share), proposal=state.companion.substep),
            audits=state.audits._replace(is_lost=jnp.array(True)),
            due=state.due._replace(switch=jnp.array(False), refresh=jnp.array(True)),
        )

    def measure(self, state: State, t: Array) -> tuple[State, dict[str, Any]]:
        """The state to go on from after a frame at time t, and the frame's moments and diagnostics.

        It asks for an audit if the log-density is unknown, or if the wait that the last audit set is over.
        """
        values, state = self.observer.values(state, t), self.observer.reset(state)
        if self.auditor:
            audits, is_due = self.auditor.at_frame(state, t, values)
            state = state._replace(audits=audits, due=state.due._replace(audit=is_due))
        return state, values

    def audit(self, state: State) -> State:
        """5. Fit a log-density to the positions alone, and compare the carried one with it. No particle moves.

        The carried values are the more precise at first, but keep every error that the score has made. The fit has no
        memory, and estimates its own error. While that error explains their difference, the particles keep their
        values. Otherwise, or if those are unknown, they take the fit's and carry on from them. From then on every audit
        renews them, unless the fit's error has doubled. Either way the record gets the estimated error, and a wait that
        follows how quickly the two have parted.

        Beyond the plane, the fit may show that the flow has bent the cloud. It is then made to the companion's paths.
        """
        assert self.auditor
        return self.auditor.applied(state, self.auditor.audited(self.auditor.evidence(state)))

    def init(self, x: Array, log_density: Any, theta: Any, shape: CloudShape, numbers: Array, key: Array) -> State:
        """The state for particles at x. The arguments are those of `Kernel.init`.

        The caller has still to place the companion's paths and any `returns`. The first move must have no length.
        """
        state = self.mover.init(x, log_density, theta, shape, numbers, key)
        state = state._replace(audits=self.auditor and self.auditor.at_start(x.dtype))
        return self.companion.added_to(state) if self.companion else state

    def needs_companion(self, state: State) -> Any:
        return self.checks or state.noise.share < 1

"""The one loop of a run. It sends the solver from frame to frame and reports what that finds, and touches no file.

All that moves the particles or changes their density is in `solver/step.py`. The host chooses the intervals of time,
calls the parts of a step that are due, and compiles the solver again when it needs a finer mesh or the SDE's steps.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from msbtm.compilation.functions import tally
from msbtm.compilation.garbage import uncollected
from msbtm.errors import RunError
from msbtm.runner import balance, error_bars, health, inspection, standing, steadiness, team
from msbtm.runner.crawling import CrawlWatch, Mark
from msbtm.runner.first_state import first_state, restored
from msbtm.runner.kept_particles import KeptParticles
from msbtm.runner.results import results_of
from msbtm.runner.schedule import changes_ahead, interval_between, stops_of
from msbtm.runner.stopwatch import Stopwatch
from msbtm.runner.watchers import Watcher
from msbtm.settings.frame_times import next_frame_time
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import Program
from msbtm.solver.sde.ledger import has_run_out
from msbtm.solver.state import State
from msbtm.solver.stepping import clock
from msbtm.solver.stepping.clock import Interval
from msbtm.storage.frames import Frame, of_the_run_once
from msbtm.storage.progress import Progress, StepEnd

# The host wakes about this often, to see whether it should stop.
_CYCLE_SECONDS = 1.0
_MOST_STEPS_PER_CYCLE = 1024


class Diverged(RunError):
    """The solver cannot go on. Every process raises this at the same step."""


def watched(state: State) -> tuple[Any, ...]:
    """All that the host reads of a state after each stretch of steps."""
    return state.due, state.clock, state.noise, state.ledger, state.missed_pulse


class Simulation(Stopwatch):
    """A run in memory: the compiled solver, its state, and where it stands among the frames."""

    def __init__(
        self,
        assembly: Assembly,
        devices: Sequence[Any],
        every: float,
        watcher: Watcher,
        inspects: bool = True,
        kept_particles: int | None = None,
    ) -> None:
        """Unless it `inspects` them, it leaves the frames' log-density alone, and never stops for a steady state.

        The frames hold `kept_particles`, by default all.
        """
        self._kept_particles = kept_particles
        super().__init__()
        self._inspects = inspects
        self.limits = (assembly.options.time.start,) * 2  # In the last step, the terms saw no time beyond these.
        self.assembly, self.every, self._watcher, self._log = assembly, every, watcher, watcher.log
        self._mesh, self._time = mesh_of(devices), assembly.options.time
        self.progress = Progress(self._time.start, self._time.start, assembly.first_cells())
        self.program = Program(assembly, self._mesh, self.progress.cells)
        self.state: State
        self.time, self.steps, self.budget = self._time.start, 0, 1
        self.while_compiling: Callable[[], Any] = lambda: None
        self._unannounced, self._rebuilt, self._prepared = standing.announcement(self.program), False, False
        self._crawl_watch = CrawlWatch(self._time, every)

    @cached_property
    def kept(self) -> KeptParticles:
        """The particles that frames keep. It is made on first use, since resuming may change their division."""
        return KeptParticles(self.program, self._kept_particles)

    @property
    def finished(self) -> bool:
        progress = self.progress
        return progress.frames > 0 and (
            progress.frame_time >= self._time.end or progress.rest.steady or progress.emptied
        )

    @property
    def attributes(self) -> dict[str, Any]:
        return standing.attributes(self.program, self.progress)

    @property
    def standing(self) -> dict[str, Any]:
        """What the summary tells of the run. It is nothing until there is a frame."""
        if not self.progress.frames:
            return {}
        return {"time": self.time, "steps": self.steps, **standing.summary(self.program, self.progress)}

    def begin(self, stop_requested: Callable[[], bool] = lambda: False) -> None:
        self._warn(health.equation_warnings(self.assembly))
        with self.timed("compile"):
            self.prepare()
            self.state = first_state(self.program, stop_requested)
            self.progress.check.has_companion = bool(self.program.solver.companion)

    def resume(self, progress: Progress, size: tuple[int, int], restore: Callable[[State], State]) -> None:
        """`size` is the network's width and clusters. `restore` fills a state of the right shapes."""
        self.progress, self.assembly = progress, dataclasses.replace(self.assembly, kept_size=size)
        self._rebuild()
        self.state = restored(self.program, restore(self.program.abstract_state()), progress)
        self.steps = int(self.state.clock.steps)
        self.time = self._interval().time(int(self.state.clock.tick))
        # The run may have been extended, to where its equation changes.
        progress.rest.steady = progress.rest.steady and not changes_ahead(self.program, self.state, self.time)

    def frames(
        self, budget: int | None = None, stop_requested: Callable[[], bool] = lambda: False
    ) -> Iterator[Frame | None]:
        """Go on to the end, yielding each frame, and None about once a second between frames. Every process must.

        A caller may save a checkpoint or leave at any yield. With a `budget`, those are at most so many steps apart.
        """
        while not self.finished:
            stops, agreed = team.gathered([stop_requested(), -self.budget]).max(axis=0).tolist()
            if stops:
                return
            frame = self.cycle(budget or -agreed)
            self._watcher.advanced(self._time.start, self.time, self._time.end, self.steps)
            yield frame

    def cycle(self, budget: int | None = None) -> Frame | None:
        """Take at most `budget` steps towards the next frame, and return that if it is reached."""
        progress, budget = self.progress, budget or self.budget
        progress.last_check = None  # The run has been extended.
        progress.warnings.pop("last check", None)
        if self._rebuilt:  # Compiling keeps the host from its signals, and the budget was set for cheaper steps.
            budget, self._rebuilt = 1, False
        self.prepare()
        for line in self._unannounced:
            self._log(line)
        self._unannounced = []
        if progress.frames and progress.target_time == progress.frame_time:
            progress.target_time = next_frame_time(self._time.start, self._time.end, self.every, progress.frame_time)
            with self.timed("checks"):
                progress.stops = stops_of(self.program, self.state, self.time, progress.target_time)
        while progress.stops and progress.stops[0].time <= progress.span[0].time:
            self._pass(progress.stops.pop(0))
        if not self._advance(self._interval(), budget):
            return None
        if self.time < progress.target_time:
            self._pass(progress.stops.pop(0))
            return None
        return self._frame() or self.cycle(budget)

    def prepare(self) -> None:
        """Set the programs compiling, and meanwhile import what the caller will need."""
        if not self._prepared:
            with self.timed("compile"), uncollected():
                self._prepared = True
                self.program.prepare(Interval.between(0, 1, "auto").as_arrays(self.assembly.dtype), self._inspects)
                with tally.timing("importing"):
                    self.while_compiling()

    def _interval(self) -> Interval:
        return interval_between(*self.progress.span, self._time.step)._replace(ends_on_frame=not self.progress.stops)

    def _advance(self, interval: Interval, budget: int) -> bool:
        """The first four parts of `Solver.step`, for at most `budget` attempts. Returns whether it has arrived."""
        progress, before = self.progress, self.seconds["stepping"]
        self.limits = interval.earliest, interval.latest
        due, now, noise, ledger, missed = self._moved(interval, budget)
        if progress.frames:
            step_seconds = (self.seconds["stepping"] - before) / max(int(now.steps) - self.steps, 1)
            self.budget = int(np.clip(_CYCLE_SECONDS / step_seconds, 1, _MOST_STEPS_PER_CYCLE))
        self.time, self.steps = progress.span[1].time if due.arrival else interval.time(int(now.tick)), int(now.steps)
        if now.status != clock.RUNNING:
            raise Diverged(health.failure(self.assembly, self.time, now, ledger))
        if ledger and has_run_out(self.assembly.equation, ledger):
            progress.target_time, progress.stops, progress.emptied = self.time, [], True
            self._log(f"The mass has run out at t = {self.time:.6g}.")
            self._warn(balance.early_end(self.assembly.equation, ledger, self.time))
        if ledger:  # The steps follow the rate at which the mass changes, so their fall is no sign of trouble.
            self._warn(balance.warnings(self.assembly, ledger, progress, self.time))
        else:
            self._warn(health.step_warnings(self.assembly.options, self.time, noise if noise.share > 0.5 else now))
        self._warn(health.pulse_warnings(self.assembly, missed))
        mark = Mark(self.seconds["stepping"], self.time, self.steps, int(now.rejected))
        if crawls := self._crawl_watch.message(mark, now, float(noise.share)):
            self._log(crawls)
        if (due.comparison and self._compare()) or due.refresh:
            self._moved(interval, 1)  # The refresh, which must not wait beyond a frame or a checkpoint
        return bool(due.arrival or progress.emptied)

    def _moved(self, interval: Interval, budget: int) -> Any:
        """Move the state, and fetch the few numbers that the host reads between frames."""
        with self.timed("stepping"):
            self.state = self.program.advance(self.state, interval.as_arrays(self.assembly.dtype), np.int32(budget))
            return jax.device_get(watched(self.state))

    def _compare(self) -> bool:
        """Returns whether the cloud has switched."""
        with self.timed("checks"):
            self.state = self.program.compare(self.state)
            inspection.report_comparison(self.assembly, self.state, self.progress, self.time, self._warn)
            if not self.state.due.switch:
                return False
            self.state = self.program.switch(self.state)
        self._log(
            f"At t = {self.time:.6g} the flow's error has outgrown that of the SDE's paths beside it. "
            "The run goes on from those, with sorted noise."
        )
        self.progress.noisy, self.progress.check.noise_from = True, self.time
        self._rebuild()
        return True

    def _pass(self, stop: StepEnd) -> None:
        self.progress.passed = stop
        if stop.after > stop.before:
            self._find_flow(stop.after)

    def _find_flow(self, t: float) -> None:
        """Take a step of no length, which evaluates the flow with the terms as they are at time t."""
        self._moved(Interval.between(t, t, "auto")._replace(ends_on_frame=False), 1)

    def _frame(self) -> Frame | None:
        """Close the interval. Returns None if the start must be evaluated again on a finer mesh."""
        progress, options = self.progress, self.assembly.options
        progress.passed, progress.stops, at_a_jump = None, [], bool(progress.stops)
        if at_a_jump:  # The frame shows the terms at its own time, whichever side of the jump that is.
            self._find_flow(progress.target_time)
        with self.timed("output"):
            self.state, values = self.program.measure(self.state, self.assembly.dtype.type(progress.target_time))
            values = of_the_run_once(jax.device_get(values)) | {"time": np.float64(progress.target_time)}
            values.pop("diffusion_rate", None)
            # Refining early leaves room for the cloud to change before the next check.
            excess = float(np.nan_to_num(values["mesh_error"] / (options.interaction.tolerance / 3), nan=np.inf))
            if excess > 1 and (cells := self.assembly.finer(progress.cells, 2 * excess)) != progress.cells:
                progress.cells = cells
                self._rebuild()
                if not progress.frames:  # What lay beyond an exit leaves only once.
                    balance.add_to_frame(self.assembly.equation, values, progress, 0)
                    return None
        self._warn(health.frame_warnings(self.assembly, values))
        shown, scatter, span = self.state, values.pop("scatter", None), progress.target_time - progress.frame_time
        masses = balance.add_to_frame(self.assembly.equation, values, progress, span)
        with self.timed("checks"):
            if self._inspects and self._time.steady:
                self._watch_for_rest(values | error_bars.errors_of(self.assembly, values, scatter, masses, span))
            last = progress.target_time >= self._time.end or progress.rest.steady or progress.emptied
            if self._inspects and options.has_score:
                self._audit_if_due()
                shown = inspection.report_density(self.program, self.state, progress, values, last, self._warn)
            if self.assembly.checks:
                if last:
                    compared = self.program.compare(self.state)
                    inspection.report_comparison(self.assembly, compared, progress, self.time, self._warn, due=False)
                latest = (progress.last_check or progress.check).latest
                values |= {name: self.assembly.dtype.type(value) for name, value in latest.items()}
            values |= error_bars.errors_of(self.assembly, values, scatter, masses, span)
            progress.results = results_of(self.assembly.equation, values)
            progress.warnings.pop("tolerance", None)  # The run may have been extended.
            self._warn(health.tolerance_warnings(options, error_bars.judged_error(values)) if last else {})
        with self.timed("output"):
            progress.frame_time, progress.frames = progress.target_time, progress.frames + 1
            progress.records += 1
            frame, failed_baselines = self.kept.frame_of(shown, values)
            self._warn(health.baseline_warnings(progress.frame_time, failed_baselines))
            return frame

    def _audit_if_due(self) -> None:
        if self.state.due.audit:
            self.state = self.program.audit(self.state)
            if self.state.density:  # The terms must feel the values that it may have renewed.
                self._find_flow(self.progress.target_time)

    def _watch_for_rest(self, values: dict[str, Any]) -> None:
        progress = self.progress
        progress.warnings.pop("steady", None)  # The run may have been extended.
        self._warn(steadiness.watch(self.program, self.state, progress.rest, values))
        has_ties = self.state.blur is not None and np.asarray(self.state.blur).any()
        if progress.rest.steady and (has_ties or changes_ahead(self.program, self.state, self.time)):
            progress.rest.steady = False

    def _rebuild(self) -> None:
        self.assembly = dataclasses.replace(self.assembly, after_switch=self.progress.noisy)
        self.program = Program(self.assembly, self._mesh, self.progress.cells)
        self._unannounced, self._rebuilt, self._prepared = standing.announcement(self.program), True, False

    def _warn(self, warnings: dict[str, str]) -> None:
        for kind, message in warnings.items():
            if kind not in self.progress.warnings:
                self.progress.warnings[kind] = message
                self._watcher.doubt(message)

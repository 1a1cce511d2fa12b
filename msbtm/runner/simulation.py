"""A run in memory: the compiled program, its state, and where it stands among the frames. No files."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from msbtm.compilation.functions import tally
from msbtm.compilation.garbage import uncollected
from msbtm.errors import RunError
from msbtm.model import ties
from msbtm.runner import balance, error_bars, health, inspection, steadiness, team
from msbtm.runner.crawling import CrawlWatch, Mark
from msbtm.runner.first_state import first_state, with_returns
from msbtm.runner.kept_particles import KeptParticles
from msbtm.runner.results import results_of
from msbtm.runner.schedule import changes_ahead, interval_between, stops_of
from msbtm.runner.verdict import verdict_of
from msbtm.runner.watchers import Watcher
from msbtm.settings.frame_times import next_frame_time
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.companion import SIGNS
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import REPLICATED, Program
from msbtm.solver.record import Record
from msbtm.solver.sde.ledger import has_run_out
from msbtm.solver.state import Ensemble, State
from msbtm.solver.stepping import clock
from msbtm.solver.stepping.clock import Interval
from msbtm.storage.frames import Frame
from msbtm.storage.progress import CheckRecord, DensityRecord, Progress, StepEnd
from msbtm.storage.verdicts import beside

PHASES = ("compile", "stepping", "checks", "output")
# The host wakes about this often, to see whether it should stop.
_CYCLE_SECONDS = 1.0
_MOST_STEPS_PER_CYCLE = 1024
_NETWORK = (
    "Network: {width} units, {clusters} clusters, {bodies} identical bodies, cap {weight_cap}. "
    "Updates a step: {max_updates}, batch {batch}. "
)


class Diverged(RunError):
    """The solver cannot go on. Every process raises this at the same step."""


class Simulation:
    def __init__(
        self,
        assembly: Assembly,
        devices: Sequence[Any],
        every: float,
        watcher: Watcher,
        inspects: bool = True,
        times: Sequence[float] = (),
        kept_particles: int | None = None,
    ) -> None:
        """Unless it `inspects` them, it leaves the frames' log-density alone, and never stops for a steady state.

        `times` are those of the frames, in place of evenly spaced ones. They hold `kept_particles`, by default all.
        """
        self._times, self._kept_particles, self._has_score = times, kept_particles, assembly.options.has_score
        self._inspects, self.limits = inspects, (assembly.options.time.start,) * 2  # Of the times in the last step
        self.assembly, self.every, self._log, self._doubt = assembly, every, watcher.log, watcher.doubt
        self._mesh, self._time = mesh_of(devices), assembly.options.time
        self.seconds, self._waited = dict.fromkeys(PHASES, 0.0), 0.0
        self.progress = Progress(self._time.start, self._time.start, assembly.first_cells())
        self.program = Program(assembly, self._mesh, self.progress.cells)
        self.state: State
        self.time, self.steps, self.budget = self._time.start, 0, 1
        self.while_compiling: Callable[[], Any] = lambda: None
        self._announced = self._rebuilt = self._prepared = False
        self._crawl_watch = CrawlWatch(self._time, every)

    @cached_property
    def kept(self) -> KeptParticles:
        """Made on first use, since resuming may change how the particles are divided among the devices."""
        return KeptParticles(self.program, self._kept_particles)

    @property
    def finished(self) -> bool:
        progress = self.progress
        return progress.frames > 0 and (
            progress.frame_time >= self._time.end or progress.rest.steady or progress.emptied
        )

    @property
    def verdict(self) -> dict[str, Any]:
        return beside(verdict_of(self.assembly, self._check), list(self.progress.warnings.values()))

    @property
    def choices(self) -> dict[str, Any]:
        """The values of the settings that may follow the run's size."""
        sized = self.assembly.sized
        if not sized.has_score:
            return {"tolerance": sized.time.tolerance}
        return {
            **sized.network.model_dump(include={"width", "clusters", "weight_cap"}),
            "bodies": len(self.assembly.traits.bodies) if self.program.flow.network.pairs else 0,
            **sized.training.model_dump(include={"max_updates", "batch"}),
            "tolerance": sized.time.tolerance,
        }

    @property
    def attributes(self) -> dict[str, Any]:
        """Those of the frames' attributes that change during a run."""
        steady = {"steady_from": self.progress.rest.time} if self.progress.rest.steady else {}
        steady |= {"empty_from": self.progress.frame_time} if self.progress.emptied else {}
        return {"warnings": list(self.progress.warnings.values()), "check": self.verdict["text"], **steady}

    @property
    def standing(self) -> dict[str, Any]:
        """What the summary tells of a run that has a frame."""
        if not self.progress.frames:
            return {}
        density = self.progress.density
        return {
            "time": self.time,
            "steps": self.steps,
            "frames": self.progress.frames,
            **self.attributes,
            "check": self.verdict,
            **({"density": {"error": density.error, "fitted": density.anchored}} if self._has_score else {}),
            "results": self.progress.results,
            "chosen": self.choices,
            **({"steady_until": self._time.end} if self.progress.rest.steady and self.assembly.equation.timed else {}),
            "mean_field": self.program.terms.field.name,
            "mesh_cells": self.progress.cells,
        }

    def begin(self, stop_requested: Callable[[], bool] = lambda: False) -> None:
        self._warn(health.equation_warnings(self.assembly))
        with self.timed("compile"):
            self.prepare()
            self.progress.blur_left = self._blur_needed.tolist() if self._blur_needed.any() else []
            self.state = first_state(self.program, self._blur_needed, stop_requested)
            self.progress.check.has_companion = bool(self.program.stepper.companion)

    def resume(self, progress: Progress, size: tuple[int, int], restore: Callable[[State], State]) -> None:
        """`size` is the network's width and clusters. `restore` fills a state of the right shapes."""
        self.progress, self.assembly = progress, dataclasses.replace(self.assembly, kept_size=size)
        self._rebuild()
        numbers = self._on_devices(self.program.numbers)
        state = with_returns(self.program, restore(self.program.abstract_state()))._replace(numbers=numbers)
        if progress.noisy:  # Format version 3 chose shares between 0 and 1.
            state = state._replace(noise=state.noise._replace(share=self._on_devices(self.assembly.dtype.type(1))))
        self.state = state
        self.steps = int(state.clock.steps)
        if self.program.stepper.companion and not progress.check.has_companion:
            self.state = self.program.dealt(state, np.True_)
            progress.check.has_companion, progress.check.next_step = True, self.steps
            scatter = np.sqrt(np.array(progress.exited) * policy.GROUPS / self.assembly.paths)
            progress.exited_groups = (progress.exited + np.outer(SIGNS, scatter)).tolist() if progress.exited else []
        self.time = self._interval().time(int(state.clock.tick))
        # The run may have been extended, to where its equation changes.
        progress.rest.steady = progress.rest.steady and not changes_ahead(self.program, self.state, self.time)

    def cycle(self, budget: int | None = None) -> Frame | None:
        """Take at most `budget` steps towards the next frame, and return it if reached. All processes agree on it."""
        progress, budget = self.progress, budget or self.budget
        progress.last_check = None  # The run has been extended.
        progress.warnings.pop("last check", None)
        if self.program.stepper.companion and progress.frames:
            if self.steps >= progress.check.next_step:
                self._compare()
            budget = min(budget, progress.check.next_step - self.steps)
        if self._rebuilt:  # Compiling keeps the host from its signals, and the budget was set for cheaper steps.
            budget, self._rebuilt = 1, False
        self.prepare()
        self._announce()
        if progress.frames and progress.target_time == progress.frame_time:
            even = next_frame_time(self._time.start, self._time.end, self.every, progress.frame_time)
            progress.target_time = next((t for t in self._times if t > progress.frame_time), even)
            with self.timed("checks"):
                progress.stops = stops_of(self.program, self.state, self.time, progress.target_time)
        while progress.stops and progress.stops[0].time <= progress.span[0].time:
            self._pass(progress.stops.pop(0))
        interval, before = self._interval(), self.seconds["stepping"]
        self.limits = interval.earliest, interval.latest
        with self.timed("stepping"):
            if progress.frames and progress.blur_left:
                self._diffuse(interval)
            else:
                self._advance(interval, budget)
            now, noise, ledger = jax.device_get((self.state.clock, self.state.noise, self.state.ledger))
        if progress.frames:
            step_seconds = (self.seconds["stepping"] - before) / max(int(now.steps) - self.steps, 1)
            self.budget = int(np.clip(_CYCLE_SECONDS / step_seconds, 1, _MOST_STEPS_PER_CYCLE))
        arrived = now.tick == interval.ticks
        self.time, self.steps = progress.span[1].time if arrived else interval.time(int(now.tick)), int(now.steps)
        if now.status != clock.RUNNING:
            raise Diverged(health.failure(self.assembly, self.time, now, ledger))
        if ledger and has_run_out(self.assembly.equation, ledger):
            progress.target_time, progress.stops, progress.emptied, arrived = self.time, [], True, True
            self._log(f"The mass has run out at t = {self.time:.6g}.")
        if ledger:  # The steps follow the rate at which the mass changes, so their fall is no sign of trouble.
            self._warn(balance.warnings(self.assembly, ledger, progress, self.time))
        else:
            self._warn(health.step_warnings(self.assembly.options, self.time, noise if noise.share > 0.5 else now))
        mark = Mark(self.seconds["stepping"], self.time, self.steps, int(now.rejected))
        if crawls := self._crawl_watch.message(mark, now, float(noise.share)):
            self._log(crawls)
        if self.assembly.equation.timed:
            self._warn(health.pulse_warnings(self.assembly, jax.device_get(self.state.paths.missed)))
        if not arrived:
            return None
        if self.time < progress.target_time:
            self._pass(progress.stops.pop(0))
            return None
        return self._frame() or self.cycle(budget)

    def prepare(self) -> None:
        """Set the programs that every run calls compiling. XLA has the first to work on while the step is traced."""
        if self._prepared:
            return
        program, dtype, self._prepared = self.program, self.assembly.dtype, True
        with self.timed("compile"), uncollected():
            state, interval = program.abstract_state(), Interval.between(0, 1, "auto").as_arrays(dtype)
            program.observe.prepare(state, interval.start)
            program.advance.prepare(state, interval, np.int32(1))
            if self._inspects and self._has_score:
                program.sample.prepare(state)
            if program.stepper.companion:
                program.compared.prepare(state, interval.start)
            if self.assembly.equation.timed:
                program.drive.prepare(state, np.zeros(policy.SCAN_CALL, dtype))
            with tally.timing("importing"):
                self.while_compiling()

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Any wait for a program counts as compiling, and a phase within this one counts for itself."""

        def now() -> tuple[float, float]:
            return time.perf_counter() - sum(self.seconds.values()), sum(tally.seconds.values()) - self._waited

        began = now()
        try:
            yield
        finally:
            spent, waited = (after - before for before, after in zip(began, now(), strict=True))
            self._waited += waited
            self.seconds["compile"] += waited
            self.seconds[phase] += spent - waited

    @property
    def _check(self) -> CheckRecord:
        return self.progress.last_check or self.progress.check

    @cached_property
    def _blur_needed(self) -> np.ndarray:
        options = self.assembly.options
        if self.assembly.equation.changes_mass or not self._has_score:  # All its steps are the SDE's anyway.
            return np.zeros(len(self.assembly.equation.diffusing))
        return team.from_first_exactly(
            ties.blur_needed(
                self.assembly.equation, options.particles, options.seed, options.time.start, options.time.end
            )
        )

    def _interval(self) -> Interval:
        return interval_between(*self.progress.span, self._time.step)

    def _advance(self, interval: Interval, budget: int) -> None:
        self.state = self.program.advance(self.state, interval.as_arrays(self.assembly.dtype), np.int32(budget))

    def _announce(self) -> None:
        if not self._announced:
            self._announced, cells = True, self.program.cells
            size = f" of {cells} cells a side" if cells else ""
            self._log(f"Mean field: {self.program.terms.field.name}{size}.")
            self._log((_NETWORK * self._has_score + "Step tolerance: {tolerance}.").format(**self.choices))

    def _pass(self, stop: StepEnd) -> None:
        """From here the steps are as short as the drive needs, which is no sign of a blow-up."""
        self.progress.passed = stop
        self._zero("tick", "longest")
        if stop.after > stop.before:
            self._refresh(stop.after)

    def _refresh(self, t: float, keeps_clock: bool = True) -> None:
        """Take a step of no length, which evaluates the flow where it stands. Without the clock it proposes a step."""
        before, noise = jax.device_get((self.state.clock, self.state.noise))
        self._zero("tick")
        self._advance(Interval.between(t, t, "auto"), 1)
        now = before if keeps_clock else before._replace(proposal=jax.device_get(self.state.clock.proposal))
        self.state = self.state._replace(clock=self._on_devices(now), noise=self._on_devices(noise))

    def _diffuse(self, interval: Interval) -> None:
        """A step of the SDE, while the start's ties last. Steps double, up to a share of the frames' spacing."""
        progress, tick = self.progress, int(self.state.clock.tick)
        longest = min(
            max(self.time - self._time.start, policy.FIRST_TIE_STEP * self.every),
            self.every / policy.TIE_STEPS_PER_FRAME,
        )
        ticks = int(np.clip(longest / interval.tick, 1, interval.ticks - tick))
        self.state, rates = self.program.diffuse(self.state, interval.as_arrays(self.assembly.dtype), np.int32(ticks))
        left = np.array(progress.blur_left) - np.asarray(rates, float) * float(self.state.clock.last)
        progress.blur_left = np.maximum(left, 0).tolist() if (left > 0).any() else []
        progress.density = DensityRecord(time=progress.density.time)  # The next frame's is fitted from nothing.
        if not progress.blur_left or tick + ticks == interval.ticks:
            self._refresh(self._shown(interval.time(tick + ticks)), keeps_clock=False)

    def _shown(self, t: float) -> float:
        """The time that the terms see."""
        interval = self._interval()
        return min(max(t, interval.earliest), interval.latest)

    def _zero(self, *names: str) -> None:
        """In the clock, and in the memory of the SDE's steps."""

        def zeroed(part: Any) -> Any:
            own = [name for name in names if name in part._fields]
            return part._replace(**{name: self._on_devices(np.zeros((), getattr(part, name).dtype)) for name in own})

        self.state = self.state._replace(clock=zeroed(self.state.clock), noise=zeroed(self.state.noise))

    def _on_devices(self, arrays: Any) -> Any:
        return jax.device_put(arrays, NamedSharding(self._mesh, REPLICATED))

    def _frame(self) -> Frame | None:
        """Close the interval. Returns None if the start must be evaluated again on a finer mesh."""
        progress, options = self.progress, self.assembly.options
        progress.passed, progress.stops, at_a_jump = None, [], bool(progress.stops)
        if at_a_jump:  # The frame shows the terms at its own time, whichever side of the jump that is.
            self._zero("longest")
            self._refresh(progress.target_time)
        with self.timed("output"):
            t = self.assembly.dtype.type(progress.target_time)
            values = jax.device_get(self.program.observe(self.state, t))
            values["time"] = np.float64(progress.target_time)
            self._zero("tick", "error")
            # Refining early leaves room for the cloud to change before the next check.
            excess = float(np.nan_to_num(values["mesh_error"] / (options.interaction.tolerance / 3), nan=np.inf))
            if excess > 1 and (cells := self.assembly.finer(progress.cells, 2 * excess)) != progress.cells:
                progress.cells = cells
                self._rebuild()
                if not progress.frames:
                    return None
        self._warn(health.frame_warnings(self.assembly, values))
        shown, scatter, span = self.state, values.pop("scatter", None), progress.target_time - progress.frame_time
        masses = self._balance(values, span)
        with self.timed("checks"):
            if self._inspects and self._time.steady:
                self._watch_for_rest(values | error_bars.errors_of(self.assembly, values, scatter, masses, span))
            last = progress.target_time >= self._time.end or progress.rest.steady or progress.emptied
            if self._inspects and self._has_score:
                self.state, shown = inspection.audit(
                    self.program, self.state, progress, values, last, lambda: self._blur_needed, self._warn
                )
            if self.assembly.checks:
                if last or not progress.frames:
                    inspection.check(self.program, self.state, progress, self.time, self._warn, not progress.frames)
                values |= {name: self.assembly.dtype.type(value) for name, value in self._check.latest.items()}
            values |= error_bars.errors_of(self.assembly, values, scatter, masses, span)
            progress.results = results_of(self.assembly.equation, values)
            progress.warnings.pop("tolerance", None)  # The run may have been extended.
            self._warn(health.tolerance_warnings(options, error_bars.judged_error(values)) if last else {})
        with self.timed("output"):
            progress.frame_time, progress.frames = progress.target_time, progress.frames + 1
            progress.records += 1
            cloud, fit = shown.particles, self.state.fit
            record, arrays = {}, {"position": cloud.position}
            if self._has_score:
                record = jax.tree.map(np.array, Record(fit.theta, fit.shape.spread, self.state.averages).named())
                arrays |= {"score": cloud.motion.score, "log_density": cloud.log_density}
            arrays.update({f"{name}_position": x for name, x in self.state.paths.baselines.items()})
            if departures := self.state.departures:
                arrays.update(zip(("exit_time", "exit_position", "exit_index"), departures, strict=True))
            particles, failed_baselines = self.kept.fetch(arrays)
            self._warn(health.baseline_warnings(progress.frame_time, failed_baselines))
            if self.state.ledger and self._has_score:
                particles["log_density"] = particles["log_density"] + self.assembly.dtype.type(values["log_mass"])
                values["entropy_rate"] = self.assembly.dtype.type(np.nan)  # More than the flow's divergence changes it.
            if self.state.ledger:
                particles["weight"] = np.full(len(particles["position"]), values["mass"] / self.kept.count)
            return Frame(self.kept.bounds[jax.process_index()], particles, values, record)

    def _balance(self, values: dict[str, Any], span: float) -> dict[str, Any]:
        """Add a frame's values of the mass, and return those of the companion's groups. Exits then count from 0."""
        state, progress = self.state, self.progress
        if not state.ledger:
            return {}
        own, groups, baselines = jax.device_get((state.ledger, state.companion.ledger, state.paths.log_masses))
        values |= balance.frame_values(own, progress.exited, span)
        with np.errstate(over="ignore"):
            values |= {f"{name}_mass": np.exp(np.float64(each)) for name, each in baselines.items()}
        of_groups = balance.frame_values(groups, progress.exited_groups, span) if groups else {}
        progress.exited, progress.exited_groups = (
            np.array(each.get("exited", [])).tolist() for each in (values, of_groups)
        )

        def cleared(ledger: Any) -> Any:
            return ledger and ledger._replace(
                exited=self._on_devices(np.zeros(ledger.exited.shape, self.assembly.dtype))
            )

        companion = state.companion._replace(ledger=cleared(state.companion.ledger))
        self.state = state._replace(ledger=cleared(state.ledger), companion=companion)
        return of_groups

    def _watch_for_rest(self, values: dict[str, Any]) -> None:
        progress = self.progress
        progress.warnings.pop("steady", None)  # The run may have been extended.
        self._warn(steadiness.watch(self.program, self.state, progress.rest, values))
        if progress.rest.steady and (progress.blur_left or changes_ahead(self.program, self.state, self.time)):
            progress.rest.steady = False

    def _compare(self) -> None:
        """Compare the particles with the companion, and let it take over from a flow that is clearly the worse."""
        progress = self.progress
        with self.timed("checks"):
            if not inspection.check(self.program, self.state, progress, self.time, self._warn):
                return
            self.state = self.program.taken_over(self.state)
        self._log(
            f"At t = {self.time:.6g} the flow's error has outgrown that of the SDE's paths beside it. "
            "The run goes on from those, with sorted noise."
        )
        progress.noisy, progress.check.noise_from = True, self.time
        progress.density = DensityRecord(time=progress.density.time)  # The next frame's is fitted from nothing.
        self._rebuild()
        if not self.program.stepper.companion:
            self.state = self.state._replace(companion=Ensemble())
        self.prepare()
        with self.timed("stepping"):
            self._refresh(self._shown(self.time))

    def _rebuild(self) -> None:
        self.assembly = dataclasses.replace(self.assembly, noise_wanted=self.progress.noisy)
        self.program = Program(self.assembly, self._mesh, self.progress.cells)
        self._announced, self._prepared, self._rebuilt = False, False, True

    def _warn(self, warnings: dict[str, str]) -> None:
        for kind, message in warnings.items():
            if kind not in self.progress.warnings:
                self.progress.warnings[kind] = message
                self._doubt(message)

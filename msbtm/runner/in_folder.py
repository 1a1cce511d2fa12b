"""A run's life in its folder: start or resume, step, write, checkpoint, and stop."""

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

from msbtm.errors import AccuracyWarning, InputError, RunError
from msbtm.runner import capacity, pilots, team
from msbtm.runner.admission import assemble, require_same_network
from msbtm.runner.job import Job
from msbtm.runner.recorder import Recorder
from msbtm.runner.simulation import Diverged, Simulation
from msbtm.runner.stopping import Stop
from msbtm.runner.watchers import Watcher
from msbtm.settings.schema import Settings
from msbtm.solver.assembly import Assembly
from msbtm.storage.checkpoints import Checkpoints, load_orbax
from msbtm.storage.files import read_json, remove_partial, write_failure
from msbtm.storage.folder import Folder
from msbtm.storage.inventory import Loss, LostData, published_length
from msbtm.storage.losses import cut_back, losses_in
from msbtm.storage.summary import Summary

_SUMMARY_SECONDS = 2.0
_PROFILED_CYCLES = 3
_REASONS = ("", "the wall-time budget", "SIGTERM", "SIGUSR1", "SIGINT")


@dataclass
class Context:
    """What all the runs of one command share."""

    stop: Stop = field(default_factory=Stop)
    watcher: Watcher = field(default_factory=Watcher)
    devices: int | None = None
    profile: bool = False
    began: float = field(default_factory=time.perf_counter)
    while_compiling: Callable[[], Any] = lambda: None  # Loads what the command will need after the run

    def restart_clock(self) -> None:
        self.began = time.perf_counter()


def execute(job: Job, folder: Folder, context: Context) -> str:
    """Bring the folder's run to its end. Returns "finished", "stopped" or "unchanged"."""
    with jax.enable_x64(job.settings.precision == "float64"), contextlib.ExitStack() as held:
        run = _Run(job, folder, context, held)
        try:
            return run.carry_out()
        except OSError as error:
            raise run.failed(write_failure(error, folder.path)) from None
        except jax.errors.JaxRuntimeError as error:
            raise run.failed(_device_failure(error)) from None
        except RunError as error:
            raise run.failed(error) from None
        except AccuracyWarning as doubt:  # The user's filter has made it an error.
            run.failed(RunError(str(doubt)))
            raise


class _Run:
    def __init__(self, job: Job, folder: Folder, context: Context, held: contextlib.ExitStack) -> None:
        self.job, self.folder, self.context, self.held = job, folder, context, held
        self.log, self.checkpoints = context.watcher.log, Checkpoints(folder.checkpoints)
        self.summary: Summary | None = None
        self.saved_step: int | None = None
        self._assemble(job.settings)

    def _assemble(self, settings: Settings) -> None:
        context, self.settings = self.context, settings
        self.assembly = assemble(self.job.equation, settings)
        self.devices = team.choose_devices(self.assembly, context.devices)
        self.assembly = team.agreed_on(self.assembly)
        self.simulation = Simulation(
            self.assembly, self.devices, settings.every, context.watcher, kept_particles=settings.kept_particles
        )
        self.simulation.while_compiling = lambda: (load_orbax(), context.while_compiling())

    def carry_out(self) -> str:
        self.saved_step, finished = self._agree_on_start()
        if finished:
            return "unchanged"
        self.summary, stop = Summary(self.folder, self.context.began, self.devices), self.context.stop
        self._summarise("running")
        self.context.watcher.preparing()
        reason = self._choose_size() if self.settings.needs_pilots else ""
        simulation, reason = self.simulation, reason or self._signalled()
        if not self.settings.needs_pilots:
            self.log(capacity.store_notice(self.job.equation, self.settings))
        if not reason and self.saved_step is None:
            simulation.begin(lambda: stop.signal is not None)
        elif not reason:
            with simulation.timed("output"):
                step = self.saved_step or 0
                progress, size = self.checkpoints.progress(step), self.checkpoints.network_size(step)
                simulation.resume(progress, size, functools.partial(self.checkpoints.restore, step))
            self.summary.first_step = simulation.steps
            self.log(f"Resuming from t = {simulation.time:.6g}, step {simulation.steps}.")
        reason = reason or self._signalled() or self._step_until_done()
        state_name = "stopped" if reason else "finished"
        self._summarise(state_name, reason or None)
        team.gathered([0])  # No process may report the run done before its summary says so.
        return state_name

    def _choose_size(self) -> str:
        """Size the run by pilot runs. Returns why they stopped early, or "".

        The choice is kept in the folder, so that a restart makes no pilot run.
        """
        context, equation, folder = self.context, self.job.equation, self.folder
        assert self.summary

        def devices(assembly: Assembly) -> list[Any]:
            return team.choose_devices(assembly, context.devices)

        def should_stop() -> bool:
            return bool(context.stop.signal) or context.stop.out_of_time(0)

        try:
            settings = pilots.sized(equation, self.settings, devices, context.watcher, should_stop)
            with team.refusing_together():
                capacity.require_disk(folder.path, capacity.disk_bytes(equation, settings) if settings else 0)
        except InputError as refusal:
            self._summarise("failed", str(refusal))
            raise
        if not settings:
            return self._signalled() or _REASONS[1]
        if jax.process_index() == 0:
            folder.write_settings(settings.model_copy(update={"problem": folder.settings().problem}))
        self._assemble(settings)
        self.summary.note_devices(self.devices)
        return ""

    def failed(self, error: RunError) -> RunError:
        self._summarise("failed", str(error))
        if isinstance(error, Diverged):
            team.gathered([0])  # No process may leave before the first has recorded why.
        return error

    def _summarise(self, state: str, reason: str | None = None) -> None:
        if self.summary:
            self.summary.write(state, self.simulation.standing, self.simulation.seconds, reason)

    def _agree_on_start(self) -> tuple[int | None, bool]:
        """Return the checkpoint's step to resume from, if any, and whether the run is finished already.

        Only the first process reads and prepares the folder.
        """
        step, finished = None, False
        with team.refusing_together():
            team.require_gpus(self.settings.slurm.gpus)
            capacity.require_memory(self.assembly, self.devices, self.settings.kept_particles)
            if jax.process_index() == 0:
                step, finished = self._claim()
        answers = team.gathered([-1 if step is None else step, finished])
        return (None if answers[0, 0] < 0 else int(answers[0, 0])), bool(answers[0, 1])

    def _claim(self) -> tuple[int | None, bool]:
        """Lock the folder, and prepare it for this run. Returns the same as `_agree_on_start`."""
        folder, settings = self.folder, self.settings
        if not folder.is_run:
            folder.require_free()
            capacity.require_disk(folder.path, capacity.disk_bytes(self.job.equation, settings))
        self.held.enter_context(folder.locked())
        settings = self.job.settled_in(folder)
        self.checkpoints.require_readable()
        if settings.has_score:
            require_same_network(self.job.equation, self.assembly, folder.settings())
        losses = losses_in(folder, settings.output.history, thorough=True)
        if not losses and folder.once_reached(settings.time.end):
            if settings.output.history != folder.settings().output.history:
                folder.write_settings(settings)
            return None, True
        whole = {path: _whole_rows(path, losses.get(path)) for path in folder.stores(settings.output.history)}
        frames, kept = whole[folder.store], len(self.checkpoints.steps())
        if not losses and not kept and read_json(folder.summary).get("state") == "finished":
            raise InputError(f"{folder.path} has no checkpoint left, so it cannot be extended. Use a new --out folder.")
        remove_partial(folder.path)
        capacity.require_disk(folder.path, capacity.disk_bytes(self.job.equation, settings, frames, kept))
        for loss in losses.values():
            self.log(f"Warning: {loss.file} {loss.fault}, so it will be computed again.")
        step = self.checkpoints.newest_usable(frames, whole.get(folder.history), self.log)
        if losses:
            self._cut_back_to(step, list(whole))
        folder.write_settings(settings)
        return step, False

    def _cut_back_to(self, step: int | None, stores: list[Path]) -> None:
        progress = self.simulation.progress if step is None else self.checkpoints.progress(step)
        if aside := cut_back(self.folder, dict(zip(stores, (progress.frames, progress.records), strict=False))):
            self.log(f"The stores as they were are kept in {aside}. Delete it once you no longer need them.")

    def _signalled(self) -> str:
        """The name of a signal that any process has received, or ""."""
        return _REASONS[team.gathered([_REASONS.index(self.context.stop.signal or "")]).max()]

    def _step_until_done(self) -> str:
        """Step and write until the run ends or must stop. Returns why it stopped early, or ""."""
        simulation = self.simulation
        recorder = Recorder(self.folder, simulation, self.settings.output.history)
        self.held.callback(recorder.close)
        try:
            return self._loop(recorder)
        except (Diverged, AccuracyWarning):
            recorder.flush()
            recorder.wait()
            raise

    def _loop(self, recorder: Recorder) -> str:
        simulation, stop = self.simulation, self.context.stop
        assert self.summary is not None
        summarised = saved = began = time.monotonic()
        saving_seconds, profiled = 0.0, 0
        profile = self.held.enter_context(contextlib.ExitStack())
        for frame in simulation.frames():
            recorder.add(frame)
            if self.context.profile and simulation.steps and (profiled := profiled + 1) == 1:
                profile.enter_context(_trace(self.folder.path / "profile"))
            if profiled > _PROFILED_CYCLES:
                profile.close()
            now = time.monotonic()
            # Each restart takes at least one step, so that a run ends at last even if its budget is too short.
            late = simulation.steps > self.summary.first_step and stop.out_of_time(now - began + saving_seconds)
            wishes = team.gathered(
                [
                    _REASONS.index(stop.signal or "") or late,
                    self.saved_step is None or now - saved >= self.settings.checkpoint.every,
                    recorder.due,
                ]
            ).max(axis=0)
            reason = "" if simulation.finished else _REASONS[wishes[0]]
            if simulation.finished or reason or wishes[1]:
                self._checkpoint(recorder)
                saved, saving_seconds = time.monotonic(), time.monotonic() - now
                if simulation.finished or reason:
                    return reason
            with simulation.timed("output"):
                if wishes[2]:
                    recorder.flush()
                if wishes[1] or now - summarised >= _SUMMARY_SECONDS:
                    self._summarise("running")
                    summarised = now
            began = time.monotonic()
        return ""

    def _checkpoint(self, recorder: Recorder) -> None:
        """Save a checkpoint. The stores are written first, so that they are never behind it."""
        simulation = self.simulation
        with simulation.timed("output"):
            recorder.flush()
            recorder.wait()
            if simulation.steps != self.saved_step:
                self.checkpoints.save(simulation.steps, simulation.state, simulation.progress)
                self.saved_step = simulation.steps


def _whole_rows(path: Path, loss: Loss | None) -> int:
    """The number of a store's rows that come before any damage."""
    if loss is None:
        return published_length(path)
    if loss.row is None:
        raise LostData(loss)
    return loss.row


def _trace(path: Path) -> Any:
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0  # Python's calls would bury the device's.
    return jax.profiler.trace(path, create_perfetto_trace=True, profiler_options=options)


def _device_failure(error: Exception) -> RunError:
    if shortage := capacity.out_of_memory(error, "Resume on more devices, or use fewer particles."):
        return shortage
    text = str(error).strip().split("\n")[0][:200]
    cause = (
        "Another process of the run has failed or cannot be reached" if jax.process_count() > 1 else "A device failed"
    )
    return RunError(f"{cause} ({text}). Run the same command again to resume.")

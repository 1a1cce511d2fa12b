"""Carry out runs and sweeps for the command line, and tell the user how they ended."""

import shlex
from importlib import import_module

import click

from msbtm.batch.planning import extend_sweep, plan_sweep, settings_of
from msbtm.errors import InputError, RunError
from msbtm.runner import team
from msbtm.runner.in_folder import Context, execute
from msbtm.runner.in_memory import load_xarray
from msbtm.runner.job import Job, inherited_from
from msbtm.runner.ranks import Launch
from msbtm.runner.simulation import Diverged
from msbtm.runner.stopping import STOPPED, Stop
from msbtm.runner.watchers import watcher_for
from msbtm.settings.reading import Study
from msbtm.settings.schema import Flat
from msbtm.storage.files import read_json
from msbtm.storage.folder import Folder
from msbtm.storage.sweep_index import Sweep, label
from msbtm.text import with_error


def join_team(launch: Launch) -> None:
    """Connect to the run's other processes, and note for `main` that an error must not wait for them."""
    click.get_current_context().meta["in_a_team"] = launch.processes > 1
    team.join(launch)


class Driver:
    """The driver carries out one command's run, or the tasks of its sweep, in this process."""

    def __init__(self, launch: Launch, stop: Stop, profile: bool, began: float) -> None:
        self._launch, self._watcher = launch, watcher_for(launch.process_id)
        if launch.processes > 1:
            self._watcher.log(
                f"Waiting for {launch.processes} processes at {launch.coordinator}. To run alone, use --processes 1."
            )
        join_team(launch)
        self._context = Context(stop, self._watcher, launch.devices, profile, began)
        self.stop_listening, self._reports = stop.stop_listening, False

    def run(self, study: Study, folder: Folder, tasks: range | None, reports: bool = False) -> None:
        self._reports = reports
        if study.sweep:
            self._sweep(plan_sweep(study, folder), folder, tasks)
        else:
            self._one(Job.of(study.given, study.base, inherited_from(folder)), folder)

    def resume(self, folder: Folder, changes: Flat, tasks: range | None) -> None:
        if folder.is_sweep:
            self._sweep(extend_sweep(folder, changes) if changes else Sweep.kept_in(folder), folder, tasks)
        else:
            self._one(Job.kept_in(folder, changes), folder)

    def _sweep(self, sweep: Sweep, root: Folder, only: range | None) -> None:
        """Run the tasks in turn. One that fails does not stop the rest, unless the processes may be out of step."""
        if only and only.start >= len(sweep.tasks):
            raise InputError(f"--task must be from 0 to {len(sweep.tasks) - 1}, not {only.start}.")
        failed = []
        for task in range(len(sweep.tasks))[slice(only.start, only.stop) if only else slice(None)]:
            folder, given = root.task(task), sweep.given(task)
            self._watcher.log(f"Task {task}: {label(sweep.tasks[task])}")
            if team.gathered([folder.reached(settings_of(given).time.end, thorough=True)])[0, 0]:
                self._watcher.log("It is finished already.")
                continue
            try:
                job = Job.of(given, root.path, inherited_from(folder))
                job.require_model_of(root)
                self._one(job, folder, root)
            except (InputError, RunError) as error:
                if (only and len(only) == 1) or (self._launch.processes > 1 and not isinstance(error, Diverged)):
                    raise
                self._watcher.log(f"Error: {error}")
                failed.append(task)
        if failed:
            raise RunError(f"These tasks failed: {', '.join(map(str, failed))}. The others are finished.")

    def _one(self, job: Job, folder: Folder, sweep: Folder | None = None) -> None:
        self._context.while_compiling = lambda: self._load_for_the_end(job)
        try:
            outcome = execute(job, folder, self._context)
        finally:
            self._watcher.close()
        if outcome == "unchanged":
            summary, ends = (
                read_json(folder.summary),
                {"steady_from": "Its density is steady.", "empty_from": "Its mass has run out."},
            )
            remark = next((ends[name] for name in ends if name in summary), "Extend it with --set time.end=T.")
            self._watcher.log(f"{folder.path} is finished already. {remark}")
        elif self._launch.process_id == 0:
            self._summarise(job, folder, outcome, sweep or folder)
        team.barrier()  # JAX gives a process that lags at exit only a minute.
        if outcome == "stopped":
            raise click.exceptions.Exit(STOPPED)
        self._context.restart_clock()

    def _load_for_the_end(self, job: Job) -> None:
        """Import what the closing summary or report needs. It is called while the solver compiles."""
        if self._launch.process_id == 0 and (self._reports or job.model is None):
            load_xarray()
            import_module("msbtm.analysis.report" if self._reports else "msbtm.analysis.known_answers")

    def _summarise(self, job: Job, folder: Folder, outcome: str, resumable: Folder) -> None:
        """Print how the run ended. `resumable` is the folder to give `msbtm resume`: for a task, its sweep's."""
        summary, log = read_json(folder.summary), self._watcher.log
        if outcome == "stopped":
            where = f"at t = {summary['time']:.6g}" if "time" in summary else "before the first step"
            log(f"Stopped {where} by {summary['reason']}.")
            log(f"Continue with: msbtm resume {shlex.quote(str(resumable.path))}")
            return
        seconds, devices = summary["seconds"], summary["devices"]
        log(
            f"Finished at t = {summary['time']:g}: {folder.settings().particles:,} particles, "
            f"{summary['steps']:,} steps, {summary['frames']:,} frames, on {devices['count']} × {devices['kind']}."
        )
        if "steady_from" in summary:
            log(f"The density is steady from t = {summary['steady_from']:g}.")
        log("Seconds: " + ", ".join(f"{name.replace('_', '-')} {value:.2f}" for name, value in seconds.items()) + ".")
        for name, (value, error) in summary["results"].items():
            log(f"  {name:<{max(map(len, summary['results']))}}  {with_error(value, error)}")
        if job.model is None:
            from msbtm.analysis.comparison import RunMetrics
            from msbtm.analysis.known_answers import MOST_PARTICLES, against_known_answer
            from msbtm.analysis.sources import InFolder

            found = against_known_answer(RunMetrics(InFolder(folder), MOST_PARTICLES, use_history=False))
            for name, text in found.items():
                log(f"  {name:<{max(map(len, found))}}  {text}")
        if summary["check"]["text"] not in summary["warnings"]:
            log(summary["check"]["text"])
        if count := len(summary["warnings"]):
            log(f"This run raised {count} warning{'s' * (count > 1)}:")
            log("\n".join(f"  {warning}" for warning in summary["warnings"]))
        log(f"Frames: {folder.store}")

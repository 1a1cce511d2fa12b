"""`msbtm fit`."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from msbtm.cli import options
from msbtm.errors import InputError, RunError
from msbtm.runner.ranks import Launch


@click.command()
@click.argument("study")
@options.out("The fit's folder. The same command resumes it.")
@options.assignments
@click.option("--task", type=click.IntRange(0), help="Fit only from this one of the starts, counted from 0.")
@click.option("--slurm", is_flag=True, help="Send the starts that have not ended as a job array.")
def fit(study: str, out: str, assignments: Sequence[str], task: int | None, slurm: bool) -> None:
    """Fit an equation's parameters to the data of a study's [fit] table, from each of its starts.

    The best result goes to result.json and fit.png.
    """
    from msbtm.batch.slurm_client import require_slurm
    from msbtm.settings.reading import read_study
    from msbtm.storage.folder import Folder

    launch = Launch.of(os.environ)
    if launch.processes > 1 and (task is None or slurm):
        raise InputError(
            f"A fit cannot join the {launch.processes} tasks that srun started. "
            "Use srun --ntasks=1, or give each task its own --task and no --slurm."
        )
    asked = read_study(study, assignments, to_fit=True)
    if slurm:
        require_slurm()
    from msbtm.library.fit_study import FitFolder
    from msbtm.runner import team
    from msbtm.runner.watchers import watcher_for

    team.join(replace(launch, coordinator=None, processes=1))  # A fit runs alone, on this task's share of the node.
    kept = FitFolder(asked, Folder.at(out))
    if task is not None and task >= kept.starts:
        raise InputError(f"--task must be from 0 to {kept.starts - 1}, not {task}.")
    waiting = [start for start in range(kept.starts) if task in (None, start) and not kept.result(start)]
    if slurm and waiting:
        arguments = "fit", os.path.abspath(study), "--out", str(kept.folder.path)
        return _submit(kept, waiting, [*arguments, *(f"--set={each}" for each in assignments)])
    team.require_gpus(kept.resources.gpus)
    failures = []
    for start in waiting:
        click.echo(f"Fitting from start {start} of {kept.starts}.")
        try:
            # Several tasks may have been given the same --task.
            with kept.locked(start) if launch.processes > 1 else contextlib.nullcontext():
                kept.run(start, watcher_for(0))
        except RunError as error:
            failures.append(f"Start {start}: {error}")
    if best := kept.best():
        click.echo(f"The best so far is from start {best['start']}:\n{best['text']}\nSee {kept.folder.path}.")
    if failures:
        raise RunError(" ".join(failures))


def _submit(kept: Any, waiting: list[int], arguments: list[str]) -> None:
    """Send the waiting starts that are not queued yet to Slurm, as a job array."""
    from msbtm.batch.slurm import Submission, clusters_of
    from msbtm.batch.slurm_queue import logs_of, queued
    from msbtm.batch.slurm_sending import send, submitting

    resources, folder = kept.resources, kept.folder
    if max(resources.nodes, resources.tasks_per_node, resources.runs_per_job) > 1:
        raise InputError("Each start is one process. Remove slurm.nodes, slurm.tasks_per_node and slurm.runs_per_job.")
    with submitting(folder):
        unsent = sorted(set(waiting) - queued(folder, clusters_of(resources)).keys())
        receipt = send(Submission(folder, resources, unsent, arguments, is_sweep=True))
    sent = f"Submitted {receipt.tasks} of {kept.starts} starts as {receipt.named_jobs}. Logs: {logs_of(folder)}"
    click.echo(sent if receipt.jobs else "Nothing was submitted.")
    full = f"The queue is full ({receipt.full}). " * bool(receipt.full)
    click.echo(f"{full}The same command sends any that are missing, and shows the best result once all have ended.")

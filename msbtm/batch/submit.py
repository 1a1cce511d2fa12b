"""Decide which tasks of a study still need a Slurm job, and send them."""

import jax

from msbtm.batch.planning import plan_run, plan_sweep, settings_of
from msbtm.batch.slurm import Submission, clusters_of
from msbtm.batch.slurm_queue import queued
from msbtm.batch.slurm_sending import Receipt, send, submitting
from msbtm.settings.reading import Study
from msbtm.storage.folder import Folder


def stay_off_accelerators() -> None:
    """Keep a process that only plans on the CPU. This sets no environment variable, so no job inherits it."""
    jax.config.update("jax_platforms", "cpu")


def submit_study(study: Study, folder: Folder, dry_run: bool) -> tuple[Submission, int, Receipt]:
    """Plan and send a study. Return the tasks that needed a job, the number of all tasks, and what Slurm took."""
    stay_off_accelerators()
    resources = settings_of({**study.given, **{name: values[0] for name, values in study.sweep.items()}}).slurm
    arguments = ["resume", str(folder.path)]
    Submission(folder, resources, [0], arguments).command()  # This refuses bad options before anything is written.
    if study.sweep:
        runs = [(folder.task(task), end) for task, end in enumerate(plan_sweep(study, folder, not dry_run).ends)]
    else:
        runs = [(folder, plan_run(study, folder, not dry_run).time.end)]

    def unsent() -> Submission:
        # The queue is read first, so a task that ends in between is seen as finished.
        queue = queued(folder, clusters_of(resources))
        tasks = [at for at, (run, end) in enumerate(runs) if not (at in queue or run.has_writer() or run.reached(end))]
        return Submission(folder, resources, tasks, arguments, is_sweep=bool(study.sweep))

    if dry_run:
        return unsent(), len(runs), Receipt()
    with submitting(folder):
        submission = unsent()
        return submission, len(runs), send(submission)

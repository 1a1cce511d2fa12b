"""`msbtm submit` and `msbtm status`."""

import collections
import json
import shlex
from typing import Any

import click

from msbtm.cli import options
from msbtm.errors import InputError, RunError


@click.command()
@click.argument("source")
@options.out("The folder of the run or sweep, on a file system that the nodes share.")
@options.assignments
@click.option("--dry-run", is_flag=True, help="Show the sbatch command and the script. Write and send nothing.")
def submit(source: str, out: str, assignments: tuple[str, ...], dry_run: bool) -> None:
    """Send a run or sweep to Slurm, with the resources of its [slurm] table.

    The same command again sends only the tasks that are neither finished nor queued.
    If the queue has room for only some, it sends those.
    """
    from msbtm.batch.slurm_client import require_slurm
    from msbtm.batch.slurm_queue import logs_of
    from msbtm.settings.reading import read_study
    from msbtm.storage.folder import Folder

    study, folder = read_study(source, assignments), Folder.at(out)
    if not dry_run:
        require_slurm()
    from msbtm.batch.submit import submit_study

    submission, total, receipt = submit_study(study, folder, dry_run)
    if not submission.tasks:
        click.echo("Nothing to submit: every task is finished, running or queued.")
        return
    if dry_run:
        divided = ", in several arrays if the site's limits need it" * (total > 1)
        click.echo(f"# Would submit {len(submission.tasks)} of {total} tasks{divided}:")
        click.echo(f"# {shlex.join(submission.command())} job.sh 0 {submission.pack}\n{submission.script()}")
        return
    left = (
        f"The queue is full ({receipt.full}). Not submitted: {len(submission.tasks) - receipt.tasks} of {total} tasks. "
        "When some jobs have ended, the same command sends more."
    )
    if not receipt.jobs:
        raise RunError(left)
    click.echo(f"Submitted {receipt.tasks} of {total} tasks as {receipt.named_jobs}. Logs: {logs_of(folder)}")
    click.echo(f"Follow them with: msbtm status {shlex.quote(out)}")
    if receipt.full:
        click.echo(left)


@click.command()
@click.argument("folder")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def status(folder: str, as_json: bool) -> None:
    """Show how a run or each task of a sweep stands."""
    from msbtm.batch.status import overall_state, queue_of, task_statuses
    from msbtm.storage.folder import Folder

    kept = Folder.existing(folder)
    try:
        queue = queue_of(kept)
    except (InputError, RunError) as error:
        click.echo(f"Warning: queued tasks are not shown. {error}", err=True)
        queue = {}
    statuses = task_statuses(kept, queue)
    if as_json:
        whole = {"folder": str(kept.path), "state": overall_state(statuses), "tasks": statuses}
        click.echo(json.dumps(whole if kept.is_sweep else statuses[0], indent=1))
    else:
        _print_statuses(statuses, kept.is_sweep)


def _print_statuses(statuses: list[dict[str, Any]], is_sweep: bool) -> None:
    from msbtm.cli.tables import print_table

    rows = [
        [
            *([each["task"], *each["values"].values()] if is_sweep else []),
            each["state"],
            "" if each["time"] is None else f"{each['time']:.4g} of {each['end']:g}",
            f"{each['progress']:.0%}",
            f"{each['steps']:,}",
            f"{each['steps_per_second']:.4g}" if each["steps_per_second"] else "",
            each["check"]["state"] if each["check"] else "",
        ]
        for each in statuses
    ]
    swept = ["task", *statuses[0]["values"]] if is_sweep else []
    print_table([*swept, "state", "time", "progress", "steps", "steps/s", "check"], rows)
    for each in statuses:
        prefix = f"Task {each['task']}: " if is_sweep else ""
        if each["reason"]:
            click.echo(f"{prefix}{each['state']}: {each['reason']}")
        if not is_sweep and each["check"] and each["check"]["text"] not in each["warnings"]:
            click.echo(each["check"]["text"])
        for warning in each["warnings"]:
            click.echo(f"{prefix}warning: {warning}")
    if is_sweep:
        counts = collections.Counter(each["state"] for each in statuses)
        click.echo(", ".join(f"{count} {state}" for state, count in counts.items()))

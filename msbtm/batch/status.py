"""How a run or a sweep stands, from its files and from Slurm."""

from pathlib import Path
from typing import Any

from msbtm.batch.slurm import clusters_of
from msbtm.batch.slurm_queue import logs_of, queued
from msbtm.settings.schema import Slurm, resolve
from msbtm.storage.files import read_json
from msbtm.storage.folder import Folder
from msbtm.storage.sweep_index import Sweep
from msbtm.storage.verdicts import beside


def queue_of(folder: Folder) -> dict[int, str]:
    """Return Slurm's state of each of the folder's tasks that is queued or running."""
    if not logs_of(folder).exists():
        return {}
    return queued(folder, clusters_of(_resources(folder)))


def _resources(folder: Folder) -> Slurm:
    if folder.is_run:
        return folder.settings().slurm
    resources = {name: value for name, value in Sweep.kept_in(folder).given(0).items() if name.startswith("slurm.")}
    return resolve(resources).slurm


def task_statuses(folder: Folder, queue: dict[int, str]) -> list[dict[str, Any]]:
    """Return the status of each task of a sweep, or a list of one for a run. `queue` is from `queue_of`."""
    logs = logs_of(folder)
    if folder.is_run:
        return [_status(folder, folder.settings().time.end, queue.get(0), logs / "0")]
    sweep, pack = Sweep.kept_in(folder), _resources(folder).runs_per_job
    statuses = []
    for task, values in enumerate(sweep.tasks):
        status = _status(folder.task(task), sweep.ends[task], queue.get(task), logs / str(task - task % pack))
        statuses.append({"task": task, "values": values, **status})
    return statuses


def overall_state(statuses: list[dict[str, Any]]) -> str:
    """Return the state of a sweep, which is the most pressing state among its tasks."""
    order = ("running", "queued", "failed", "interrupted", "stopped", "pending", "finished")
    return min((status["state"] for status in statuses), key=order.index)


def _status(folder: Folder, end: float, in_slurm: str | None, log: Path) -> dict[str, Any]:
    # The lock is read first: a run that ends in between must not look as if it had been killed.
    writing = folder.has_writer()
    summary = read_json(folder.summary)
    state, reason = summary.get("state", "pending"), summary.get("reason")
    if folder.reached(end):
        state = "finished"
    elif writing or in_slurm == "RUNNING":
        state, reason = "running", None
    elif in_slurm:
        state, reason = "queued", None
    elif loss := folder.loss():
        state, reason = "failed", str(loss)
    elif state in ("pending", "running") and (failure := _job_failure(log)):
        state, reason = "failed", failure
    elif state == "running":
        state, reason = "interrupted", "killed with no chance to stop; run the same command again"
    elif state == "finished":
        state = "stopped"  # Its end time has since been raised.
    time, start = summary.get("time"), folder.settings().time.start if folder.is_run else 0.0
    per_step = summary.get("attempt", {}).get("seconds_per_step")
    return {
        "folder": str(folder.path),
        "state": state,
        "reason": reason,
        "time": time,
        "end": end,
        "progress": 0.0 if time is None else 1.0 if state == "finished" else min((time - start) / (end - start), 1.0),
        "steps": summary.get("steps", 0),
        "frames": summary.get("frames", 0),
        "steps_per_second": 1 / per_step if per_step else None,
        "warnings": summary.get("warnings", []),
        "check": summary.get("check") and beside(summary["check"], summary.get("warnings", []), state == "failed"),
    }


def _job_failure(log: Path) -> str | None:
    """Return why a job failed before its run could record it, as from a bad set-up line or a lack of memory."""
    try:
        status = log.with_suffix(".exit").read_text().strip()
        with log.with_suffix(".log").open("rb") as file:
            file.seek(max(file.seek(0, 2) - 4096, 0))
            lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]
    except FileNotFoundError:
        return None
    if status in ("0", "75"):
        return None
    telling = [line for line in lines if line.startswith("Error:")] or lines or [""]
    return f"the job exited with status {status}: {telling[-1][:300]} (see {log.with_suffix('.log')})"

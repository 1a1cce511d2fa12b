"""Find a folder's tasks in Slurm's queues."""

import hashlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from msbtm.batch.slurm_client import ask, refusal_of
from msbtm.errors import RunError
from msbtm.storage.files import read_json, write_json
from msbtm.storage.folder import Folder


class ArrayJob(NamedTuple):
    number: str
    cluster: str  # Empty unless --clusters chose it


class QueuedTask(NamedTuple):
    task: int
    state: str
    job: ArrayJob


def logs_of(folder: Folder) -> Path:
    return folder.path / "slurm"


def job_name(folder: Folder, offset: int = 0, pack: int = 1) -> str:
    """Return a job name that encodes the folder and the tasks, so that no record of job numbers is needed."""
    digest = hashlib.sha256(bytes(folder.path.resolve())).hexdigest()
    return f"msbtm-{digest[:12]}" + f"+{offset}" * bool(offset) + f"x{pack}" * (pack > 1)


def queued(folder: Folder, clusters: str) -> dict[int, str]:
    """Return Slurm's state of each queued or running task: here, on `clusters`, or wherever some were sent before."""
    places = sorted({"", clusters, *_clusters_used(folder)})
    return {each.task: each.state for place in places for each in queued_on(folder, place)}


def queued_on(folder: Folder, clusters: str) -> list[QueuedTask]:
    """Return the folder's queued or running tasks on `clusters`, written as for --clusters, or '' for this one."""
    if not logs_of(folder).exists() or not shutil.which("squeue"):
        return []
    columns = "--Format=ArrayJobID:|,Cluster:|,ArrayTaskID:|,State:|,Name:|"
    # --array is not used, since Slurm 22.05 then leaves out the last of evenly spaced indices.
    command = ["squeue", "--noheader", "--all", columns, *[f"--clusters={clusters}"] * bool(clusters)]
    answer = ask(command, SLURM_BITSTR_LEN="0")  # Without it, a long list of indices is cut short.
    if answer.returncode:
        remedy = "Try again when Slurm answers"
        if clusters in _clusters_used(folder):
            remedy += f", or take {clusters} out of {_record(folder)} if that cluster is gone"
        elif clusters:
            remedy += f", or correct --clusters={clusters}"
        raise RunError(f"{refusal_of(answer)} {remedy}.")
    rows = re.findall(
        rf"^(\d+)\|(.*?)\|(\d[\d,:%-]*)\|(\w+)\|{job_name(folder)}(\+\d+)?(?:x(\d+))?\|", answer.stdout, re.MULTILINE
    )
    found = []
    for number, cluster, indices, state, offset, pack in rows:
        job, size = ArrayJob(number, cluster if clusters else ""), int(pack or 1)
        groups = (int(offset or 0) + index for index in _expanded(indices))
        found += [QueuedTask(group * size + member, state, job) for group in groups for member in range(size)]
    return found


def note_cluster(folder: Folder, cluster: str) -> None:
    """Record that tasks went to this cluster, so that later commands look there whatever their options."""
    write_json(_record(folder), {"clusters": sorted({cluster, *_clusters_used(folder)})})


def _expanded(indices: str) -> Iterator[int]:
    """Yield the indices in one of Slurm's lists, such as 0,3-5 or 1-99:2%4."""
    for first, last, step in re.findall(r"(\d+)(?:-(\d+))?(?::(\d+))?", indices.partition("%")[0]):
        yield from range(int(first), int(last or first) + 1, int(step or 1))


def _clusters_used(folder: Folder) -> list[str]:
    return read_json(_record(folder)).get("clusters", [])


def _record(folder: Folder) -> Path:
    return logs_of(folder) / "clusters.json"

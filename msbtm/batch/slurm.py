"""A Slurm job array that runs some tasks: its script and its sbatch command."""

import contextlib
import os
import re
import shlex
import sys
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path

from msbtm.batch.slurm_client import CLUSTER_VARIABLES
from msbtm.batch.slurm_queue import ArrayJob, job_name, logs_of
from msbtm.errors import InputError
from msbtm.settings.schema import Slurm
from msbtm.storage.folder import Folder

MSBTM = (sys.executable, "-P", "-m", "msbtm")

_CPUS_A_GPU = 2  # Many sites give a job one CPU unless asked, however many GPUs it has.


@dataclass(frozen=True)
class Submission:
    """A job array with an element for each group of `pack` consecutive tasks. A single run is an array of one."""

    folder: Folder
    resources: Slurm
    tasks: list[int]  # The tasks that need a job
    arguments: list[str]  # The arguments of the `msbtm` command that each job runs
    is_sweep: bool = False
    offset: int = 0  # A group's number is its array index plus this, because sites limit the indices.
    after: list[ArrayJob] = field(default_factory=list)  # The jobs that must end before this array starts

    @property
    def script_path(self) -> Path:
        return logs_of(self.folder) / "job.sh"

    @property
    def pack(self) -> int:
        """The number of tasks that one job runs, one after another."""
        return self.resources.runs_per_job if self.is_sweep else 1

    @property
    def groups(self) -> list[int]:
        """The numbers of the groups that hold a task to be sent."""
        return sorted({task // self.pack for task in self.tasks})

    def first(self, count: int) -> "Submission":
        """Return the submission of the first `count` groups alone."""
        chosen = set(self.groups[:count])
        return replace(self, tasks=[task for task in self.tasks if task // self.pack in chosen])

    def script(self) -> str:
        values = {
            "logs": shlex.quote(str(logs_of(self.folder))),
            "max_requeues": str(self.resources.max_requeues),
            "setup": "\n".join(self.resources.setup) or ":",
            "command": shlex.join([*MSBTM, *self.arguments])
            + ' --task "$MSBTM_TASK"' * self.is_sweep
            + f" --count {self.pack}" * (self.pack > 1),
        }
        # All are replaced in one pass, so that nothing in a user's text is taken for a placeholder.
        template = files("msbtm.batch").joinpath("job.sh").read_text()
        return re.sub(r"@(\w+)@", lambda match: values[match[1]], template)

    def script_arguments(self) -> list[str]:
        return [str(self.script_path), str(self.offset), str(self.pack)]

    def command(self) -> list[str]:
        """Return the sbatch command. Options are arguments and not #SBATCH lines, so that nothing parses them twice."""
        wanted, logs = self.resources, str(self._logs_by_index())
        gres = _gres_with_gpus(wanted)
        options = {
            "job-name": job_name(self.folder, self.offset, self.pack),
            "array": _ranges([group - self.offset for group in self.groups])
            + (f"%{wanted.throttle}" if wanted.throttle else ""),
            # Slurm cannot name a path with a backslash. The script sends its own output to the log anyway.
            "output": "/dev/null" if "\\" in logs else logs.replace("%", "%%") + "/%a.log",
            "open-mode": "append",
            # The signal warns of the time limit. In a short job, the full `grace` would leave no time to work.
            "signal": f"B:USR1@{min(wanted.grace, max(_limit_seconds(wanted.time) // 4, 1))}",
            "nodes": wanted.nodes,
            "ntasks-per-node": wanted.tasks_per_node,
            "gpus-per-node": 0 if gres else wanted.gpus,
            "cpus-per-task": wanted.cpus or _CPUS_A_GPU * wanted.gpus // wanted.tasks_per_node,
            "mem": wanted.memory,
            "partition": wanted.partition,
            "account": wanted.account,
            "time": wanted.time,
        }
        return [
            "sbatch",
            "--parsable",
            "--requeue",
            *(f"--{name}={value}" for name, value in options.items() if value),
            *_extra_options(wanted),
            # These come last because they replace the user's own.
            *(f"--{name}={value}" for name, value in {"gres": gres, **self._placement()}.items() if value),
        ]

    def link_logs(self) -> None:
        """Link the logs that Slurm names by array index to the tasks' own, so that its messages reach those."""
        if self.offset or self.pack > 1:
            (links := self._logs_by_index()).mkdir(exist_ok=True)
            for group in self.groups:
                with contextlib.suppress(FileExistsError):
                    (links / f"{group - self.offset}.log").symlink_to(f"../{group * self.pack}.log")

    def _logs_by_index(self) -> Path:
        name = f"from-{self.offset}" + f"-by-{self.pack}" * (self.pack > 1)
        return logs_of(self.folder) / (name if self.offset or self.pack > 1 else "")

    def _placement(self) -> dict[str, str]:
        """Return the options that choose the cluster, and that make this array wait for the jobs in `after`."""
        if not self.after:
            return {"clusters": clusters_of(self.resources)}
        own = _last_value(self.resources, r"--dep\w*=", "d")
        if "?" in own:
            raise InputError(
                "slurm.throttle makes this array wait for earlier ones, and Slurm cannot add that to a --dependency "
                "with '?'. Remove one of the two."
            )
        # A job can wait only for those of its own cluster.
        cluster = self.after[-1].cluster
        earlier = "afterany:" + ":".join(job.number for job in self.after if job.cluster == cluster)
        return {"clusters": cluster, "dependency": f"{own},{earlier}" if own else earlier}


def clusters_of(resources: Slurm) -> str:
    """Return the clusters to which sbatch would send a job, as --clusters takes them, or '' for the local one."""
    return _last_value(resources, "--clusters?=", "M") or next(filter(None, map(os.environ.get, CLUSTER_VARIABLES)), "")


def _gres_with_gpus(resources: Slurm) -> str:
    """Return the user's --gres with `slurm.gpus` as its count of GPUs, or '' unless both ask for GPUs.

    The result replaces --gpus-per-node, since giving both is a fatal error from Slurm 26.05 on.
    """
    entries = (_last_value(resources, "--gres=") or os.environ.get("SBATCH_GRES", "")).split(",")
    kinds = [re.fullmatch(r"((?:gres[/:])?gpu(?::(?!\d+$)[^:]+)?)(?::\d+)?", entry) for entry in entries]
    if not resources.gpus or not any(kinds):
        return ""
    if sum(map(bool, kinds)) > 1:  # Only the user can divide the count among several types.
        return ",".join(entries)
    return ",".join(f"{kind[1]}:{resources.gpus}" if kind else each for kind, each in zip(kinds, entries, strict=True))


def _extra_options(resources: Slurm) -> list[str]:
    """Return `slurm.options` with each value joined to its option. Refuse the options that msbtm sets itself."""
    for option in resources.options:
        if not option.startswith("-") or re.match(r"--(job-name|array|output|wrap)\b|-[Jao]", option):
            raise InputError(
                f"slurm.options cannot hold '{option}'. Write each as --name=value; "
                "msbtm sets the job's name, array and output itself."
            )
    return [re.sub(r"^(--[\w-]+) +", r"\1=", re.sub(r"^(-\w) +", r"\1", option)) for option in resources.options]


def _last_value(resources: Slurm, long_form: str, letter: str = "") -> str:
    """Return the last value of an option in `slurm.options`. Its letter may follow other flags, as in -HMname."""
    forms = f"{long_form}|-[HOQsv]*{letter}" if letter else long_form
    matches = [re.fullmatch(rf"(?:{forms})(.*)", option) for option in _extra_options(resources)]
    return next((match[1].strip() for match in reversed(matches) if match), "")


def _ranges(numbers: list[int]) -> str:
    """Write ascending numbers in Slurm's form, such as 0,3-5."""
    present = set(numbers)
    firsts, lasts = ([number for number in numbers if number + side not in present] for side in (-1, 1))
    return ",".join(f"{low}-{high}" if high > low else str(low) for low, high in zip(firsts, lasts, strict=True))


def _limit_seconds(limit: str | int) -> int:
    """Convert a time limit to seconds. Slurm's forms are M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    text = str(limit)
    if text.upper() in ("", "0", "UNLIMITED", "INFINITE"):
        return sys.maxsize
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)):
        raise InputError(f'slurm.time must be minutes, "HH:MM:SS" or "D-HH:MM:SS", not "{text}".')
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * 86_400 + sum(part * unit for part, unit in zip(parts, units, strict=False))

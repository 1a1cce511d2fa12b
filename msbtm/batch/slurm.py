"""Send runs to Slurm, and ask what it has queued."""

import hashlib
import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from msbtm.errors import InputError, RunError
from msbtm.settings.schema import Slurm
from msbtm.storage.files import write_whole
from msbtm.storage.folder import Folder
from msbtm.storage.locks import take_lock

_COMMAND_SECONDS = 120
_CPUS_A_GPU = 2  # Many sites give a job one CPU unless asked, however many GPUs it has.


@dataclass(frozen=True)
class Submission:
    """A job array with an element for each task. A single run is an array of one."""

    folder: Folder
    resources: Slurm
    tasks: list[int]
    arguments: list[str]  # For msbtm
    is_sweep: bool = False

    def script(self) -> str:
        command = [sys.executable, "-P", "-m", "msbtm", *self.arguments]
        values = {
            "logs": shlex.quote(str(logs_of(self.folder))),
            "max_requeues": str(self.resources.max_requeues),
            "setup": "\n".join(self.resources.setup) or ":",
            "command": shlex.join(command) + (' --task "$SLURM_ARRAY_TASK_ID"' if self.is_sweep else ""),
        }
        # One pass, so that nothing in a user's text is taken for a placeholder.
        template = files("msbtm.batch").joinpath("job.sh").read_text()
        return re.sub(r"@(\w+)@", lambda match: values[match[1]], template)

    def command(self) -> list[str]:
        """Options go to sbatch as arguments, where nothing is parsed a second time."""
        wanted, logs = self.resources, str(logs_of(self.folder))
        options = {
            "job-name": job_name(self.folder),
            "array": _ranges(self.tasks) + (f"%{wanted.throttle}" if wanted.throttle else ""),
            # Slurm cannot name a path with a backslash. The script sends its own output to the log anyway.
            "output": "/dev/null" if "\\" in logs else logs.replace("%", "%%") + "/%a.log",
            "open-mode": "append",
            # In a short job the usual warning would come before any work.
            "signal": f"B:USR1@{min(wanted.grace, max(_limit_seconds(wanted.time) // 4, 1))}",
            "nodes": wanted.nodes,
            "ntasks-per-node": wanted.tasks_per_node,
            "gpus-per-node": wanted.gpus,
            "cpus-per-task": wanted.cpus or _CPUS_A_GPU * wanted.gpus // wanted.tasks_per_node,
            "mem": wanted.memory,
            "partition": wanted.partition,
            "account": wanted.account,
            "time": wanted.time,
        }
        for option in wanted.options:
            if not option.startswith("-") or re.match(r"--(job-name|array|output|wrap)\b|-[Jao]", option):
                raise InputError(
                    f"slurm.options cannot hold '{option}'. Write each as --name=value; "
                    "msbtm sets the job's name, array and output itself."
                )
        extra = [re.sub(r"^(--[\w-]+) +", r"\1=", re.sub(r"^(-\w) +", r"\1", option)) for option in wanted.options]
        return [
            "sbatch",
            "--parsable",
            "--requeue",
            *(f"--{name}={value}" for name, value in options.items() if value),
            *extra,
        ]

    def send(self) -> str:
        """Returns the job's number."""
        logs, command = logs_of(self.folder), self.command()
        write_whole(logs / "job.sh", self.script())
        job = _ask([*command, str(logs / "job.sh")], InputError, "Correct the [slurm] table and submit again.")
        return job.strip().split(";")[0]


def logs_of(folder: Folder) -> Path:
    return folder.path / "slurm"


@contextmanager
def submitting(folder: Folder) -> Iterator[None]:
    """Keep two submissions at once from both finding a task unsent."""
    logs_of(folder).mkdir(exist_ok=True)
    with (logs_of(folder) / "submit.lock").open("a") as file:
        take_lock(file, 2 * _COMMAND_SECONDS, f"Another submission to {folder.path} is under way. Try again later.")
        yield


def job_name(folder: Folder) -> str:
    """The name finds a folder's jobs, so no record of their numbers can be lost."""
    return f"msbtm-{hashlib.sha256(bytes(folder.path.resolve())).hexdigest()[:12]}"


def require_slurm() -> None:
    if not shutil.which("sbatch"):
        raise InputError("sbatch was not found. Submit from a cluster's login node, or use `msbtm run` to run here.")


def queued(folder: Folder) -> dict[int, str]:
    """Slurm's state of each task that it still holds."""
    if not logs_of(folder).exists() or not shutil.which("squeue"):
        return {}
    command = ["squeue", "--noheader", "--array", "--all", f"--name={job_name(folder)}", "--format=%K %T"]
    rows = re.findall(r"^\s*(\d+) (\w+)", _ask(command, RunError, "Try again when Slurm answers."), re.MULTILINE)
    return {int(task): state for task, state in rows}


def _ask(command: list[str], failure: type[Exception], remedy: str) -> str:
    # A user's defaults for squeue could hide queued tasks, or list ended ones.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_COMMAND_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} did not answer in {_COMMAND_SECONDS} s. Try again later.") from None
    if answer.returncode:
        raise failure(f"{command[0]} refused: {' '.join(answer.stderr.split())[:400]} {remedy}")
    return answer.stdout


def _ranges(numbers: list[int]) -> str:
    runs = [
        [number for _, number in run]
        for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ]
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _limit_seconds(limit: str | int) -> int:
    """Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    text = str(limit)
    if text.upper() in ("", "0", "UNLIMITED", "INFINITE"):
        return sys.maxsize
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)):
        raise InputError(f'slurm.time must be minutes, "HH:MM:SS" or "D-HH:MM:SS", not "{text}".')
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * 86_400 + sum(part * unit for part, unit in zip(parts, units, strict=False))

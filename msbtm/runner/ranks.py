"""How this process joins the others, from flags or from Slurm's environment."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

from msbtm.errors import InputError

MAX_CPU_DEVICES = 256
_TASKS = "SLURM_STEP_NUM_TASKS"


@dataclass(frozen=True)
class Launch:
    """A launch says which process of how many this is, where they meet, and which devices it uses."""

    devices: int | None = None  # The number in each process
    coordinator: str | None = None
    processes: int = 1
    process_id: int = 0
    gpu_ids: tuple[int, ...] | None = None

    @classmethod
    def of(
        cls,
        environment: Mapping[str, str],
        devices: int | None = None,
        coordinator: str | None = None,
        processes: int | None = None,
        process_id: int | None = None,
        gpu_ids: str | None = None,
    ) -> "Launch":
        if gpu_ids is not None and not re.fullmatch(r"\d+(,\d+)*", gpu_ids):
            raise InputError(f"--gpu-ids must be numbers with commas between them, as in 0,1, not '{gpu_ids}'.")
        ids = tuple(map(int, gpu_ids.split(","))) if gpu_ids else None
        if processes == 1:
            return cls(devices, gpu_ids=ids)
        if (coordinator, processes, process_id) == (None, None, None):
            # Only srun sets this. A batch script's own shell has SLURM_NTASKS, but is a single process.
            if not environment.get(_TASKS) or (tasks := _required_number(environment, _TASKS)) <= 1:
                return cls(devices, gpu_ids=ids)
            rank = _required_number(environment, "SLURM_PROCID", below=tasks)
            return cls(devices, _slurm_coordinator(environment), tasks, rank, ids or _slurm_gpus(environment))
        if coordinator is None or processes is None or process_id is None:
            raise InputError("Give --coordinator, --processes and --process-id together.")
        if not re.fullmatch(r".+:\d{1,5}", coordinator) or int(coordinator.rpartition(":")[2]) > 65_535:
            raise InputError(f"--coordinator must be HOST:PORT, not '{coordinator}'.")
        if process_id >= processes:
            raise InputError(f"--process-id must be from 0 to {processes - 1}, not {process_id}.")
        return cls(devices, coordinator, processes, process_id, ids)


def slurm_number(environment: Mapping[str, str], name: str) -> int | None:
    """Read a number from a variable that a run can do without. It is None if missing or malformed."""
    text = environment.get(name, "").strip()
    return int(text) if re.fullmatch(r"[0-9]{1,18}", text) else None


def tasks_on_this_node(environment: Mapping[str, str]) -> int | None:
    """Count the job step's tasks on this node, from a list such as "4(x2),3". It is None if Slurm does not tell."""
    node = slurm_number(environment, "SLURM_NODEID") if "SLURM_NODEID" in environment else 0
    for group in environment.get("SLURM_STEP_TASKS_PER_NODE", "").split(","):
        if node is None or not (match := re.fullmatch(r"([1-9][0-9]{0,8})(?:\(x([0-9]{1,9})\))?", group)):
            break
        if (node := node - int(match[2] or 1)) < 0:
            return int(match[1])
    return None


def _required_number(environment: Mapping[str, str], name: str, below: int | None = None) -> int:
    number = slurm_number(environment, name)
    if number is None or (below is not None and number >= below):
        raise _unusable(environment, name)
    return number


def _unusable(environment: Mapping[str, str], *names: str) -> InputError:
    """Make the error for Slurm variables that make no sense.

    Falling back to a lone process would be unsafe, since several tasks would each start the same run.
    """
    found = " and ".join(
        f"{name} is {environment[name][:60]!r}" if name in environment else f"{name} is not set" for name in names
    )
    return InputError(
        f"Slurm's variables do not describe a task of a job step: {found}. Start the processes with srun and "
        f"pass on all its variables, or give --coordinator, --processes and --process-id. To run alone, unset {_TASKS}."
    )


def _slurm_coordinator(environment: Mapping[str, str]) -> str:
    """Choose the address at which the processes meet, on the step's first node."""
    job, step = _required_number(environment, "SLURM_JOB_ID"), slurm_number(environment, "SLURM_STEP_ID") or 0
    # The port is below the range of ephemeral ports, and differs between steps that share a node.
    port = 20_000 + (job * 37 + step) % 12_000
    if environment.get("SLURM_STEP_NUM_NODES") == "1":
        return f"127.0.0.1:{port}"
    first_of_each_range = re.sub(r"\[(\d+)[^\]]*\]", r"\1", environment.get("SLURM_STEP_NODELIST", ""))
    if not re.fullmatch(r"[\w.-]+", host := first_of_each_range.split(",")[0]):
        raise _unusable(environment, "SLURM_STEP_NODELIST")
    return f"{host}:{port}"


def _slurm_gpus(environment: Mapping[str, str]) -> tuple[int, ...] | None:
    """Choose this task's share of the GPUs that it can see. If Slurm has divided them already, that is all of them."""
    visible = len([name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name])
    if not visible:
        return None
    if not (tasks := tasks_on_this_node(environment)):
        raise _unusable(environment, "SLURM_STEP_TASKS_PER_NODE", "SLURM_NODEID")
    asked = f"gpu={environment.get('SLURM_GPUS_PER_TASK', '')},{environment.get('SLURM_TRES_PER_TASK', '')}"
    per_task = re.search(r"gpu[^,]*[:=](\d{1,9})(,|$)", asked)
    if visible < max(tasks, slurm_number(environment, "SLURM_GPUS_ON_NODE") or 0) or (
        per_task and visible <= int(per_task[1])
    ):
        return tuple(range(visible))
    share, place = visible // tasks, _required_number(environment, "SLURM_LOCALID", below=tasks) if tasks > 1 else 0
    return tuple(range(place * share, (place + 1) * share))


def own_cores() -> int:
    """Count the cores that this process may use. Only Linux tells that, so elsewhere it is all of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

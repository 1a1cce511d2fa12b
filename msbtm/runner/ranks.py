"""How this process joins the others, from flags or from Slurm's environment."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from msbtm.errors import InputError

MAX_CPU_DEVICES = 256


@dataclass(frozen=True)
class Launch:
    devices: int | None = None  # For each process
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
            tasks = int(environment.get("SLURM_STEP_NUM_TASKS", 1))
            if tasks == 1:
                return cls(devices, gpu_ids=ids)
            rank = int(environment["SLURM_PROCID"])
            return cls(devices, _slurm_coordinator(environment), tasks, rank, ids or _slurm_gpus(environment))
        if coordinator is None or processes is None or process_id is None:
            raise InputError("Give --coordinator, --processes and --process-id together.")
        if not re.fullmatch(r".+:\d{1,5}", coordinator) or int(coordinator.rpartition(":")[2]) > 65_535:
            raise InputError(f"--coordinator must be HOST:PORT, not '{coordinator}'.")
        if process_id >= processes:
            raise InputError(f"--process-id must be from 0 to {processes - 1}, not {process_id}.")
        return cls(devices, coordinator, processes, process_id, ids)


def tasks_on_this_node(environment: Mapping[str, str]) -> int:
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    per_node = [int(count) for count, repeats in groups for _ in range(int(repeats or 1))]
    return per_node[int(environment.get("SLURM_NODEID", 0))] if per_node else 1


def _slurm_coordinator(environment: Mapping[str, str]) -> str:
    # Below the range of ephemeral ports, and different for steps that share a node.
    port = 20_000 + (int(environment["SLURM_JOB_ID"]) * 37 + int(environment.get("SLURM_STEP_ID", 0))) % 12_000
    if environment.get("SLURM_STEP_NUM_NODES") == "1":
        return f"127.0.0.1:{port}"
    first_of_each_range = re.sub(r"\[(\d+)[^\]]*\]", r"\1", environment["SLURM_STEP_NODELIST"])
    return f"{first_of_each_range.split(',')[0]}:{port}"


def _slurm_gpus(environment: Mapping[str, str]) -> tuple[int, ...] | None:
    """This task's share of the GPUs that it can see. Slurm may have divided them already."""
    visible = len([name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name])
    if not visible:
        return None
    tasks = tasks_on_this_node(environment)
    asked = f"gpu={environment.get('SLURM_GPUS_PER_TASK', '')},{environment.get('SLURM_TRES_PER_TASK', '')}"
    per_task = re.search(r"gpu[^,]*[:=](\d+)(,|$)", asked)
    if visible < max(tasks, int(environment.get("SLURM_GPUS_ON_NODE", 0))) or (
        per_task and visible <= int(per_task[1])
    ):
        return tuple(range(visible))
    share, place = visible // tasks, int(environment.get("SLURM_LOCALID", 0))
    return tuple(range(place * share, (place + 1) * share))

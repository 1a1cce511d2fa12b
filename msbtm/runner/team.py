"""The processes and devices of a run, and the little that their hosts must agree on."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from msbtm.errors import InputError
from msbtm.runner.ranks import MAX_CPU_DEVICES, Launch
from msbtm.solver.assembly import Assembly

_START_SECONDS = 900  # Cold file systems can take minutes to import JAX on every node.
_HEARTBEAT_SECONDS = 30
_BARRIER_SECONDS = 1800
# Below these shares of the particles, another CPU device costs more in waiting than it saves.
_PARTICLES_A_DEVICE = 8192
_PARTICLES_A_DEVICE_IN_A_PAIR_SUM = 512
_barriers = itertools.count()


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, int(os.environ.get("SLURM_CPUS_PER_TASK", cores)), MAX_CPU_DEVICES)


def join(launch: Launch) -> None:
    """Set JAX up. This must come before anything computes."""
    jax.config.update("jax_num_cpu_devices", launch.devices or (usable_cores() if launch.processes == 1 else 1))
    if launch.coordinator is None:
        if launch.gpu_ids:
            jax.config.update("jax_cuda_visible_devices", ",".join(map(str, launch.gpu_ids)))
        return
    # That service would take SIGTERM away from the run's own handler.
    jax.config.update("jax_enable_preemption_service", False)
    for name in [name for name in os.environ if name.lower() in ("http_proxy", "https_proxy", "grpc_proxy")]:
        del os.environ[name]  # gRPC would look for the coordinator behind the proxy.
    local = launch.coordinator.startswith(("localhost:", "127.", "[::1]"))
    jax.distributed.initialize(
        launch.coordinator,
        launch.processes,
        launch.process_id,
        local_device_ids=launch.gpu_ids,
        cluster_detection_method="deactivate",
        coordinator_bind_address=launch.coordinator if local else None,
        initialization_timeout=int(os.environ.get("MSBTM_START_TIMEOUT", _START_SECONDS)),
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=2 * _HEARTBEAT_SECONDS,
    )


def require_gpus(asked: int) -> None:
    """JAX falls back to the CPU with only a log line, which would waste a submitted job's GPUs."""
    if asked and os.environ.get("SLURM_JOB_NAME", "").startswith("msbtm-") and jax.default_backend() == "cpu":
        raise InputError(
            "This job has GPUs, but JAX found none. Install msbtm with its `cuda` (CUDA 12) or `cuda13` extra, "
            "and load no CUDA module: its LD_LIBRARY_PATH would hide the extra's libraries."
        )


def choose_devices(assembly: Assembly, wanted: int | None) -> list[Any]:
    """`wanted` devices of each process, in the order of the processes."""
    available = jax.local_device_count()
    if jax.device_count() != available * jax.process_count():
        raise InputError("The processes have different numbers of devices. Give each the same number.")
    if wanted and wanted > available:
        raise InputError(
            f"--devices must be from 1 to {available}, the {assembly.platform} devices here, not {wanted}."
        )
    if wanted is None and assembly.platform == "cpu":
        pairs = assembly.field(assembly.first_cells()).name == "direct"
        wanted = max(
            1,
            assembly.options.particles // (_PARTICLES_A_DEVICE_IN_A_PAIR_SUM if pairs else _PARTICLES_A_DEVICE),
        )
    return [device for rank in range(jax.process_count()) for device in jax.local_devices(rank)[:wanted]]


def gathered(values: Sequence[int]) -> np.ndarray:
    """A row from each process. Every process must call this at the same point."""
    own = np.array(values, np.int32)
    return own[None] if jax.process_count() == 1 else np.asarray(multihost_utils.process_allgather(own))


def barrier() -> None:
    """Wait for the other processes' writers. It uses no device, so it is safe beside a running step."""
    if jax.process_count() > 1:
        from orbax.checkpoint import multihost

        multihost.get_barrier_sync_fn()(key=f"msbtm_{next(_barriers)}", timeout_ms=_BARRIER_SECONDS * 1000)

"""The processes and devices of a run, and the little that their hosts must agree on.

Gloo gives a group of CPU devices only 30 s to connect, at its first collective. Once connected they wait half
an hour for each other, and fail at once if one dies. So each group is connected just after the processes have met.
"""

import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding

from msbtm.errors import InputError, RunError
from msbtm.model.equation import Equation
from msbtm.model.fingerprint import numbers_of
from msbtm.runner.ranks import MAX_CPU_DEVICES, Launch, own_cores, slurm_number
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.layout import AXIS
from msbtm.solver.program import REPLICATED

_START_SECONDS = 900  # Cold file systems can take minutes to import JAX on every node.
_HEARTBEAT_SECONDS = 30
_BARRIER_SECONDS = 1800
# Below these shares of the particles, another CPU device costs more in waiting than it saves.
_PARTICLES_PER_DEVICE = 8192
_PARTICLES_PER_DEVICE_IN_A_PAIR_SUM = 512
_barriers = itertools.count()


def usable_cores() -> int:
    cores = own_cores()
    return min(cores, slurm_number(os.environ, "SLURM_CPUS_PER_TASK") or cores, MAX_CPU_DEVICES)


def join(launch: Launch) -> None:
    """Set JAX up. This must come before anything computes."""
    jax.config.update("jax_num_cpu_devices", launch.devices or (usable_cores() if launch.processes == 1 else 1))
    if launch.coordinator is None:
        if launch.gpu_ids:
            jax.config.update("jax_cuda_visible_devices", ",".join(map(str, launch.gpu_ids)))
        return
    # If one process loads a program that the others compile, all may wait for ever: GPUs as they tune their kernels
    # together, and CPUs in a collective. On CPUs only the first would load it, which saves no time anyway.
    jax.config.update("jax_enable_compilation_cache", False)
    # The preemption service would take SIGTERM away from the run's own handler.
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
    """Refuse a submitted job that has GPUs if JAX finds none. JAX would fall back to the CPU with only a log line."""
    if asked and os.environ.get("SLURM_JOB_NAME", "").startswith("msbtm-") and jax.default_backend() == "cpu":
        raise InputError(
            "This job has GPUs, but JAX found none. Install msbtm with its `cuda` (CUDA 12) or `cuda13` extra, "
            "and load no CUDA module: its LD_LIBRARY_PATH would hide the extra's libraries."
        )


def choose_devices(assembly: Assembly, wanted: int | None) -> list[Any]:
    """Choose `wanted` devices of each process, in the order of the processes.

    By default it takes all the GPUs, or as many CPU devices as the particles keep busy.
    """
    available = jax.local_device_count()
    if np.ptp(gathered([wanted or 0])):
        raise InputError("The processes have different values of --devices. Give each the same.")
    if wanted and wanted > available:
        raise InputError(
            f"--devices must be from 1 to {available}, the {assembly.platform} devices here, not {wanted}."
        )
    if wanted is None and assembly.platform == "cpu":
        wanted = max(
            1,
            assembly.options.particles
            // (
                _PARTICLES_PER_DEVICE_IN_A_PAIR_SUM
                if assembly.sums_pairs(assembly.first_cells())
                else _PARTICLES_PER_DEVICE
            ),
        )
    devices = [device for rank in range(jax.process_count()) for device in jax.local_devices(rank)[:wanted]]
    if jax.process_count() > 1:
        _connect(devices)
    return devices


def gathered(values: Sequence[int]) -> np.ndarray:
    """Gather a row of integers from each process. Every process must call this at the same point."""
    own = np.array(values, np.int32)
    if jax.process_count() == 1:
        return own[None]
    _meet_for_the_first_time()
    with _needing_the_others():
        return np.asarray(multihost_utils.process_allgather(own))


@contextmanager
def refusing_together() -> Iterator[None]:
    """Make an InputError that any process raises in this block end all of them. The others' errors have no message."""
    refusal = None
    try:
        yield
    except InputError as error:
        refusal = error
    if gathered([refusal is not None]).any():
        raise refusal or InputError("")


def from_first(arrays: Any) -> Any:
    """The first process's tree of arrays. The others give one of the same shapes."""
    if jax.process_count() == 1:
        return arrays
    gathered([0])  # In case the broadcast groups the devices in a way of its own
    with _needing_the_others():
        return multihost_utils.broadcast_one_to_all(arrays)


def from_first_exactly(numbers: np.ndarray) -> np.ndarray:
    """The first process's float64 numbers as a vector, however many they are and whatever the run's precision."""
    if jax.process_count() == 1:
        return numbers.ravel()
    if not (count := gathered([numbers.size])[0, 0]):
        return np.zeros(0)
    own = numbers.astype(np.float64).ravel() if jax.process_index() == 0 else np.zeros(count)
    return np.array(from_first(own.view(np.uint32))).view(np.float64)


def agreed_on(assembly: Assembly) -> Assembly:
    """The assembly that all processes share, since they must compile one program.

    It has the least of their devices' memories, and the first process's blur, landmarks and breaks.
    """
    mebibytes = int(gathered([assembly.gpu_memory >> 20]).min())
    blur = tuple(from_first_exactly(np.array(assembly.blur)).tolist())
    return replace(assembly, equation=_one_equation(assembly.equation), gpu_memory=mebibytes << 20, blur=blur)


def _one_equation(equation: Equation) -> Equation:
    """Check that the processes have built nearly the same equation, and give all the first one's special times.

    Those decide where steps end, so they must agree exactly.
    """
    if jax.process_count() == 1:
        return equation
    own = numbers_of(equation)
    first = from_first_exactly(own)
    differs = first.shape != own.shape or not np.allclose(first, own, 1e-3, 1e-6 * np.abs(own).max(initial=0))
    if gathered([differs]).any():
        raise InputError("The processes have built different equations. Give the model's random numbers a seed.")
    return replace(
        equation, landmarks=from_first_exactly(equation.landmarks), breaks=from_first_exactly(equation.breaks)
    )


def barrier() -> None:
    """Wait for the other processes. It uses no device, so it is safe beside a running step."""
    if jax.process_count() > 1:
        from orbax.checkpoint import multihost

        with _needing_the_others():
            multihost.get_barrier_sync_fn()(key=f"msbtm_{next(_barriers)}", timeout_ms=_BARRIER_SECONDS * 1000)


@functools.cache
def _meet_for_the_first_time() -> None:
    barrier()
    if len({len(jax.local_devices(rank)) for rank in range(jax.process_count())}) > 1:
        raise InputError("The processes have different numbers of devices. Give each the same number.")


def _connect(devices: Sequence[Any]) -> None:
    """Connect the devices by a trivial collective, just after the processes have met.

    Otherwise the first step would connect them, and the processes reach it after compiling for unequal times.
    """
    mesh = mesh_of(devices)
    one = jax.make_array_from_callback((), NamedSharding(mesh, REPLICATED), lambda _: np.ones((), np.float32))
    count = mapped(lambda x: jax.lax.psum(x, AXIS), mesh, REPLICATED, REPLICATED, devices[0].platform)
    compiled = count.jitted.lower(one).compile()
    gathered([0])
    with _needing_the_others():
        compiled(one).block_until_ready()


@contextmanager
def _needing_the_others() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError, TimeoutError) as error:  # Gloo's errors can be ValueErrors.
        cause = str(error).strip().split("\n")[0][:200]
        raise RunError(
            f"Another process of the run has failed or cannot be reached ({cause}). "
            "Run the same command again to resume."
        ) from None

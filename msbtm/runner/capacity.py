"""Refuse a run that cannot fit in memory or on disk, before it starts."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from msbtm.errors import InputError, RunError
from msbtm.model.equation import Equation
from msbtm.runner.ranks import slurm_number, tasks_on_this_node
from msbtm.settings.schema import Settings
from msbtm.solver.assembly import Assembly
from msbtm.solver.options import Options
from msbtm.solver.policy import MOST_WIDTH, companion_size, shown_paths

_INTERPRETER_BYTES = 700 * 2**20  # What Python and the libraries take before any particle
# A step holds the state, a trial state and the stages' sums. Measured by hpc/large.py.
_STATES_IN_A_STEP = 4.5
_TABLES_IN_A_STAGE = 3  # A stage holds so many tables of the network's units, for one block of particles.
# One frame is being copied from the devices while another is being written.
_FRAMES_IN_FLIGHT = 2
# This counts the checkpoint being written as well as those that are kept.
_CHECKPOINTS_ON_DISK = 3
# A store of this size strains a usual quota, and a GPU would spend much of the run waiting for it.
_HUGE_STORE_BYTES = 10 * 2**30


def frame_bytes(equation: Equation, options: Options, particles: int) -> int:
    columns = equation.dim * (1 + len(options.baselines)) + (len(equation.diffusing) + 1) * options.has_score
    columns += 2 * bool(equation.changes_mass or equation.species) + (equation.dim + 2) * bool(equation.exits)
    paths = shown_paths(equation.dim, options) * equation.dim
    return len(equation.each) * (particles * columns + paths) * np.dtype(options.precision).itemsize


def state_bytes(equation: Equation, options: Options) -> int:
    motion = options.particles * (equation.dim + 1) * np.dtype(options.precision).itemsize
    companion = companion_size(options, equation) * equation.dim * np.dtype(options.precision).itemsize
    return frame_bytes(equation, options, options.particles) + len(equation.each) * (motion + companion)


def store_notice(equation: Equation, settings: Settings) -> str:
    """Word the message about the frames' size on disk, which a run logs as it starts."""
    size = settings.frames * frame_bytes(equation, settings, settings.kept_particles)
    notice = (
        f"{settings.frames:,} frames of {settings.kept_particles:,} particles will take about {_size(size)} on disk."
    )
    if size < _HUGE_STORE_BYTES:
        return notice
    return f"Warning: {notice} With output.particles, a new run keeps fewer in its frames and still computes with all."


def disk_bytes(equation: Equation, settings: Settings, frames_held: int = 0, checkpoints_held: int = 0) -> float:
    """Estimate the bytes that a run has still to write, beyond the frames and checkpoints on disk already."""
    network, dim = settings.network, equation.dim
    width = MOST_WIDTH if network.width == "auto" else network.width
    weights = width * (2 * dim + 1 + (network.depth - 1) * width) + 2 * dim**2
    record = len(equation.each) * weights * np.dtype(settings.precision).itemsize * settings.output.history
    frames = max(settings.frames - frames_held, 0) * (frame_bytes(equation, settings, settings.kept_particles) + record)
    return frames + (_CHECKPOINTS_ON_DISK - checkpoints_held) * state_bytes(equation, settings)


def require_memory(assembly: Assembly, devices: Sequence[Any], kept_particles: int, kept_frames: int = 0) -> None:
    """Refuse a run that would not fit on its devices or its host, where `kept_frames` frames stay in memory."""
    local = [device for device in devices if device.process_index == devices[0].client.process_index()]
    share = len(local) / len(devices)
    state = state_bytes(assembly.equation, assembly.options) * share
    on_devices = _STATES_IN_A_STEP * state
    # The kept particles may all be this process's.
    own_rows = min(kept_particles, int(assembly.options.particles * share))
    frame = frame_bytes(assembly.equation, assembly.options, own_rows)
    # However small the frames are, a checkpoint brings an accelerator's whole state to the host.
    checkpoint = 0 if assembly.platform == "cpu" or kept_frames else state
    on_host = _INTERPRETER_BYTES + max((_FRAMES_IN_FLIGHT + kept_frames) * frame, checkpoint)
    remedy = "Use fewer particles or more nodes" + (", keep fewer frames, or use `msbtm run`." if kept_frames else ".")
    remedy += " A lower output.particles makes the frames smaller."
    if assembly.platform == "cpu":
        on_host += on_devices
    elif limit := (local[0].memory_stats() or {}).get("bytes_limit"):
        on_gpus = f"Use fewer particles or more devices. {_gpu_share()}"
        table = min(assembly.hardware.table_values, assembly.width * assembly.options.particles // len(devices))
        tables = _TABLES_IN_A_STAGE * table * assembly.dtype.itemsize
        _require("memory on each device", on_devices / len(local) + tables, limit, on_gpus)
    neighbours = (tasks_on_this_node(os.environ) or 1) if share < 1 else 1
    _require("memory", on_host * neighbours, _memory_limit(), remedy)


def require_disk(folder: Path, needed: float) -> None:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    remedy = "Free some room, raise output.every, lower output.particles, or use fewer particles."
    _require(f"disk under {existing}", needed, shutil.disk_usage(existing).free, remedy)


def out_of_memory(error: Exception, remedy: str) -> RunError | None:
    """Turn one of JAX's errors into advice for the user if a lack of memory caused it, or else return None."""
    if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
        return None
    share = "" if jax.default_backend() == "cpu" else f" {_gpu_share()}"
    return RunError(f"A device ran out of memory. {remedy}{share}")


def _gpu_share() -> str:
    # The variable has two names, and JAX refuses to start if both are set. So name the one that is in use.
    name = "XLA_CLIENT_MEM_FRACTION" if os.environ.get("XLA_CLIENT_MEM_FRACTION") else "XLA_PYTHON_CLIENT_MEM_FRACTION"
    return f"JAX takes the share {name} of a GPU, by default 0.75: raise it if nothing else uses the GPU."


def _memory_limit() -> int:
    """The least of the machine's memory and the limits of a Slurm job or a container."""
    limits = [psutil.virtual_memory().total]
    per_node, per_cpu, cpus = (
        slurm_number(os.environ, f"SLURM_{name}") or 0 for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    limits += [megabytes * 2**20 for megabytes in (per_node, per_cpu * cpus) if megabytes]
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(name, os.R_OK) and (text := Path(name).read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def _require(what: str, needed: float, available: float, remedy: str) -> None:
    if needed > available:
        raise InputError(f"This needs about {_size(needed)} of {what}, and there is {_size(available)}. {remedy}")


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:.1f} MiB"

"""Solve a problem in memory."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray

from msbtm.errors import AccuracyWarning, InputError, RunError
from msbtm.model.equation import equation_of
from msbtm.model.problem import Problem
from msbtm.runner import capacity
from msbtm.runner.admission import assemble, store_attributes, with_given_particles
from msbtm.runner.simulation import Simulation
from msbtm.settings.schema import flatten, resolve
from msbtm.storage.frames import VARIABLES, Frame, coordinates_of, dimensions_of


def solve(
    problem: Problem,
    *,
    end: float | None = None,
    particles: int | None = None,
    start: float | None = None,
    step: float | None = None,
    every: float | None = None,
    seed: int | None = None,
    recipe: str | None = None,
    baselines: Sequence[str] | None = None,
    devices: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> xarray.Dataset:
    """Solve a problem and return its frames, with the variables of a run's store. No file is written.

    Args:
        end, start, step: `time.end` (1), `time.start` (0) and `time.step` (adaptive).
        particles: 2048 by default, or as many as a `Particles` start holds.
        every: `output.every`, the time between frames. The default gives at most 101 of them.
        seed, recipe, baselines: the settings of those names.
        devices: how many of JAX's devices to use. The default is all of this process's.
        settings: any other settings, as in `{"network.width": 128}`.

    Raises:
        InputError: before compiling, if the problem or a setting is unusable.
        RunError: if the run diverges. Its attribute `frames` holds the frames until then, if any.

    Warns:
        AccuracyWarning: if the answer should not be trusted.
    """
    named = {"time.end": end, "particles": particles, "time.start": start, "time.step": step}
    named |= {"output.every": every, "seed": seed, "recipe": recipe, "baselines": baselines}  # type: ignore[dict-item]
    given = flatten(settings or {})
    for name, value in named.items():
        if value is not None and given.setdefault(name, value) is not value:
            raise InputError(f"{name} is given both as an argument and in `settings`. Remove one.")
    if unused := [name for name in given if name.partition(".")[0] in ("problem", "parameters")]:
        raise InputError(f"`solve` takes a finished Problem, so '{unused[0]}' would have no effect. Remove it.")
    available = jax.local_devices()
    if devices is not None and (not isinstance(devices, int) or not 1 <= devices <= len(available)):
        raise InputError(
            f"devices must be from 1 to {len(available)}, not {devices!r}. "
            "For more CPU devices, set JAX_NUM_CPU_DEVICES before importing JAX."
        )
    with jax.enable_x64(resolve(given).precision == "float64"):
        equation = equation_of(problem)
        resolved = resolve(given, with_given_particles(equation, given))
        assembly, chosen = assemble(equation, resolved), available[:devices]
        capacity.require_memory(assembly, chosen, kept_frames=resolved.frames)
        simulation = Simulation(assembly, chosen, resolved.every, logging.getLogger("msbtm").info)
        return _collect(simulation, resolved.frames)


def _collect(simulation: Simulation, count: int) -> xarray.Dataset:
    arrays: dict[str, np.ndarray] = {}

    def keep(frame: Frame) -> None:
        for name, value in {**frame.particles, **frame.values}.items():
            if name not in arrays:
                arrays[name] = np.empty((count, *value.shape), value.dtype)
            arrays[name][simulation.progress.frames - 1] = value

    simulation.begin()
    try:
        while not simulation.finished:
            if frame := simulation.cycle():
                keep(frame)
    except RunError as error:
        error.frames = _dataset(simulation, arrays) if arrays else None
        raise
    finally:
        for message in simulation.progress.warnings.values():
            warnings.warn(message, AccuracyWarning, stacklevel=3)
    return _dataset(simulation, arrays)


def _dataset(simulation: Simulation, arrays: dict[str, np.ndarray]) -> xarray.Dataset:
    equation, progress = simulation.assembly.equation, simulation.progress
    all_diffuse = len(equation.diffusing) == equation.dim
    variables = {
        name: (dimensions_of(name, all_diffuse), array[: progress.frames], {"long_name": VARIABLES[name][1]})
        for name, array in arrays.items()
    }
    attributes = {**store_attributes(simulation.assembly), **simulation.attributes}
    attributes |= {f"{phase}_seconds": seconds for phase, seconds in simulation.seconds.items()}
    return xarray.Dataset(variables, coordinates_of(equation.names, equation.diffusing.tolist()), attributes)

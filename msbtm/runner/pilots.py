"""Choose the particles and the steps' tolerance for an error that the user has named, by runs with fewer particles."""

import datetime
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from msbtm.errors import InputError, RunError
from msbtm.model.equation import Equation
from msbtm.runner import capacity, team
from msbtm.runner.admission import assemble
from msbtm.runner.error_bars import judged_error
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.settings.schema import Settings
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.options import MAX_PARTICLES

Devices = Callable[[Assembly], Sequence[Any]]  # Gives the devices that an assembly's run would use


class _Pilot(NamedTuple):
    assembly: Assembly
    error: float
    seconds: float  # The time spent stepping


def sized(
    equation: Equation, settings: Settings, devices: Devices, watcher: Watcher, stop_requested: Callable[[], bool]
) -> Settings | None:
    """The settings with the particles and the steps' tolerance that should reach `settings.tolerance`.

    Returns None after a request to stop. Every process must call this.
    """
    wanted, errors, (slowest, quickest) = float(settings.tolerance), [], policy.ERROR_ORDERS
    for size in policy.PILOT_SIZES:
        if not (pilot := _flown(equation, _with_size(settings, size), devices, watcher, stop_requested)):
            return None
        errors.append(pilot.error)
        watcher.log(f"A pilot run of {size:,} particles has an error of {pilot.error:.2g}.")
        order = math.log(errors[-2] / errors[-1], policy.PILOT_GROWTH) if errors[1:] else slowest
        least, needed = (_size_for(wanted, pilot, each) for each in (quickest, np.clip(order, slowest, quickest)))
        if needed <= 2 * policy.PILOT_GROWTH * size:
            break
        if errors[2:] and errors[-1] > errors[0] / 2:
            raise InputError(
                f"tolerance = {wanted:g} is out of reach: the error, {pilot.error:.2g}, hardly falls with more "
                'particles. Remove any time.step or time.tolerance, set precision = "float64", or choose observables '
                "that do not depend on which of several states the cloud falls into."
            )
        _admitted(equation, _with_size(settings, least), devices)  # Refuse now what no further pilot could save.
    assert pilot
    chosen = _with_size(settings, needed)
    watcher.log(_forecast(_admitted(equation, chosen, devices), pilot))
    return chosen


def _size_for(wanted: float, pilot: _Pilot, order: float) -> int:
    """The particles needed for the `wanted` error, if it falls as N to the power −`order`.

    They are the pilot's times a power of two, since Sobol points are most even in such numbers.
    """
    doublings = math.ceil(math.log2(max(pilot.error / wanted, 1)) / order)
    return pilot.assembly.options.particles << min(doublings, MAX_PARTICLES.bit_length())


def _with_size(settings: Settings, particles: int) -> Settings:
    time = settings.time
    if time.tolerance == time.step == "auto":
        time = time.model_copy(update={"tolerance": policy.pilot_tolerance(particles)})
    return settings.model_copy(update={"particles": particles, "time": time})


def _admitted(equation: Equation, settings: Settings, devices: Devices) -> Assembly:
    """Assemble a run of this size, or refuse it if it has too many particles for the limit or the memory."""
    needs = f"tolerance = {settings.tolerance:g} needs {settings.particles:,} particles or more."
    if settings.particles > MAX_PARTICLES:
        raise InputError(f"{needs} The limit is {MAX_PARTICLES:,}. Raise the tolerance.")
    assembly = team.agreed_on(assemble(equation, settings))
    chosen = devices(assembly)
    with team.refusing_together():
        try:
            capacity.require_memory(assembly, chosen, settings.kept_particles)
        except InputError as error:
            raise InputError(f"{needs} {error} Or raise the tolerance.") from None
    return assembly


def _flown(
    equation: Equation, settings: Settings, devices: Devices, watcher: Watcher, stop_requested: Callable[[], bool]
) -> _Pilot | None:
    """Make a pilot run, or return None after a request to stop.

    It has no frame between its ends, unless it needs them to find a steady state. Its warnings are dropped.
    """
    assembly, time = _admitted(equation, settings.model_copy(update={"baselines": []}), devices), settings.time
    every = settings.every if time.steady else time.end - time.start
    simulation = Simulation(assembly, devices(assembly), every, Watcher(), bool(time.steady), kept_particles=16)
    simulation.begin(stop_requested)
    error = math.nan
    for frame in simulation.frames(stop_requested=stop_requested):
        error = judged_error(frame.values) if frame else error
        text = f"pilot of {settings.particles:,}: t = {simulation.time:.4g}"
        watcher.advanced(time.start, simulation.time, time.end, simulation.steps, text)
    if not simulation.finished:
        return None
    if not math.isfinite(error := team.from_first_exactly(np.array(error)).item()):
        raise RunError(
            f"A pilot run of {settings.particles:,} particles has no error bar, since an observable or the SDE's paths "
            "are not finite. Define them wherever noise can reach, or set `particles` in place of `tolerance`."
        )
    return _Pilot(assembly, max(error, np.finfo(float).tiny), simulation.seconds["stepping"])


def _forecast(assembly: Assembly, pilot: _Pilot) -> str:
    options, small = assembly.sized, pilot.assembly.sized
    work = (options.particles / small.particles) ** (2 if assembly.sums_pairs(assembly.first_cells()) else 1)
    steps = (float(small.time.tolerance) / float(options.time.tolerance)) ** 0.5
    return (
        f"For that tolerance the run takes {options.particles:,} particles, with time.tolerance = "
        f"{options.time.tolerance:g}. At the pilot's pace its steps will take about "
        f"{datetime.timedelta(seconds=math.ceil(pilot.seconds * work * steps))}."
    )

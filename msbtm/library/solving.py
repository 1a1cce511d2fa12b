"""`msbtm.solve`, which runs a problem in memory, or in a folder as the command does."""

import contextlib
import dataclasses
import os
import signal
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax

from msbtm.errors import AccuracyWarning, InputError, RunError
from msbtm.model.builtin import origin_of
from msbtm.model.equation import Equation, equation_of
from msbtm.model.problem import Problem
from msbtm.runner import capacity, pilots
from msbtm.runner.admission import assemble, with_given_particles
from msbtm.runner.in_memory import Collector
from msbtm.runner.job import FROM_PYTHON, Job, inherited_from
from msbtm.runner.simulation import Simulation
from msbtm.runner.stopwatch import PHASES
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import Watcher, library_watcher
from msbtm.settings.schema import Flat, flatten, resolve
from msbtm.storage.files import read_json
from msbtm.storage.folder import Folder
from msbtm.storage.inventory import published_length

if TYPE_CHECKING:  # xarray is slow to import, so it and the modules that need it load while the run compiles.
    import xarray

# The frames, if there are any, and what ended the run early
Outcome = tuple["xarray.Dataset | None", BaseException | None]

_LOADED_BYTES = 64 * 2**20


@one_blas_thread()
def solve(
    problem: Problem,
    *,
    end: float | None = None,
    particles: int | None = None,
    tolerance: float | None = None,
    start: float | None = None,
    step: float | None = None,
    every: float | None = None,
    steady: bool | float | None = None,
    seed: int | None = None,
    recipe: str | None = None,
    baselines: Sequence[str] | None = None,
    devices: int | None = None,
    settings: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Solve a problem and return its frames. Every function that takes a run's folder takes them too.

    Args:
        problem: the equation and its initial density.
        end: the final time, 1 by default. The setting `time.end`.
        particles: how many. By default 2048, or as many as a `Particles` start holds.
        tolerance: the standard error wanted of the last frame's `expectation`, or of its `mean` if the problem has
            no observables. Unless `particles` is given, pilot runs choose that and the steps for it.
        start: the initial time, 0 by default. The setting `time.start`.
        step: a fixed time step. By default an error estimate chooses each step. The setting `time.step`.
        every: the time between frames. The default gives at most 101 of them. The setting `output.every`.
        steady: True, or a tolerance, stops before `end` once the density no longer changes. The setting `time.steady`.
        seed: the seed of all random numbers, 0 by default.
        recipe: `"fast"`, the default; `"samples"` for paths of the SDE alone, which is quicker but gives no density
            or entropy; or `"paper"` for the paper's score and time stepping.
        baselines: other particles to move from the same start, for comparison: `"sde"`, `"noise_free"` or both.
        devices: how many of JAX's devices to use. The default is all of this process's.
        settings: any other settings, as in `{"network.width": 128}`.
        out: a folder for the frames and checkpoints. The particles' arrays are then lazy, and the same call
            resumes the run, or extends it to a later `end`. By default they stay in memory.
        progress: show a bar, on a terminal or in Jupyter.

    Returns:
        The frames along `time`, with the `position`, `score` and `log_density` of each particle; the moments, the
        `expectation` of each observable and the entropy, with their standard errors; and the diagnostics. With
        `"samples"` they lack all that needs a score. The attribute `warnings` lists every doubt beyond those errors.

    Raises:
        InputError: before compiling, if the problem or a setting is unusable, or `out` holds another run. After
            pilot runs, if the `tolerance` is out of reach.
        RunError: if the run diverges. Its attribute `frames` holds the frames until then, if any.
        KeyboardInterrupt: with that attribute too. In a notebook or at a prompt, the frames are returned instead.

    Warns:
        AccuracyWarning: as soon as the answer should not be trusted. If a filter makes it an error, that has the
            attribute `frames` too.
    """
    named: Flat = {"time.end": end, "particles": particles, "time.start": start, "time.step": step}
    named |= {"output.every": every, "time.steady": steady, "seed": seed, "recipe": recipe, "baselines": baselines}
    named["tolerance"] = tolerance
    given, chosen = _given(named, settings), chosen_devices(devices)
    if not isinstance(out, str | os.PathLike | None) or out == "":
        raise InputError(f"`out` must be the path of a folder, not {out!r:.60}.")
    with jax.enable_x64(resolve(given).precision == "float64"):
        equation = equation_of(problem)
    return solved(equation, origin_of(problem), given, chosen, None if out is None else Folder.at(out), progress)


@one_blas_thread()
def solved(
    equation: Equation, origin: Flat | None, given: Flat, chosen: list[Any], folder: Folder | None, progress: bool
) -> "xarray.Dataset":
    """Do the work of `solve`, once its arguments are checked. `origin` names the problem if it is a built-in one."""
    watcher = library_watcher(progress)
    with jax.enable_x64(resolve(given).precision == "float64"), contextlib.closing(watcher):
        defaults = with_given_particles(equation, given) | (origin or {"problem": FROM_PYTHON})
        job = Job(resolve(given, defaults | (inherited_from(folder) if folder else {})), equation, None)
        frames, failure = _in_folder(job, folder, len(chosen), watcher) if folder else _in_memory(job, chosen, watcher)
    interrupted = isinstance(failure, KeyboardInterrupt)
    if frames is not None:
        if interrupted:
            note = f"The run was interrupted after t = {float(frames.time[-1]):.6g}, before its end."
            frames.attrs["warnings"].append(note)
        try:
            for message in [] if isinstance(failure, AccuracyWarning) else frames.attrs["warnings"]:
                if message not in watcher.said:  # It is from an earlier attempt, or has been brought up to date.
                    watcher.doubt(message)
        except AccuracyWarning as doubt:
            failure = failure or doubt
        # At a prompt an exception would lose the assignment. In a script a loop must not go on with half a run.
        if failure is None or (interrupted and hasattr(sys, "ps1")):
            return frames
    assert failure is not None
    failure.frames = frames  # type: ignore[attr-defined]
    raise failure


def _given(named: Flat, settings: Mapping[str, Any] | None) -> Flat:
    """Merge the keyword arguments of `solve` with its `settings`, into one flat table."""
    given = flatten(settings or {})
    for name, value in named.items():
        if value is not None and given.setdefault(name, value) is not value:
            raise InputError(f"{name} is given both as an argument and in `settings`. Remove one.")
    if unused := [name for name in given if name.partition(".")[0] in ("problem", "parameters")]:
        raise InputError(f"`solve` takes a finished Problem, so '{unused[0]}' would have no effect. Remove it.")
    return given


def chosen_devices(count: int | None) -> list[Any]:
    available = jax.local_devices()
    if count is not None and (not isinstance(count, int) or not 1 <= count <= len(available)):
        raise InputError(
            f"devices must be from 1 to {len(available)}, not {count!r}. "
            "For more CPU devices, set JAX_NUM_CPU_DEVICES before importing JAX."
        )
    return available[:count]


def _in_memory(job: Job, devices: list[Any], watcher: Watcher) -> Outcome:
    watcher.preparing()
    if job.settings.needs_pilots:
        try:
            settings = pilots.sized(job.equation, job.settings, lambda _: devices, watcher, lambda: False)
        except (RunError, KeyboardInterrupt) as error:
            return None, error
        except jax.errors.JaxRuntimeError as error:
            raise capacity.out_of_memory(error, "Use more devices, or raise the tolerance.") or error from None
        job = dataclasses.replace(job, settings=settings or job.settings)
    assembly = assemble(job.equation, job.settings)
    failure: BaseException | None = None
    capacity.require_memory(assembly, devices, job.settings.kept_particles, kept_frames=job.settings.frames)
    simulation = Simulation(assembly, devices, job.settings.every, watcher, kept_particles=job.settings.kept_particles)
    collector = Collector(simulation, job.settings)
    try:
        collector.run()
    except (RunError, AccuracyWarning, KeyboardInterrupt) as error:
        failure = error
    except jax.errors.JaxRuntimeError as error:
        if not (failure := capacity.out_of_memory(error, "Use more devices, or fewer particles.")):
            raise
    if not collector.records:
        return None, failure
    from msbtm.analysis.sources import InMemory, attached

    frames = collector.frames()
    state = "stopped" if isinstance(failure, KeyboardInterrupt) else "failed" if failure else "finished"
    summary = {**simulation.standing, "state": state, "reason": str(failure or ""), "seconds": simulation.seconds}
    summary["devices"] = {"count": len(devices), "kind": devices[0].device_kind}
    return attached(frames, InMemory(frames, summary, assembly, collector.records)), failure


def _in_folder(job: Job, folder: Folder, devices: int, watcher: Watcher) -> Outcome:
    from msbtm.analysis.opening import open_run
    from msbtm.analysis.sources import InFolder, attached
    from msbtm.runner.in_folder import Context, execute  # Late, because zarr takes a while to import.

    context = Context(watcher=watcher, devices=devices)
    failure: BaseException | None = None
    try:
        with context.stop.borrowing_signals():
            if execute(job, folder, context) == "stopped":
                failure = KeyboardInterrupt()
    except (RunError, AccuracyWarning) as error:
        failure = error
    if context.stop.signal not in (None, "SIGINT"):
        signal.raise_signal(signal.Signals[str(context.stop.signal)])  # The signal had to wait for the checkpoint.
    if failure and not published_length(folder.store):
        return None, failure
    frames, summary = open_run(folder.path), read_json(folder.summary)
    for variable in frames.variables.values():
        if not {"particle", "path"} & {*variable.dims} and variable.nbytes <= _LOADED_BYTES:
            variable.load()
    frames.attrs |= {f"{phase}_seconds": summary.get("seconds", {}).get(phase, 0.0) for phase in PHASES}
    if job.settings.needs_pilots:
        job = dataclasses.replace(job, settings=folder.settings())
    return attached(frames, InFolder(folder, job)), failure

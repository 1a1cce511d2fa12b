"""Check a study and start its folder, before any of it runs."""

import json
from collections.abc import Iterator

import jax

from msbtm.errors import InputError
from msbtm.runner import capacity
from msbtm.runner.admission import assemble
from msbtm.runner.job import Job, inherited_from, problem_defaults
from msbtm.settings.changes import refuse_changes, setting_changes
from msbtm.settings.reading import Study
from msbtm.settings.schema import Flat, Settings, resolve
from msbtm.storage.folder import Folder
from msbtm.storage.sweep_index import Sweep, combinations, label

# The tasks of a Slurm array may all start at once, and each locks the sweep's folder for a moment.
_PATIENCE = 600  # Seconds to wait for the lock


def plan_run(study: Study, folder: Folder, write: bool) -> Settings:
    """Check a single run and return its settings. If `write`, also start its folder or update its settings there."""
    job = _checked(Job.of(study.given, study.base, inherited_from(folder)))
    if not folder.is_run:
        folder.require_free()
    if not write or folder.has_writer():
        return job.settled_in(folder) if folder.is_run else job.settings
    with folder.locked():
        folder.write_settings(settings := job.settled_in(folder))
    return settings


def plan_sweep(study: Study, folder: Folder, write: bool = True) -> Sweep:
    """Check a sweep and, if `write`, write its index. Existing tasks keep their numbers, and new ones come last."""
    tasks = combinations(study.sweep)
    shared = {name: value for name, value in study.given.items() if name not in study.sweep}
    try:
        json.dumps([shared, tasks])
    except TypeError:
        raise InputError("A sweep cannot hold dates or times as values. Put them in quotation marks.") from None
    job, resolved = _all_checked(study, shared, tasks)
    if not write:
        return _merged(job, shared, tasks, resolved, folder)
    with folder.locked(_PATIENCE):
        sweep = _merged(job, shared, tasks, resolved, folder)
        if job.model and not folder.is_sweep:
            sweep.shared["problem"] = job.model.copy_to(folder.path)
        elif job.model:
            job.model.copy_new_to(folder.path, sweep.shared["problem"])
        sweep.write(folder)
    return sweep


def extend_sweep(folder: Folder, changes: Flat) -> Sweep:
    """Change the settings that a sweep's tasks share, such as the end time."""
    with folder.locked(_PATIENCE):
        kept = Sweep.kept_in(folder)
        if swept := set(changes) & set(kept.axes):
            raise InputError(f"{min(swept)} is swept. Add values to the [sweep] table, and use `msbtm run`.")
        shared, lines = _compared(kept, {**kept.shared, **changes})
        refuse_changes(folder.path, lines)
        (sweep := _sweep(shared, kept.tasks)).write(folder)
    return sweep


def settings_of(given: Flat) -> Settings:
    """Resolve the settings as far as is possible without building the problem."""
    return resolve(given, *problem_defaults(given))


def _checked(job: Job) -> Job:
    """Return the job, after raising an error if the solver cannot run its equation with its settings."""
    with jax.enable_x64(job.settings.precision == "float64"):
        assemble(job.equation, job.settings)
    return job


def _all_checked(study: Study, shared: Flat, tasks: list[Flat]) -> tuple[Job, list[Settings]]:
    """Check every task. Return the first one's job, whose model lists the files of all, and each one's settings."""
    first, built, resolved = None, set[tuple[str, str]](), []
    for task in tasks:
        try:
            resolved.append(settings_of({**shared, **task}))
            # Building is the slow part, so each value of each parameter is built once, not each combination.
            values = {(name, repr(value)) for name, value in task.items() if name.startswith("parameters.")}
            if first and first.model and len(first.model.needs) > 1:  # A combination may name a file of its own.
                values.add(("all", repr(sorted(values))))
            if first is None or not values <= built:
                job, built = Job.of({**shared, **task}, study.base), built | values
                first = first or _checked(job)
                if first.model and job.model:
                    first.model.needs |= job.model.needs
        except InputError as error:
            raise InputError(f"With {label(task)}: {error}") from None
    assert first is not None
    return first, resolved


def _merged(job: Job, shared: Flat, tasks: list[Flat], resolved: list[Settings], folder: Folder) -> Sweep:
    """Return the sweep that the folder is to hold. If it holds one already, refuse changes that alter its tasks."""
    if not folder.is_sweep:
        folder.require_free()
        if "particles" not in tasks[0]:  # Only building the problem tells the default.
            resolved = [settings.model_copy(update={"particles": job.settings.particles}) for settings in resolved]
        capacity.require_disk(folder.path, sum(capacity.disk_bytes(job.equation, settings) for settings in resolved))
        return Sweep(dict(shared), tasks, [settings.time.end for settings in resolved])
    kept = Sweep.kept_in(folder)
    old_keys = {_key(task) for task in kept.tasks}
    ends = {_key(task): settings.time.end for task, settings in zip(tasks, resolved, strict=True)}
    pinned, lines = _compared(kept, shared)
    lines += [f"no longer in the sweep: {label(task)}" for task in kept.tasks if _key(task) not in ends][:5]
    refuse_changes(folder.path, job.model_changes(folder, kept.shared["problem"]) + lines)
    tasks = kept.tasks + [task for task in tasks if _key(task) not in old_keys]
    own_copy = {"problem": kept.shared["problem"]}
    if pinned != shared:  # The old gap between frames is kept, and must be checked against the new end times.
        return _sweep(pinned | own_copy, tasks)
    return Sweep(shared | own_copy, tasks, [ends[_key(task)] for task in tasks])


def _compared(kept: Sweep, shared: Flat) -> tuple[Flat, list[str]]:
    """Return the new shared settings of an existing sweep, and a line for each change that cannot be allowed."""
    before = settings_of(kept.given(0))
    after = settings_of({**shared, **kept.tasks[0]})
    lines = setting_changes(before.flat(), after.flat())
    if "output.every" in {**shared, **kept.tasks[0]}:
        return shared, lines
    # The default gap between frames follows the end time, but an extended sweep keeps the one that it has.
    moved = after.every != before.every or "output.every" in kept.shared
    if moved and all(settings.every == before.every for settings in _timings(kept.shared, kept.tasks)):
        shared = {**shared, "output.every": before.every}
    return shared, [line for line in lines if not line.startswith("output.every")]


def _sweep(shared: Flat, tasks: list[Flat]) -> Sweep:
    return Sweep(dict(shared), tasks, [settings.time.end for settings in _timings(shared, tasks)])


def _timings(shared: Flat, tasks: list[Flat]) -> Iterator[Settings]:
    """Yield settings with each task's times. Tasks with equal times share them, since resolving each is slow."""
    known: dict[str, Settings] = {}
    for task in tasks:
        key = _key({name: value for name, value in task.items() if name.startswith(("time.", "output.", "recipe"))})
        if key not in known:
            known[key] = settings_of({**shared, **task})
        yield known[key]


def _key(task: Flat) -> str:
    """Identify a task by its values, whatever their order, and with 1 equal to 1.0."""
    return repr(sorted((name, float(value) if type(value) is int else value) for name, value in task.items()))

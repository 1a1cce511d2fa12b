"""Open runs and sweeps as lazy xarray datasets."""

import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray

from msbtm.errors import InputError
from msbtm.storage.checked_reading import open_checked
from msbtm.storage.folder import Folder
from msbtm.storage.losses import kept_rows
from msbtm.storage.sweep_index import Sweep

RunLike = str | os.PathLike[str] | xarray.Dataset

_BLOCK_VALUES = 2**21


def open_run(folder: str | os.PathLike[str]) -> xarray.Dataset:
    """Open the frames that a run has written so far.

    Args:
        folder: the run's folder. The run may still be going.

    Returns:
        The frames, as lazy dask arrays. The attribute `settings` holds the run's settings as JSON.

    Raises:
        InputError: if the folder holds no run, or no frame yet, or its files are damaged.
    """
    run = run_folder(folder)
    frames = plain_frames(run)
    # Dask gets a task for each file rather than each chunk, which keeps its graph small.
    packed = frames.position.encoding.get("shards") or frames.position.encoding["chunks"]
    frames = frames.chunk({"time": packed[0], "particle": packed[1]})
    frames = frames.assign(
        {name: each.chunk(-1) for name, each in frames.items() if not {"particle", "path"} & {*each.dims}}
    )
    return frames.assign_attrs(folder=str(run.path), settings=json.dumps(run.settings().flat(), default=str))


def open_sweep(folder: str | os.PathLike[str]) -> xarray.Dataset:
    """Open the frames that the tasks of a sweep have written so far.

    Args:
        folder: the sweep's folder.

    Returns:
        The frames, as lazy dask arrays, with a dimension for each swept setting and the coordinate `task`.
        What no task has written is NaN. The attribute `warnings` has those of all the tasks.

    Raises:
        InputError: if the folder holds no sweep, or no task has written a frame.
    """
    root = Folder.existing(folder)
    if not root.is_sweep:
        raise InputError(f"{folder} is a single run. Open it with msbtm.open_run.")
    sweep = Sweep.kept_in(root)
    tasks = map(root.task, range(len(sweep.tasks)))
    runs = {task: open_run(run.path) for task, run in enumerate(tasks) if kept_rows(run, run.store)}
    if not runs:
        raise InputError(f"No task of {root.path} has written a frame yet. See `msbtm status`.")
    if not all("check_position" in run for run in runs.values()):
        runs = {task: run.drop_vars("check_position", errors="ignore") for task, run in runs.items()}
    for name in ("particle", "path"):
        if len({run.sizes.get(name) for run in runs.values()}) > 1:
            runs = {task: run.assign_coords({name: np.arange(run.sizes[name])}) for task, run in runs.items()}
    missing = next(iter(runs.values())).where(False)
    axes = sweep.axes

    def gathered(chosen: dict[str, Any]) -> xarray.Dataset:
        if len(chosen) == len(axes):
            task = sweep.tasks.index(chosen)
            return runs.get(task, missing).assign_coords(task=task)
        name = list(axes)[len(chosen)]
        parts = [gathered({**chosen, name: value}) for value in axes[name]]
        plain = set(map(type, axes[name])) in ({int}, {float}, {int, float}, {bool})
        labels = xarray.DataArray(axes[name] if plain else list(map(str, axes[name])), dims=name, name=name)
        return xarray.concat(parts, labels, "all", ["task"], "override", join="outer", combine_attrs="drop_conflicts")

    doubts = [f"Task {task}: {doubt}" for task, run in runs.items() for doubt in run.attrs.get("warnings", [])]
    return gathered({}).assign_attrs(folder=str(root.path), warnings=doubts)


def run_folder(run: RunLike) -> Folder:
    """Find the folder of one run, from its path or from its frames."""
    if isinstance(run, xarray.Dataset):
        if "folder" not in run.attrs:
            raise InputError("This dataset is no run. Give a run's folder, or what `solve` or `open_run` returned.")
        run = run.attrs["folder"]
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"Give a run's folder, or what `solve` or `open_run` returned, not {type(run).__name__}.")
    folder = Folder.existing(run)  # type: ignore[arg-type]
    if folder.is_sweep:
        raise InputError(f"{run} is a sweep. Name one of its runs, such as {folder.task(0).path}, or use open_sweep.")
    return folder


def plain_frames(folder: Folder) -> xarray.Dataset:
    """Open a run's frames without dask, so that indexing reads just what it selects."""
    if not kept_rows(folder, folder.store):
        raise InputError(f"{folder.path} has no frame yet. See `msbtm status`.")
    return open_checked(folder.store)


def blocks_of(frames: xarray.Dataset) -> Iterator[slice]:
    """Divide the particles into ranges that each fit in memory."""
    count, size = frames.sizes["particle"], _BLOCK_VALUES // frames.sizes["dim"]
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def sample_of(frames: xarray.Dataset, name: str, frame: int, most: int, shuffled: bool) -> np.ndarray:
    """Read at most `most` particles of a frame, choosing the same ones in every frame.

    If the particles are `shuffled` these are the first. Otherwise the first may all be alike, so they are drawn at
    random.
    """
    total = frames.sizes["particle"]
    if shuffled or total <= most:
        return frames[name][frame, :most].values
    return rows_of(frames, name, frame, np.sort(np.random.default_rng(0).choice(total, most, replace=False)))


def rows_of(frames: xarray.Dataset, name: str, frame: int, rows: np.ndarray) -> np.ndarray:
    """Read some particles of a frame, in the given order, without holding the whole frame in memory."""
    chosen = np.empty((len(rows), *frames[name].shape[2:]), frames[name].dtype)
    for block in blocks_of(frames):
        here = (rows >= block.start) & (rows < block.stop)
        chosen[here] = frames[name][frame, block].values[rows[here] - block.start]
    return chosen


def covariance_trace(frames: xarray.Dataset) -> np.ndarray:
    return np.trace(frames.covariance.values, axis1=1, axis2=2)


def spread_over(count: int, most: int) -> np.ndarray:
    """Choose at most `most` evenly spread indices below `count`, including the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))

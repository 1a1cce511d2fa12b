"""Where a run is read from: its folder, or what `solve` returned."""

import json
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import xarray

from msbtm.analysis.opening import RunLike, plain_frames, run_folder
from msbtm.batch.status import task_statuses
from msbtm.errors import InputError
from msbtm.runner.admission import assemble
from msbtm.runner.job import FROM_PYTHON, Job, no_model
from msbtm.settings.schema import Settings, resolve
from msbtm.solver.assembly import Assembly
from msbtm.solver.record import Record
from msbtm.storage import history
from msbtm.storage.checked_reading import open_checked
from msbtm.storage.files import read_json
from msbtm.storage.folder import Folder
from msbtm.storage.inventory import published_length
from msbtm.storage.losses import kept_rows


class Source(ABC):
    """A source gives the analysis a run's frames, settings, scores and equation, wherever they are kept."""

    name: str
    settings: Settings
    frames: xarray.Dataset
    summary: dict[str, Any]
    lacks_model: str  # A message that says why the equation is unavailable, or "" if it is available

    course: Any = None  # The flow at every step, which is kept here once weighted paths have needed it

    @abstractmethod
    def record(self, frame: int) -> Record | None:
        """Read the score's parameters at that frame, or return None if they were not kept."""

    @abstractmethod
    def assembly(self) -> "Assembly": ...

    def require_density(self, wanted: str) -> None:
        if not self.settings.has_score:
            raise InputError(
                f'recipe = "samples" gives no {wanted}. Run with recipe = "fast", '
                "or take a histogram of the particles, as `msbtm.plot_marginals` does."
            )

    def frame_at(self, time: float | None) -> int:
        """Find the index of the frame at that time, or of the last frame for None."""
        times = self.frames.time.values
        frame = len(times) - 1 if time is None else int(np.abs(times - time).argmin())
        if time is not None and not abs(times[frame] - time) <= 1e-6 * (np.diff(times).max() if len(times) > 1 else 1):
            raise InputError(
                f"No frame is stored at t = {time:g}. The nearest is t = {times[frame]:.12g}; "
                f"they run from {times[0]:g} to {times[-1]:g}."
            )
        return frame

    # A copy of a dataset shares its source. A pickle leaves it out, since it may hold the user's functions.
    def __deepcopy__(self, memo: Any) -> "Source":
        return self

    def __reduce__(self) -> Any:
        return bool, ()


class InFolder(Source):
    """A run that is read from its folder. `job` supplies the equation if the folder holds no model."""

    def __init__(self, folder: Folder, job: Job | None = None) -> None:
        self.folder, self.name, self.settings, self._job = folder, folder.path.name, folder.settings(), job
        self.lacks_model = no_model(folder.path) if self.settings.problem == FROM_PYTHON and not job else ""

    def afresh(self) -> "InFolder":
        """Open the folder again, since the run may have written more frames."""
        return InFolder(self.folder, self._job)

    @cached_property
    def frames(self) -> xarray.Dataset:  # type: ignore[override]
        return plain_frames(self.folder)

    @cached_property
    def summary(self) -> dict[str, Any]:  # type: ignore[override]
        [status] = task_statuses(self.folder, {})
        return {**read_json(self.folder.summary), **{name: status[name] for name in ("state", "reason", "warnings")}}

    def record(self, frame: int) -> Record | None:
        path = self.folder.history
        if not (kept_rows(self.folder, path) if self.settings.output.history else published_length(path)):
            return None
        kept = open_checked(path)
        rows = np.flatnonzero(kept["time"].values == self.frames.time.values[frame])
        return (
            Record.of(history.record_in(kept["record"][rows[-1]].values, kept.attrs["fields"])) if rows.size else None
        )

    def assembly(self) -> "Assembly":
        job = self._job or Job.kept_in(self.folder)
        return assemble(job.equation, job.settings)


class InMemory(Source):
    """A run that `solve` kept in memory. One that the user has saved and loaded again has only its `frames`."""

    def __init__(
        self,
        frames: xarray.Dataset,
        summary: dict[str, Any] | None = None,
        assembly: "Assembly | None" = None,
        records: list[dict[str, np.ndarray]] | None = None,
    ) -> None:
        self.name, self.frames, self._assembly, self._records = "msbtm", frames, assembly, records
        self.settings = resolve(json.loads(frames.attrs["settings"]))
        self.lacks_model = "" if assembly else "These frames have lost their model. Use those that `solve` returns."
        ended = float(frames.time[-1]) >= self.settings.time.end or {"steady_from", "empty_from"} & {*frames.attrs}
        self.summary = summary or {
            "state": "finished" if ended else "stopped",
            "check": {"text": frames.attrs["check"]},
            "warnings": np.atleast_1d(frames.attrs["warnings"]).tolist(),
        }

    def record(self, frame: int) -> Record | None:
        if not (self._records and (named := self._records[frame])):
            return None
        return Record.of(named)

    def assembly(self) -> "Assembly":
        assert self._assembly is not None
        return self._assembly


def attached(frames: xarray.Dataset, source: Source) -> xarray.Dataset:
    """Let the frames carry their source, in xarray's `encoding`, which selections keep and files leave out."""
    frames = frames.copy()
    frames.encoding = {**frames.encoding, "msbtm": source}
    return frames


def source_of(run: RunLike) -> Source:
    """Find the source of whatever the user gave as a run. A selection from its frames stands for the whole run."""
    if isinstance(run, xarray.Dataset):
        if source := run.encoding.get("msbtm"):
            return source.afresh() if isinstance(source, InFolder) else source
        if "folder" not in run.attrs and "settings" in run.attrs and {"time", "particle", "dim"} <= set(run.dims):
            return InMemory(run)
    return InFolder(run_folder(run))

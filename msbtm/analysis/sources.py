"""Where a run is read from: its folder, or what `solve` returned."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import xarray

from msbtm.analysis.opening import RunLike, plain_frames, run_folder
from msbtm.batch.status import task_statuses
from msbtm.errors import InputError, suggest
from msbtm.model.equation import Equation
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
    species, number = "", 0  # The species that it stands for, if it is a run's part

    @abstractmethod
    def record(self, frame: int) -> Record | None:
        """Read the score's parameters at that frame, or return None if they were not kept."""

    @abstractmethod
    def assembly(self) -> "Assembly": ...

    @property
    def whole(self) -> "Source":
        """The run with all its species."""
        return self

    @property
    def each(self) -> "list[Source]":
        """A source for each cloud: the species, or else this one alone."""
        return [OfSpecies(self, number) for number in range(self.frames.sizes.get("species", 0))] or [self]

    @property
    def equation(self) -> Equation:
        return self.assembly().equation.each[self.number]

    def of_species(self, name: str) -> "Source":
        each = {own.species: own for own in self.each}
        if name not in each:
            raise InputError(f"There is no species {name!r:.40}. {suggest(name, filter(None, each))}")
        return each[name]

    def labelled(self, text: str) -> str:
        """The text, after the name of the species if this is one."""
        return f"{self.species}: {text}" if self.species else text

    def stacked(self, found: Callable[["Source"], xarray.Dataset]) -> xarray.Dataset:
        """What is `found` of each cloud. With species it gets a dimension over them, and the worst one's error."""
        each = [found(own) for own in self.each]
        if "species" not in self.frames.dims:
            return each[0]
        joined = xarray.concat(each, self.frames.species, "all", "minimal", "override", join="exact")
        if "warnings" in joined.attrs:
            doubts = [own.labelled(doubt) for own, its in zip(self.each, each, strict=True) for doubt in its.warnings]
            joined.attrs |= {"warnings": doubts, "density_error": max(own.density_error for own in each)}
        return joined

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


class OfSpecies(Source):
    """One species of a run, which reads like a run with none."""

    def __init__(self, whole: Source, number: int) -> None:
        self._whole, self.number, self.species = whole, number, str(whole.frames.species.values[number])
        self.name, self.settings, self.lacks_model = whole.name, whole.settings, whole.lacks_model
        self.frames = whole.frames.isel(species=number, drop=True)

    @property
    def summary(self) -> dict[str, Any]:  # type: ignore[override]
        return self.whole.summary

    @property
    def whole(self) -> Source:
        return self._whole

    def record(self, frame: int) -> Record | None:
        return jax.tree.map(itemgetter(self.number), self.whole.record(frame))

    def assembly(self) -> "Assembly":
        return self.whole.assembly()


def attached(frames: xarray.Dataset, source: Source) -> xarray.Dataset:
    """Let the frames carry their source, in xarray's `encoding`, which selections keep and files leave out."""
    frames = frames.copy()
    frames.encoding = {**frames.encoding, "msbtm": source}
    return frames


def source_of(run: RunLike) -> Source:
    """Find the source of whatever the user gave as a run.

    A selection from its frames stands for the whole run, or for the whole of a species if it has just one.
    """
    source = _whole_source(run)
    is_one = isinstance(run, xarray.Dataset) and "species" in run.coords and not run.species.ndim
    return source.of_species(run.species.item()) if is_one and "species" in source.frames.dims else source  # type: ignore[union-attr]


def _whole_source(run: RunLike) -> Source:
    if isinstance(run, xarray.Dataset):
        if source := run.encoding.get("msbtm"):
            return source.afresh() if isinstance(source, InFolder) else source
        if "folder" not in run.attrs and "settings" in run.attrs and {"time", "particle", "dim"} <= set(run.dims):
            return InMemory(run)
    return InFolder(run_folder(run))

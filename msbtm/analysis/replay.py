"""Rebuild a run's flow from its score history, and follow points back along it."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from msbtm.analysis.opening import plain_frames
from msbtm.errors import InputError
from msbtm.runner.admission import assemble
from msbtm.runner.job import Job
from msbtm.solver.backward import Backward, Paths
from msbtm.solver.flow import Motion
from msbtm.solver.program import REPLICATED, Program, mapped, mesh_of
from msbtm.solver.step import record_of
from msbtm.storage.checked_reading import open_checked
from msbtm.storage.files import read_json
from msbtm.storage.folder import Folder
from msbtm.storage.losses import kept_rows
from msbtm.storage.store import published_length

_POINTS_AT_ONCE = 2**18
_ROWS_AT_ONCE = 256


class Replay:
    def __init__(self, folder: Folder) -> None:
        self.frames = plain_frames(folder)
        keeps_history = folder.settings().output.history  # If not, what there is may end early.
        if not (kept_rows(folder, folder.history) if keeps_history else published_length(folder.history)):
            raise InputError(f"{folder.path} has no score history. Run it with output.history = true.")
        job = Job.kept_in(folder)
        self.equation, self._x64 = job.equation, job.settings.precision == "float64"
        self._history = open_checked(folder.history)
        self._times = self._history["time"].values
        with jax.enable_x64(self._x64):
            assembly = assemble(job.equation, job.settings)
            cells = read_json(folder.summary).get("mesh_cells", assembly.first_cells())
            program = Program(assembly, mesh_of(jax.local_devices()[:1]), cells)
            zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), record_of(program.abstract_state()))
            self._backward = Backward(program.stepper, ravel_pytree(zeros)[1])
        self.field, self._layout, self._dtype = program.stepper.flow.field, program.layout, assembly.dtype
        self._motion, self._step, self._start = (
            mapped(function, program.mesh, REPLICATED, REPLICATED, assembly.platform)
            for function in (self._backward.motion, self._backward.step, self._backward.start_log_density)
        )

    def frame_at(self, time: float) -> int:
        times = self.frames.time.values
        frame = int(np.abs(times - time).argmin())
        if not abs(times[frame] - time) <= 1e-6 * (np.diff(times).max() if len(times) > 1 else 1):
            raise InputError(
                f"No frame is stored at t = {time:g}. The nearest is t = {times[frame]:.12g}; "
                f"they run from {times[0]:g} to {times[-1]:g}."
            )
        return frame

    def motion(self, frame: int, points: np.ndarray) -> Motion:
        """The flow as the network gives it, however far the points are from the particles."""
        row = self._row_of(frame)
        with jax.enable_x64(self._x64):
            arguments = (
                self._records(row, row + 1)[0],
                self._dtype.type(self._times[row]),
                self._sources(frame),
            )
            return _joined([self._motion(*arguments, part) for part in self._parts(points)], len(points))

    def trace_back(self, frame: int, points: np.ndarray) -> tuple[np.ndarray, Paths]:
        """The start's log-density where each point came from, and what its path added up."""
        with jax.enable_x64(self._x64):
            return _joined([self._trace_part(frame, part) for part in self._parts(points)], len(points))

    def _trace_part(self, frame: int, points: np.ndarray) -> tuple[Any, Paths]:
        last, real = self._row_of(frame), self._dtype.type
        frame_of_row = {self._row_of(number): number for number in range(frame + 1)}
        paths, sources = Paths.at(points), None
        for stop in range(last, 0, -_ROWS_AT_ONCE):
            first = max(stop - _ROWS_AT_ONCE, 0)
            records = self._records(first, stop + 1)
            for row in range(stop, first, -1):
                # The particles run backwards beside the points, and are put right at every frame.
                if row in frame_of_row:
                    sources = self._sources(frame_of_row[row])
                t, size = real(self._times[row - 1]), real(self._times[row] - self._times[row - 1])
                paths, sources = self._step(records[row - first - 1], records[row - first], t, size, paths, sources)
        return self._start(paths.position), paths

    def _row_of(self, frame: int) -> int:
        row = int(np.searchsorted(self._times, self.frames.time.values[frame], side="right")) - 1
        if self._times[row] != self.frames.time.values[frame]:
            raise InputError(f"The score history ends at t = {self._times[-1]:g}. Ask for a frame until then.")
        return row

    def _records(self, first: int, stop: int) -> np.ndarray:
        return self._history["record"][first:stop].values

    def _sources(self, frame: int) -> np.ndarray | None:
        if self.field.compact:
            return None
        return np.pad(self.frames.position[frame].values, ((0, self._layout.rows - self._layout.total), (0, 0)))

    def _parts(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Equal parts, so that one compiled program serves them all."""
        size = min(len(points), _POINTS_AT_ONCE)
        size += -size % min(size, self._backward.block)
        for first in range(0, len(points), size):
            part = points[first : first + size].astype(self._dtype)
            yield np.pad(part, ((0, size - len(part)), (0, 0)), "edge")


def _joined(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)

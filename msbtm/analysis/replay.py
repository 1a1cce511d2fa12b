"""Rebuild a run's flow at a frame from its score history."""

import dataclasses
from typing import Any

import jax
import numpy as np

from msbtm.analysis.opening import plain_frames
from msbtm.errors import InputError
from msbtm.runner.admission import assemble
from msbtm.runner.job import Job
from msbtm.solver.compiling import Use, mapped, mesh_of
from msbtm.solver.flow import Motion, Scene
from msbtm.solver.program import REPLICATED
from msbtm.solver.record import Record
from msbtm.storage.checked_reading import open_checked
from msbtm.storage.files import read_json
from msbtm.storage.folder import Folder
from msbtm.storage.history import record_in
from msbtm.storage.losses import kept_rows
from msbtm.storage.store import published_length

_POINTS_AT_ONCE = 2**18
_BLOCK = 1024


def record_at(folder: Folder, time: float) -> Record | None:
    """None if the history was switched off by then."""
    if not (
        kept_rows(folder, folder.history) if folder.settings().output.history else published_length(folder.history)
    ):
        return None
    history = open_checked(folder.history)
    rows = np.flatnonzero(history["time"].values == time)
    return Record.of(record_in(history["record"][rows[-1]].values, history.attrs["fields"])) if rows.size else None


class Replay:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._frames, job = folder, plain_frames(folder), Job.kept_in(folder)
        self._x64 = job.settings.precision == "float64"
        with jax.enable_x64(self._x64):
            assembly = assemble(job.equation, job.settings)
            # The history holds every network at the widest, with idle units added.
            assembly = dataclasses.replace(assembly, grown_width=assembly.widest)
            stepper = assembly.stepper(1, read_json(folder.summary).get("mesh_cells", assembly.first_cells()))
        self._flow, self._layout, self._dtype = stepper.flow, stepper.layout, assembly.dtype
        self._numbers = assembly.equation.numbers.astype(self._dtype)
        self._motion = mapped(
            self._evaluate, mesh_of(jax.local_devices()[:1]), REPLICATED, REPLICATED, assembly.platform, Use.SOME
        )

    def motion(self, frame: int, points: np.ndarray) -> Motion:
        """The flow as the network gives it, however far the points are from the particles."""
        t = float(self._frames.time[frame])
        if (record := record_at(self._folder, t)) is None:
            raise InputError(
                f"{self._folder.path} has no score history at t = {t:g}. Run it with output.history = true."
            )
        sources = None
        if not self._flow.field.compact or self._flow.collisions:
            sources = np.pad(self._frames.position[frame].values, ((0, self._layout.rows - self._layout.total), (0, 0)))
        # Equal parts, so that one compiled program serves them all.
        size = -(-min(len(points), _POINTS_AT_ONCE) // _BLOCK) * _BLOCK
        padded = np.pad(points.astype(self._dtype), ((0, -len(points) % size), (0, 0)), "edge")
        with jax.enable_x64(self._x64):
            parts = [
                self._motion(record, self._dtype.type(t), sources, part)
                for part in padded.reshape(-1, size, points.shape[1])
            ]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(points)], *parts)

    def _evaluate(self, record: Record, t: jax.Array, sources: Any, points: jax.Array) -> Motion:
        flow = self._flow
        spread = flow.network.geometry.in_space(record.model.shape._replace(spread=record.spread))[1]
        scene = Scene(flow.given(t, jax.numpy.asarray(self._numbers), record.summary), record.summary[flow.equation.mean_count :], spread)
        if sources is not None:
            scene = flow.scored(
                flow.scene(self._layout, scene.given, sources, spread), self._layout, record.model, sources
            )
        blocks = points.reshape(-1, _BLOCK, points.shape[1])
        motions = jax.lax.map(lambda x: flow.motion(record.model, scene, x, flow.drift(scene, record.model, x)), blocks)
        return jax.tree.map(lambda part: part.reshape(len(points), *part.shape[2:]), motions)

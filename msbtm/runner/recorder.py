"""Stream frames and the score's history to their stores, on all the cores, while the next steps compute."""

import gc
import itertools
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from msbtm.errors import RunError
from msbtm.runner import team
from msbtm.runner.admission import store_attributes
from msbtm.runner.simulation import Simulation
from msbtm.storage import history, store
from msbtm.storage.files import write_failure
from msbtm.storage.folder import Folder
from msbtm.storage.frames import VARIABLES, Frame, coordinates_of, dimensions_of
from msbtm.storage.inventory import LostData
from msbtm.storage.store import Column, GrowingStore, Piece

# Publishing costs the same for one frame as for several, so they are held a while.
_HELD_BYTES = 64 * 2**20
_HELD_SECONDS = 10.0
_HELD_FRAMES = 500
# A small cloud packs several frames into a chunk. A large one has a file for each frame and million
# particles, with chunks inside it small enough that one particle's path is quick to read.
_PACKED_PARTICLES = 2**17
_CHUNK_PARTICLES = 2**15
_SHARD_PARTICLES = 2**20


class Recorder:
    """A recorder writes a run's frames in the background.

    Every process makes the same calls, and writes its own particles. The first process writes everything else.
    """

    def __init__(self, folder: Folder, simulation: Simulation, keeps_history: bool) -> None:
        """Go on after the frames that the simulation has counted. The first write discards any later ones on disk."""
        self._folder, self._simulation, self._lead = folder, simulation, jax.process_index() == 0
        self._frames, self._records = simulation.progress.frames, simulation.progress.records
        self._keeps_history = keeps_history
        self._held: list[Frame] = []
        self._held_bytes = 0
        self._flushed = time.monotonic()
        self._writer = ThreadPoolExecutor(1, "msbtm-writer")
        self._writing: Future[None] | None = None
        self._stores: list[GrowingStore] = []
        self._has_every_variable = False
        self._bounds, self._threads = simulation.kept.bounds, team.usable_cores()

    @property
    def due(self) -> bool:
        """Whether the frames that are held are many, large or old enough to flush."""
        waited = time.monotonic() - self._flushed
        return len(self._held) >= _HELD_FRAMES or self._held_bytes >= _HELD_BYTES or waited >= _HELD_SECONDS

    def add(self, frame: Frame | None) -> None:
        """Hold a frame, if there is one, and raise the error of any write that has failed meanwhile."""
        if frame:
            self._held.append(frame)
            self._held_bytes += sum(array.nbytes for array in (*frame.record.values(), *frame.particles.values()))
        if self._writing and self._writing.done():
            self.wait()

    def flush(self) -> None:
        """Start writing the frames that are held. It first waits for the previous write, which bounds the memory."""
        self.wait()
        self._flushed = time.monotonic()
        if self._held:
            self._writing, self._held = self._writer.submit(self._write, self._held, self._simulation.attributes), []
            self._held_bytes = 0

    def wait(self) -> None:
        """Wait for the write in progress, and raise its error if it fails."""
        writing, self._writing = self._writing, None
        try:
            if writing:
                writing.result()
        except OSError as error:
            raise write_failure(error, self._folder.path) from None
        except LostData as error:
            raise RunError(str(error)) from None

    def close(self) -> None:
        self._writer.shutdown(wait=jax.process_count() == 1)

    def _write(self, frames: list[Frame], attributes: dict[str, Any]) -> None:
        if self._lead and not self._stores:
            self._open(frames)
        # The history goes first, so that it always reaches the last published frame.
        if self._lead and self._keeps_history:
            scores = self._stores[1]
            fields, length = scores.attributes["fields"], scores.file_shape("record")[1]
            times = np.array([frame.time for frame in frames])
            records = np.stack([history.row_of(frame.record, fields, length) for frame in frames])
            scores.write_all([Piece("time", self._records, times), Piece("record", self._records, records)])
            self._records += len(frames)
            scores.publish(self._records)
        if not self._has_every_variable:
            self._add_new_variables(frames[0])
        trajectory = self._stores[0]
        self._write_rows(frames)
        if self._lead:
            trajectory.attributes.pop("steady_from", None)  # An extended run may have left its steady state.
            trajectory.publish(self._frames + len(frames), **attributes)
        self._frames += len(frames)
        gc.collect(0)  # A frame that a reference cycle holds must not wait for the next collection.

    def _write_rows(self, frames: list[Frame]) -> None:
        """Write this process's part of the frames. Processes that share a file take turns, or data would be lost."""
        trajectory, rank = self._stores[0], jax.process_index()
        width, ranges = trajectory.file_shape("position")[1], list(itertools.pairwise(self._bounds))
        turns = [
            sum(first // width * width < other <= first for _, other in ranges[:at])
            for at, (first, _) in enumerate(ranges)
        ]
        first, stop = ranges[rank]
        shared_until = min(stop, -(-first // width) * width)
        for turn in range(max(turns) + 1):
            spans = [(shared_until, stop)] * (turn == 0) + [(first, shared_until)] * (turn == turns[rank])
            pieces = []
            for (low, high), name in itertools.product(spans, frames[0].particles):
                if low < high:
                    parts = [frame.particles[name][None, low - first : high - first] for frame in frames]
                    # Frames that share a file are written together. For the others, joining is a wasted copy.
                    if trajectory.file_shape(name)[0] > 1:
                        parts = [np.concatenate(parts)]
                    pieces += [Piece(name, at, rows, low) for at, rows in enumerate(parts, self._frames)]
            for name in frames[0].values if self._lead and turn == 0 else ():
                pieces.append(Piece(name, self._frames, np.stack([frame.values[name] for frame in frames])))
            trajectory.write_all(pieces)
            team.barrier()

    def _open(self, frames: list[Frame]) -> None:
        folder, equation = self._folder, self._simulation.assembly.equation
        if not folder.store.exists():
            labels = coordinates_of(equation)
            store.create(
                folder.store, self._frame_columns(frames[0]), labels, store_attributes(self._simulation.assembly)
            )
        if self._keeps_history and not folder.history.exists():
            self._create_history(frames[0])
        self._stores = [GrowingStore(path, self._threads) for path in folder.stores(self._keeps_history)]
        for each, length in zip(self._stores, (self._frames, self._records), strict=False):
            each.rewind(length)

    def _add_new_variables(self, frame: Frame) -> None:
        """Add the variables that a store from an earlier release lacks. Only then do the other processes open it."""
        if self._lead:
            trajectory = self._stores[0]
            if new := {name: column for name, column in self._frame_columns(frame).items() if name not in trajectory}:
                trajectory.add(new, coordinates_of(self._simulation.assembly.equation))
        team.barrier()
        self._stores = self._stores or [GrowingStore(self._folder.store, self._threads)]
        self._has_every_variable = True

    def _frame_columns(self, frame: Frame) -> dict[str, Column]:
        """Choose each variable's shape, chunks and shards in the store."""
        equation, total = self._simulation.assembly.equation, self._bounds[-1]
        # Wide points get fewer particles to a chunk, so that chunks keep their size in bytes.
        narrowing = 2 ** max(0, (equation.dim * len(equation.each)).bit_length() - 2)
        packed, chunk, shard = (size // narrowing for size in (_PACKED_PARTICLES, _CHUNK_PARTICLES, _SHARD_PARTICLES))
        columns = {}
        for name, array in {**frame.particles, **frame.values}.items():
            chunks: Any
            shards: Any = None
            if name in frame.values:
                shape, chunks = array.shape, (max(1, min(1024, 2**14 // array.size)), *array.shape)
            elif (shape := (total, *array.shape[1:]))[0] <= packed:
                chunks = (min(64, packed // total), *shape)
            else:
                chunks, shards = (
                    (1, chunk, *shape[1:]),
                    (1, min(shard, -(-total // chunk) * chunk), *shape[1:]),
                )
            dimensions = dimensions_of(name, equation)
            columns[name] = Column(dimensions, shape, array.dtype, chunks, shards, VARIABLES[name][1])
        return columns

    def _create_history(self, frame: Frame) -> None:
        fields = [(name, list(array.shape)) for name, array in frame.record.items()]
        size = sum(int(np.prod(shape)) for _, shape in fields)
        columns = {
            "time": Column(("step",), (), np.float64, (4096,), meaning="time of the frame"),
            "record": Column(
                ("step", "value"),
                (size,),
                self._simulation.assembly.dtype,
                (max(1, 2**17 // size), size),
                meaning="the arrays named in the attribute `fields`, flattened",
            ),
        }
        store.create(self._folder.history, columns, {}, {"fields": fields})

"""A zarr group that grows along its first dimension, and never shows a reader an unfinished row.

Rows are written beyond the published length, where no reader looks. Replacing the group's consolidated
metadata, one small file, then publishes all arrays at once. Publishing a shorter length rewinds.
"""

import asyncio
import json
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore, MemoryStore, StorePath

from msbtm.storage.files import FORMAT_VERSION, PARTIAL, remove_partial, sync, write_json, write_whole
from msbtm.storage.inventory import FIRST_ROW, Inventory, own_documents
from msbtm.storage.shards import chunk_length, write_shard

_UNBOUNDED = 2**40


@dataclass(frozen=True)
class Column:
    """The description of one array of a store, from which it is created."""

    dimensions: tuple[str, ...]
    row_shape: tuple[int, ...]
    dtype: Any
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None = None  # The shape of a file of several chunks. It has as many rows as a chunk.
    meaning: str = ""


class Piece(NamedTuple):
    """Consecutive rows of one array. `offset` places them along its second dimension."""

    name: str
    row: int
    rows: np.ndarray
    offset: int | None = None


class _DurableStore(LocalStore):
    """A store that syncs each file. zarr renames without syncing, so a power cut could empty published chunks."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    def set_sync(self, key: str, value: Any) -> None:
        """Write one file. zarr's fused pipeline, which a user's configuration may choose, calls this directly."""
        write_whole(self.root / key, value.as_numpy_array().data)


def create(path: Path, columns: dict[str, Column], labels: dict[str, list[str]], attributes: dict[str, Any]) -> None:
    """Make an empty store, which appears whole or not at all."""
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), attributes={"format_version": FORMAT_VERSION, **attributes})
    for name, column in columns.items():
        _create_array(group, name, column)
    for name, texts in labels.items():
        _create_labels(group, name, texts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(group.store)
    draft = path.with_name(path.name + PARTIAL)
    for key, content in files.items():
        write_whole(draft / key, content.to_bytes())
    draft.rename(path)


def _create_labels(group: zarr.Group, name: str, texts: list[str]) -> None:
    array = group.create_array(name, shape=(len(texts),), dtype=str, compressors=Crc32cCodec(), dimension_names=(name,))
    array[:] = texts


def _create_array(group: zarr.Group, name: str, column: Column, **attributes: Any) -> None:
    group.create_array(
        name,
        shape=(0, *column.row_shape),
        dtype=column.dtype,
        chunks=column.chunks,
        shards=column.shards,
        # There is only a checksum. The floats hardly compress, and trying would cost as much as the solver's steps.
        compressors=Crc32cCodec(),
        fill_value=np.nan if np.dtype(column.dtype).kind == "f" else 0,
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=column.dimensions,
        attributes={"long_name": column.meaning, **attributes},
    )


class GrowingStore:
    """The writer of a store. Readers see the rows that it writes only once it has published them."""

    def __init__(self, path: Path, threads: int = 1) -> None:
        """Up to `threads` files are written at once."""
        self.path, self._threads = path, threads
        self._load()

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    @property
    def attributes(self) -> dict[str, Any]:
        return self._inventory.root["attributes"]

    def file_shape(self, name: str) -> tuple[int, ...]:
        """Return how much of each of the array's dimensions one file holds."""
        return self._inventory.arrays[name].file_shape

    def add(self, columns: dict[str, Column], labels: dict[str, list[str]] | None = None) -> None:
        """Add arrays, and the `labels` of any new dimension.

        The rows that are published already read as NaN and take no room. Integer arrays become floats to allow that.
        """
        files: dict[str, Any] = {}
        group, length = zarr.create_group(MemoryStore(files)), self._inventory.length
        for name, texts in (labels or {}).items():
            if name not in self._inventory.documents:
                _create_labels(group, name, texts)
                for key in (f"{name}/c/0", f"{name}/zarr.json"):  # The values go first, then the metadata.
                    write_whole(self.path / key, files[key].to_bytes())
                self._inventory.documents[name] = json.loads(files[f"{name}/zarr.json"].to_bytes())
        for name, column in columns.items():
            floating = column if np.dtype(column.dtype).kind == "f" else replace(column, dtype=np.float64)
            _create_array(group, name, floating, **{FIRST_ROW: length})
            self._inventory.documents[name] = json.loads(files[f"{name}/zarr.json"].to_bytes())
        self.publish(length)
        self._load()

    def write(self, name: str, row: int, rows: np.ndarray, offset: int | None = None) -> None:
        self.write_all([Piece(name, row, rows, offset)])

    def write_all(self, pieces: Iterable[Piece]) -> None:
        """Write the pieces in parallel. No two of them may share a file."""
        self._carry_out(task for piece in pieces for task in self._tasks_for(piece))

    def publish(self, length: int, **attributes: Any) -> None:
        """Show readers the first `length` rows of every array, and update the group's attributes."""
        inventory = self._inventory

        def lengthen(name: str, document: dict[str, Any]) -> None:
            document["shape"][0] = length
            if document["attributes"].get(FIRST_ROW, 0) > length:
                document["attributes"][FIRST_ROW] = length
            write_json(self.path / name / "zarr.json", document)
            sync(self.path / name)

        self._carry_out(
            partial(lengthen, name, document)
            for name, document in inventory.documents.items()
            if (document.get("dimension_names") or [])[:1] == inventory.along
        )
        inventory.root["attributes"].update(attributes)
        write_json(self.path / "zarr.json", inventory.root)
        sync(self.path)

    def rewind(self, length: int) -> None:
        """Go back to `length` rows. Later files stay for readers who have the store open, unless they are damaged."""
        remove_partial(self.path, "**/*")
        self.truncate(length, keep_sound_files=True)

    def truncate(self, length: int, keep_sound_files: bool = False) -> None:
        """Go back to `length` rows, and delete the files that hold only later ones."""
        self.publish(length)
        for files in self._inventory.arrays.values():
            for file in list(files.folder.glob("c.*")):
                if re.fullmatch("c" + r"\.\d+" * len(files.shape), file.name):
                    place = tuple(map(int, file.name.split(".")[1:]))
                    if place[0] * files.file_shape[0] >= length and (not keep_sound_files or files.loss(place, True)):
                        file.unlink()

    def _carry_out(self, tasks: Iterable[Callable[[], None]]) -> None:
        """Run the tasks on threads. After a failure no more begin, and those under way end before it is raised."""
        with ThreadPoolExecutor(self._threads, "msbtm-store") as pool:
            list(pool.map(operator.call, tasks))

    def _tasks_for(self, piece: Piece) -> Iterator[Callable[[], None]]:
        """Yield a task for each shard that the piece touches. zarr writes partly filled shards and other arrays."""
        name, row, rows, offset = piece
        files, document = self._inventory.arrays[name], self._inventory.documents[name]
        if not (chunk := chunk_length(document)):
            yield partial(self._write_through_zarr, *piece)
            return
        width, first = files.file_shape[1], offset or 0
        for at, values in enumerate(rows.astype(document["data_type"], copy=False), row):
            for start in range(first - first % width, first + len(values), width):
                part = values[max(start - first, 0) : start + width - first]
                if len(part) == min(width, files.shape[1] - start):
                    place = at, start // width, *[0] * (values.ndim - 1)
                    yield partial(write_shard, files.path(place), part, chunk, width // chunk)
                else:
                    yield partial(self._write_through_zarr, name, at, part[None], max(start, first))

    def _write_through_zarr(self, name: str, row: int, rows: np.ndarray, offset: int | None) -> None:
        across = () if offset is None else (slice(offset, offset + rows.shape[1]),)
        files = self._inventory.arrays[name]
        # zarr would begin a lost file again, with NaN for its earlier rows and a good checksum.
        earlier = slice(row - row % files.file_shape[0], row)
        with files.checking((earlier, *across)):
            self._arrays[name][(slice(row, row + len(rows)), *across)] = rows

    def _load(self) -> None:
        """Read the metadata, and open each array as if it had no end, so that unpublished rows can be written."""
        self._inventory = inventory = Inventory(self.path)
        for name, own in own_documents(self.path).items():
            # Take in a user's edits that were never consolidated, but not an array from an `add` that was killed.
            if own and (name in inventory.documents or FIRST_ROW not in own.get("attributes", {})):
                inventory.documents.setdefault(name, own)["attributes"] = own.get("attributes", {})
        store = _DurableStore(self.path)
        # Every file is written, even if it is all NaN, so that a missing one is always a loss.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {
                name: zarr.Array.from_dict(
                    StorePath(store, name), {**inventory.documents[name], "shape": [_UNBOUNDED, *files.shape[1:]]}
                )
                for name, files in inventory.arrays.items()
            }

"""A zarr group that grows along its first dimension, and never shows a reader an unfinished row.

Rows are written beyond the published length, where no reader looks. Replacing the group's consolidated
metadata, one small file, then publishes all arrays at once. Publishing a shorter length rewinds.
"""

import asyncio
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, MemoryStore, StorePath

from msbtm.errors import RunError
from msbtm.storage.files import (
    FORMAT_VERSION,
    PARTIAL,
    read_json,
    remove_partial,
    require_readable,
    sync,
    write_json,
    write_whole,
)

_UNBOUNDED = 2**40


@dataclass(frozen=True)
class Column:
    """An array, described by one of its rows."""

    dimensions: tuple[str, ...]
    row_shape: tuple[int, ...]
    dtype: Any
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None = None
    meaning: str = ""


class _DurableStore(LocalStore):
    """zarr renames without syncing, so a power cut could empty a chunk that holds published rows."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(write_whole, self.root / key, value.as_numpy_array().data)


def published_length(path: Path) -> int:
    root = read_json(path / "zarr.json")
    if not root:
        return 0
    require_readable(root.get("attributes", {}).get("format_version"), path)
    # A tool that edits attributes may have dropped the consolidated metadata.
    time = (root.get("consolidated_metadata") or {}).get("metadata", {}).get("time") or read_json(
        path / "time/zarr.json"
    )
    return int(time["shape"][0]) if time else 0


def create(path: Path, columns: dict[str, Column], labels: dict[str, list[str]], attributes: dict[str, Any]) -> None:
    """Make an empty store. It appears whole or not at all."""
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), attributes={"format_version": FORMAT_VERSION, **attributes})
    for name, column in columns.items():
        group.create_array(
            name,
            shape=(0, *column.row_shape),
            dtype=column.dtype,
            chunks=column.chunks,
            shards=column.shards,
            # Particles' floats hardly compress, and trying would cost as much as the steps between frames.
            compressors=None,
            fill_value=np.nan if np.dtype(column.dtype).kind == "f" else 0,
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=column.dimensions,
            attributes={"long_name": column.meaning},
        )
    for name, texts in labels.items():
        group.create_array(name, shape=(len(texts),), dtype=str, dimension_names=(name,))[:] = texts
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(group.store)
    draft = path.with_name(path.name + PARTIAL)
    for key, content in files.items():
        write_whole(draft / key, content.to_bytes())
    draft.rename(path)


class GrowingStore:
    def __init__(self, path: Path) -> None:
        self.path, self._root = path, read_json(path / "zarr.json")
        documents = {entry.parent.name: read_json(entry) for entry in sorted(path.glob("*/zarr.json"))}
        if not self._root or "time" not in documents or not all(documents.values()):
            raise RunError(f"The metadata of {path} is damaged. Move it away, and the run will compute it again.")
        self._root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": documents,
        }
        along = documents["time"]["dimension_names"][0]
        self._growing = {name: each for name, each in documents.items() if each["dimension_names"][:1] == [along]}
        store = _DurableStore(path)
        # Otherwise zarr compares every chunk with the fill value, which costs more than writing it.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {
                name: zarr.Array.from_dict(StorePath(store, name), {**each, "shape": [_UNBOUNDED, *each["shape"][1:]]})
                for name, each in self._growing.items()
            }

    def file_shape(self, name: str) -> tuple[int, ...]:
        """How much of each dimension one file holds."""
        return self._arrays[name].shards or self._arrays[name].chunks

    def write(self, name: str, row: int, rows: np.ndarray, offset: int | None = None) -> None:
        """`offset` places the rows along the second dimension."""
        across = () if offset is None else (slice(offset, offset + rows.shape[1]),)
        self._arrays[name][(slice(row, row + len(rows)), *across)] = rows

    def publish(self, length: int, **attributes: Any) -> None:
        for name, document in self._growing.items():
            document["shape"][0] = length
            write_json(self.path / name / "zarr.json", document)
            sync(self.path / name)
        self._root["attributes"].update(attributes)
        write_json(self.path / "zarr.json", self._root)
        sync(self.path)

    def rewind(self, length: int) -> None:
        remove_partial(self.path, "**/*")
        self.publish(length)

"""The files that a store must have, and whether each is whole.

zarr reads a missing file as NaN. But nothing is compressed or left out, so the metadata gives every file's
name and size, and only the checksums inside need the file to be read.
"""

import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.storage.files import read_json, require_readable
from msbtm.storage.litter import is_litter

FIRST_ROW = "first_row"  # The attribute of an array that was added late, and has no files for the rows before
# A row of NaN in one of these was never written: its file is an old copy, or was begun again after a loss.
NEVER_BLANK = ("time", "position", "score", "record")

_RESTORE = "Restore it from a backup"
_ONLY_WITH_A_SOLVED_LAYER = ("held_out_loss", "overfit", "ridge")
_CHECKSUM_BYTES = 4
_SHARD_INDEX_BYTES = 16  # For each chunk

Document = dict[str, Any]
Place = tuple[int, ...]  # Of a file in its array's grid


@dataclass(frozen=True)
class Loss:
    file: Path
    fault: str
    row: int | None = None  # The first that it costs. None if computing rows again would not mend it.
    remedy: str = f"{_RESTORE}, or move both stores away and `msbtm resume` to compute the run again."

    @classmethod
    def of_rows(cls, file: Path, fault: str, row: int) -> "Loss":
        # A resume does not read all of a large store, but it sees every missing file.
        delete = "delete it and " * (fault == "is corrupt")
        return cls(file, fault, row, f"{_RESTORE}, or {delete}`msbtm resume` to compute it again.")

    def __str__(self) -> str:
        return f"{self.file} {self.fault}. {self.remedy}"


class LostData(InputError):
    def __init__(self, loss: Loss) -> None:
        super().__init__(loss)
        self.loss = loss


def read_root(path: Path) -> Document:
    """The group's metadata, always with its arrays' consolidated in it."""
    root = read_json(file := path / "zarr.json")
    if "format_version" not in root.get("attributes", {}):
        raise _lost_metadata(file)
    require_readable(root["attributes"]["format_version"], path)
    if not root.get("consolidated_metadata"):  # A tool that edits attributes may have dropped it.
        documents = own_documents(path)
        if unreadable := [name for name in ("time", *documents) if not documents.get(name)]:
            raise _lost_metadata(path / unreadable[0] / "zarr.json")
        root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": documents}
    return root


def own_documents(path: Path) -> dict[str, Document]:
    """The copy of its metadata that each array keeps, or an empty table where that is lost."""
    folders = sorted(entry for entry in path.iterdir() if entry.is_dir() and not is_litter(entry.name))
    return {folder.name: read_json(folder / "zarr.json") for folder in folders}


class ArrayFiles:
    """Of an array that grows."""

    def __init__(self, folder: Path, document: Document, may_omit_files: bool = False) -> None:
        self.folder, self._document, self._may_omit_files = folder, document, may_omit_files
        self.file_shape = tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
        outer = document["codecs"][0]
        self._shard = outer["configuration"] if outer["name"] == "sharding_indexed" else None
        self._chunk_shape = tuple(self._shard["chunk_shape"]) if self._shard else self.file_shape
        checksums = sum(codec["name"] == "crc32c" for codec in (self._shard or document)["codecs"])
        self._chunk_bytes = math.prod(self._chunk_shape) * np.dtype(document["data_type"]).itemsize
        self._chunk_bytes += checksums * _CHECKSUM_BYTES

    # The writer publishes by changing the document, so these two follow it.
    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._document["shape"])

    @property
    def first_row(self) -> int:
        return self._document.get("attributes", {}).get(FIRST_ROW, 0)

    def path(self, place: Place) -> Path:
        return self.folder / ".".join(["c", *map(str, place)])

    def rows(self, place: Place) -> range:
        """Those of the file's rows that have been written and published."""
        first = place[0] * self.file_shape[0]
        return range(max(first, self.first_row), min(first + self.file_shape[0], self.shape[0]))

    def places(self, key: Sequence[Any] = ()) -> Iterator[Place]:
        """The files that an orthogonal selection reads, in the order of their rows."""
        axes, rest = [], [slice(None)] * (len(self.shape) - len(key))
        for chosen, length, width in zip([*key, *rest], self.shape, self.file_shape, strict=True):
            if isinstance(chosen, slice) and (span := range(length)[chosen]) and abs(span.step) <= width:
                low, high = sorted((span[0], span[-1]))
                axes.append(list(range(low // width, high // width + 1)))
            else:
                indices = range(length)[chosen] if isinstance(chosen, slice) else chosen
                axes.append(np.unique(np.asarray(indices, int) % max(length, 1) // width).tolist())
        return itertools.product(*axes)

    def places_on_disk_from(self, row: int) -> list[Place]:
        """The files that hold no earlier row, published or not."""
        matches = (re.fullmatch("c" + r"\.(\d+)" * len(self.shape), path.name) for path in self.folder.glob("c.*"))
        places = [tuple(map(int, match.groups())) for match in matches if match]
        return [place for place in places if place[0] * self.file_shape[0] >= row]

    def status(self, place: Place) -> os.stat_result | None:
        try:
            return self.path(place).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def loss(self, place: Place, read: bool = False) -> Loss | None:
        """From its size alone, unless it is to be `read`."""
        status, fault = self.status(place), None
        if status is None:
            fault = "is missing" if self.rows(place) and not self._may_omit_files else None
        elif status.st_size not in (sizes := self._sizes(place)):
            fault = f"has {status.st_size:,} bytes, not {sizes[0]:,}"
        elif read and not self._decodes(place):
            fault = "is corrupt"
        return Loss.of_rows(self.path(place), fault, place[0] * self.file_shape[0]) if fault else None

    def require(self, places: Iterable[Place], read: bool = False) -> None:
        for place in places:
            if loss := self.loss(place, read):
                raise LostData(loss)

    def _sizes(self, place: Place) -> tuple[int, ...]:
        if not self._shard:
            return (self._chunk_bytes,)
        slots = math.prod(self.file_shape) // math.prod(self._chunk_shape)
        axes = list(zip(place, self.shape, self.file_shape, self._chunk_shape, strict=True))[1:]
        used = math.prod(-(-min(width, length - at * width) // chunk) for at, length, width, chunk in axes)
        # The format lets a writer keep or drop the chunks beyond the array's edge.
        index_bytes = slots * _SHARD_INDEX_BYTES + _CHECKSUM_BYTES
        return used * self._chunk_bytes + index_bytes, slots * self._chunk_bytes + index_bytes

    def _decodes(self, place: Place) -> bool:
        region = tuple(slice(at * width, (at + 1) * width) for at, width in zip(place, self.file_shape, strict=True))
        document = {**self._document, "shape": [region[0].stop, *self.shape[1:]]}
        values = _decoded(self.path(place), self.folder, document, region)
        if values is None or self.folder.name not in NEVER_BLANK:
            return values is not None
        return not any(np.isnan(values[row - region[0].start]).all() for row in self.rows(place))


class Inventory:
    """A store as it was published when this was made."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, read_root(path)
        try:
            self.documents: dict[str, Document] = self.root["consolidated_metadata"]["metadata"]
            self.along = self.documents["time"]["dimension_names"]
            # Arrays that a user has added have zarr's usual separator, and are none of our business.
            self.arrays = {
                name: ArrayFiles(path / name, document, self._may_omit_files(name))
                for name, document in self.documents.items()
                if document["node_type"] == "array"
                and document["chunk_key_encoding"]["configuration"]["separator"] == "."
            }
        except (LookupError, TypeError):
            raise _lost_metadata(path / "zarr.json") from None

    @property
    def length(self) -> int:
        return self.documents["time"]["shape"][0]

    def first_loss(self, read_bytes: int = 0) -> Loss | None:
        """Every file's size is checked. The files that changed last are also read, up to this many bytes."""
        self.require_labels(read=read_bytes > 0)
        files = [(array, place) for array in self.arrays.values() for place in array.places()]
        to_read = set()
        if read_bytes:
            found = [(status, file) for file in files if (status := file[0].status(file[1]))]
            for status, file in sorted(found, key=lambda each: -each[0].st_mtime_ns):
                if status.st_size <= read_bytes:
                    read_bytes -= status.st_size
                    to_read.add(file)
        losses = (array.loss(place, (array, place) in to_read) for array, place in files)
        return min(filter(None, losses), key=lambda loss: loss.row or 0, default=None)

    def require_labels(self, read: bool) -> None:
        for name, document in self.documents.items():
            if document.get("data_type") == "string" and document.get("dimension_names") == [name]:
                file = self.path / name / "c/0"
                if not file.is_file() or (read and _decoded(file, self.path / name, document, ...) is None):
                    raise _lost_metadata(file)

    def require_consistent_metadata(self) -> None:
        """It has no checksum, but there are two copies."""
        for name in self.arrays:
            own, consolidated = read_json(file := self.path / name / "zarr.json"), self.documents[name]
            if own and _layout(own) != _layout(consolidated):
                raise LostData(Loss(file, f"disagrees with {self.path / 'zarr.json'}"))

    def _may_omit_files(self, name: str) -> bool:
        """Version 1 could leave out a file that held only NaN or 0, where a run really gives those."""
        attributes = self.root["attributes"]
        if attributes["format_version"] > 1:
            return False
        if name in ("log_density", "entropy"):
            return attributes.get("start_density") == "unknown"
        if name in _ONLY_WITH_A_SOLVED_LAYER:
            return not any((self.path / each / "c.0").exists() for each in _ONLY_WITH_A_SOLVED_LAYER)
        return name in ("rejected_steps", "updates") or (name == "steps" and self.length == 1)


def _layout(document: Document) -> list[Any]:
    fields = ("data_type", "chunk_grid", "chunk_key_encoding", "codecs", "fill_value", "dimension_names")
    return [document.get("shape", [])[1:], *map(document.get, fields)]


def _lost_metadata(file: Path) -> LostData:
    return LostData(Loss(file, "is damaged" if file.exists() else "is missing"))


def _decoded(file: Path, folder: Path, document: Document, region: Any) -> np.ndarray | None:
    """The region that the file holds, or None if it is corrupt."""
    import zarr.storage  # Late, because `msbtm status` reads no values and should answer at once.

    array = zarr.Array.from_dict(zarr.storage.StorePath(zarr.storage.LocalStore(folder, read_only=True)), document)
    try:
        return np.asarray(array[region])
    except (ValueError, RuntimeError):
        return None
    except OSError as error:
        loss = Loss(file, f"cannot be read: {error.strerror}", remedy="Put that right and try again.")
        raise LostData(loss) from None


def published_length(path: Path) -> int:
    return Inventory(path).length if path.exists() else 0

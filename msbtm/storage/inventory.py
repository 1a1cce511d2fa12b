"""The files that a zarr store must have, and whether each is whole.

zarr reads a missing file as NaN, and does not say which file failed a checksum. But msbtm compresses nothing and
leaves out no file, so the metadata gives every file's name and size. Only the checksums need a file to be read.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.storage.files import read_json, require_readable
from msbtm.storage.litter import is_litter

# An array that was added to a store later has no files for the rows before the one that this attribute gives.
FIRST_ROW = "first_row"
# No run writes a whole row of NaN to these arrays. Such a row shows that its file is an old copy with a good checksum.
NEVER_BLANK = ("time", "position", "score", "record")

_ONLY_WITH_A_SOLVED_LAYER = ("held_out_loss", "overfit", "ridge")
_LAYOUT = ("data_type", "chunk_grid", "chunk_key_encoding", "codecs", "fill_value", "dimension_names")
_CHECKSUM_BYTES = 4
_INDEX_BYTES_PER_CHUNK = 16  # A shard ends in an index of its chunks.

Document = dict[str, Any]  # The content of a zarr.json
Place = tuple[int, ...]  # A file's indices in its array's grid of files


@dataclass(frozen=True)
class Loss:
    """A file that is missing or damaged, and what the user can do about it."""

    file: Path
    fault: str
    row: int | None = None  # The first row that is lost, or None if computing rows again would not mend the file
    remedy: str = "Restore it from a backup, or move both stores away and `msbtm resume` to compute the run again."

    @classmethod
    def of_rows(cls, file: Path, fault: str, row: int) -> "Loss":
        """Describe a loss that a resume mends by computing the rows from `row` on again."""
        # A resume does not read all of a large store, so it may pass over a corrupt file. It sees every missing one.
        delete = "delete it and " * (fault == "is corrupt")
        return cls(file, fault, row, f"Restore it from a backup, or {delete}`msbtm resume` to compute it again.")

    def __str__(self) -> str:
        return f"{self.file} {self.fault}. {self.remedy}"


class LostData(InputError):
    """The error for a `Loss`, which is its only argument."""


class ArrayFiles:
    """The files of one array that grows by rows. A file is one chunk, or a shard of several chunks of particles."""

    def __init__(self, folder: Path, document: Document, may_omit_files: bool) -> None:
        self.folder, self._document, self._may_omit_files = folder, document, may_omit_files
        self.file_shape = tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
        self.shape = document["shape"]  # The writer publishes rows by changing this list in place.
        outer = document["codecs"][0]
        self._shard = outer["configuration"] if outer["name"] == "sharding_indexed" else {}
        checksums = sum(codec["name"] == "crc32c" for codec in (self._shard or document)["codecs"])
        values = math.prod(self._shard.get("chunk_shape", self.file_shape))
        self._chunk_bytes = values * np.dtype(document["data_type"]).itemsize + checksums * _CHECKSUM_BYTES

    def path(self, place: Place) -> Path:
        return self.folder / ".".join(["c", *map(str, place)])

    def places(self, key: Sequence[Any] = ()) -> list[Place]:
        """Return the files that an orthogonal selection reads, in the order of their rows."""
        axes, whole_key = [], [*key, *[slice(None)] * (len(self.shape) - len(key))]
        for chosen, length, width in zip(whole_key, self.shape, self.file_shape, strict=True):
            if isinstance(chosen, slice):  # One index in each file is enough, and far fewer than one per particle.
                span = range(length)[chosen]
                chosen = [*span[:: max(width // abs(span.step), 1)], *span[-1:]]
            axes.append(np.unique(np.asarray(chosen, int) % length // width).tolist())
        return list(itertools.product(*axes))

    def loss(self, place: Place, read: bool = False) -> Loss | None:
        """Check a file's size and, if `read`, also its checksums and that it is not an old copy."""
        file, first = self.path(place), place[0] * self.file_shape[0]
        added_at = self._document.get("attributes", {}).get(FIRST_ROW, 0)
        rows = range(max(first, added_at), min(first + self.file_shape[0], self.shape[0]))  # Its published rows
        try:
            size, sizes = file.stat().st_size, self._sizes(place)
        except (FileNotFoundError, NotADirectoryError):
            fault = "is missing" if rows and not self._may_omit_files else ""
        else:
            fault = "" if size in sizes else f"has {size:,} bytes, not {sizes[0]:,}"
            if read and not fault and not self._decodes(place, rows):
                fault = "is corrupt"
        return Loss.of_rows(file, fault, first) if fault else None

    def require(self, places: Iterable[Place], read: bool = False) -> None:
        for place in places:
            if loss := self.loss(place, read):
                raise LostData(loss)

    @contextmanager
    def checking(self, key: Sequence[Any]) -> Iterator[None]:
        """Check the sizes of a selection's files before zarr reads them, and name the corrupt one if it then fails."""
        self.require(self.places(key))
        try:
            yield
        except (ValueError, OSError):
            self.require(self.places(key), read=True)
            raise

    def _sizes(self, place: Place) -> list[int]:
        """Return the sizes that a whole file may have. A shard may keep or drop the chunks beyond the last particle."""
        if not self._shard:
            return [self._chunk_bytes]
        width, chunk = self.file_shape[1], self._shard["chunk_shape"][1]
        slots, used = width // chunk, math.ceil(min(width, self.shape[1] - place[1] * width) / chunk)
        return [count * self._chunk_bytes + slots * _INDEX_BYTES_PER_CHUNK + _CHECKSUM_BYTES for count in (used, slots)]

    def _decodes(self, place: Place, rows: range) -> bool:
        region = tuple(slice(at * width, (at + 1) * width) for at, width in zip(place, self.file_shape, strict=True))
        document = {**self._document, "shape": [region[0].stop, *self.shape[1:]]}  # The file may not be published yet.
        values = _decoded(self.path(place), self.folder, document, region)
        if values is None or self.folder.name not in NEVER_BLANK:
            return values is not None
        return not any(np.isnan(values[row - region[0].start]).all() for row in rows)


class Inventory:
    """A store's metadata and the files of its arrays, as they were published when this object was made."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, read_json(path / "zarr.json")
        try:
            require_readable(self.root["attributes"]["format_version"], path)
            if not self.root.get("consolidated_metadata"):  # A tool that edits attributes may have dropped it.
                own = own_documents(path)
                if unreadable := [name for name in ("time", *own) if not own.get(name)]:
                    raise _lost_metadata(path / unreadable[0] / "zarr.json")
                self.root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": own}
            self.documents: dict[str, Document] = self.root["consolidated_metadata"]["metadata"]
            self.along = self.documents["time"]["dimension_names"]  # A list of the one dimension that grows
            # Labels, and arrays that a user has added, have zarr's usual separator. They are not listed.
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
        """Return the loss with the earliest row. Every size is checked, and the newest `read_bytes` are also read."""
        self.require_metadata(read=read_bytes > 0)
        files = [(array, place) for array in self.arrays.values() for place in array.places()]
        losses = [array.loss(place) for array, place in files]
        if read_bytes:
            found = {(array, place): file.stat() for array, place in files if (file := array.path(place)).exists()}
            for (array, place), status in sorted(found.items(), key=lambda each: -each[1].st_mtime_ns):
                if status.st_size <= read_bytes:
                    read_bytes -= status.st_size
                    losses.append(array.loss(place, read=True))
        return min(filter(None, losses), key=lambda loss: loss.row or 0, default=None)

    def require_metadata(self, read: bool) -> None:
        """Check that the labels are there. If `read`, decode them, and compare the two copies of the metadata too."""
        for name, document in self.documents.items():
            folder, file = self.path / name, self.path / name / "c/0"
            is_labels = document.get("data_type") == "string" and document.get("dimension_names") == [name]
            if is_labels and (not file.is_file() or (read and _decoded(file, folder, document, ...) is None)):
                raise _lost_metadata(file)
            # Metadata has no checksum, but each array keeps a copy of what the group has consolidated.
            own = read and name in self.arrays and read_json(folder / "zarr.json")
            if own and _layout(own) != _layout(document):
                raise LostData(Loss(folder / "zarr.json", f"disagrees with {self.path / 'zarr.json'}"))

    def _may_omit_files(self, name: str) -> bool:
        """Format version 1 left out a file that held only NaN or 0. Allow that where a run can give those values."""
        attributes = self.root["attributes"]
        if attributes["format_version"] > 1:
            return False
        if name in ("log_density", "entropy"):
            return attributes.get("start_density") == "unknown"
        if name in _ONLY_WITH_A_SOLVED_LAYER:
            return not any((self.path / each / "c.0").exists() for each in _ONLY_WITH_A_SOLVED_LAYER)
        return name in ("rejected_steps", "updates") or (name == "steps" and self.length == 1)


def published_length(path: Path) -> int:
    """Return the number of rows that a reader of the store sees, or 0 if there is no store."""
    return Inventory(path).length if path.exists() else 0


def own_documents(path: Path) -> dict[str, Document]:
    """Return the copy of its metadata that each array of a store keeps, or an empty table where that is lost."""
    folders = sorted(entry for entry in path.iterdir() if entry.is_dir() and not is_litter(entry.name))
    return {folder.name: read_json(folder / "zarr.json") for folder in folders}


def _layout(document: Document) -> list[Any]:
    return [document.get("shape", [])[1:], *map(document.get, _LAYOUT)]


def _lost_metadata(file: Path) -> LostData:
    return LostData(Loss(file, "is damaged" if file.exists() else "is missing"))


def _decoded(file: Path, folder: Path, document: Document, region: Any) -> np.ndarray | None:
    """Read the region of an array that `file` holds. Return None if the file is corrupt."""
    import zarr.storage  # The import is late because `msbtm status` reads no values and should answer at once.

    array = zarr.Array.from_dict(zarr.storage.StorePath(zarr.storage.LocalStore(folder, read_only=True)), document)
    try:
        return np.asarray(array[region])
    except (ValueError, RuntimeError):
        return None
    except OSError as error:
        loss = Loss(file, f"cannot be read: {error.strerror}", remedy="Put that right and try again.")
        raise LostData(loss) from None

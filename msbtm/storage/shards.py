"""Write a whole shard, which is one file of several chunks, straight from the caller's memory.

zarr's codecs copy each byte several times, all on one thread. This module gives the same bytes with no copy. What
remains are system calls, which several threads can make at once.
"""

from pathlib import Path
from typing import IO, Any

import google_crc32c
import numpy as np

from msbtm.storage.files import replacing

_CHECKED_BYTES = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_ABSENT = 2**64 - 1  # The index's entry for a chunk beyond the array's edge


def chunk_length(document: dict[str, Any]) -> int:
    """Return the number of particles in a chunk, or 0 if `write_shard` cannot write this array's layout."""
    sharding = document["codecs"][0].get("configuration", {})
    known = {"codecs": _CHECKED_BYTES, "index_codecs": _CHECKED_BYTES, "index_location": "end"}
    if any(sharding.get(name) != value for name, value in known.items()) or document["fill_value"] != "NaN":
        return 0
    rows, length, *rest = sharding["chunk_shape"]
    return length if rows == 1 and rest == document["shape"][2:] else 0


def write_shard(path: Path, values: np.ndarray, chunk: int, slots: int) -> None:
    """Write zarr's `sharding_indexed` format: chunks of `chunk` particles, then an index with `slots` entries."""
    index = np.full((slots, 2), _ABSENT, "<u8")
    with replacing(path) as file:
        for slot, first in enumerate(range(0, len(values), chunk)):
            part = values[first : first + chunk]
            if len(part) < chunk:
                part = np.concatenate([part, np.full((chunk - len(part), *part.shape[1:]), np.nan, part.dtype)])
            size = _write_with_checksum(file, part)
            index[slot] = slot * size, size
        _write_with_checksum(file, index)


def _write_with_checksum(file: IO[bytes], array: np.ndarray) -> int:
    content: Any = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    return file.write(content) + file.write(google_crc32c.value(content).to_bytes(4, "little"))

"""The score history: for each frame, the arrays that give the flow, flattened into one row.

A row of format version 1 holds such a record for each stage of a step, and there is a row for every step. Its last
record is the one at the row's time.
"""

from typing import Any

import numpy as np

Fields = list[tuple[str, list[int]]]  # The name and shape of each array


def row_of(record: dict[str, np.ndarray], fields: Fields, length: int) -> np.ndarray:
    """Arrays are padded with zeros to their field's shape, and repeated to the row's length."""
    padded = [
        np.pad(array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)]) if array.ndim else array
        for array, shape in ((record[name], shape) for name, shape in fields)
    ]
    return np.resize(np.concatenate([np.ravel(array) for array in padded]), length)


def record_in(row: np.ndarray, fields: Fields) -> dict[str, Any]:
    ends = np.cumsum([int(np.prod(shape)) for _, shape in fields])
    parts = np.split(row[-ends[-1] :], ends[:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(fields, parts, strict=True)}

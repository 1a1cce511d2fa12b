"""The score history: for each frame, a record of the arrays that define the score, flattened into one row.

Format version 1 has a row for every step, which holds a record for each of the step's stages. The last of those
is the record at the row's time.
"""

from typing import Any

import numpy as np

Fields = list[tuple[str, list[int]]]  # The name and shape of each array


def row_of(record: dict[str, np.ndarray], fields: Fields, length: int) -> np.ndarray:
    """Flatten a record, padding each array with zeros to its field's shape. Repeat it to fill a row of version 1."""
    padded = [
        np.pad(array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)]) if array.ndim else array
        for array, shape in ((record[name], shape) for name, shape in fields)
    ]
    return np.resize(np.concatenate([np.ravel(array) for array in padded]), length)


def record_in(row: np.ndarray, fields: Fields) -> dict[str, Any]:
    """Return the last record in a row, as named arrays."""
    ends = np.cumsum([int(np.prod(shape)) for _, shape in fields])
    parts = np.split(row[-ends[-1] :], ends[:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(fields, parts, strict=True)}

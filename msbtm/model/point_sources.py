"""Make a table of points from a file, a pandas DataFrame or an array."""

import contextlib
import os
import sys
from collections.abc import Sized
from pathlib import Path
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import UNITS_REMEDY, real_array
from msbtm.model.point_table import UNNAMED, Kind, Table, TableColumn
from msbtm.model.text_cells import WORD
from msbtm.model.text_layout import read_text_table


def table_of(points: Any, what: str) -> Table:
    """The table in a file, a DataFrame or an array. Messages call it `what`, or by its path if it is a file."""
    if isinstance(points, str | os.PathLike):
        return _read_file(Path(points))
    if is_data_frame(points):
        return _from_data_frame(points, what)
    array = real_array(points, what)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{what} have shape {array.shape}. Give an array (N, d).")
    return _from_array(array, what)


def column_of(values: Any, what: str) -> Table:
    """Like `table_of`, for a caller that expects one column. The column may be empty."""
    if isinstance(values, str | os.PathLike):
        return _read_file(Path(values), one_column=True)
    if isinstance(values, Sized) and getattr(values, "shape", None) != () and not len(values):
        return _from_array(np.zeros((0, 1)), what)
    return table_of(values, what)


def is_data_frame(points: Any) -> bool:
    # pandas is slow to import, and a user who has a DataFrame has imported it already.
    return "pandas" in sys.modules and isinstance(points, sys.modules["pandas"].DataFrame)


def _read_file(path: Path, one_column: bool = False) -> Table:
    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if magic.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")):
        raise InputError(f"{path} is an archive or a workbook. Save the points as .npy or CSV.")
    return _from_array(_read_npy(path), str(path)) if magic == b"\x93NUMPY" else read_text_table(path, one_column)


def _read_npy(path: Path) -> np.ndarray:
    try:
        points = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole array of numbers ({error}). Save it again.") from None
    if points.dtype.kind not in "fiu" or points.ndim not in (1, 2) or not points.size:
        raise InputError(f"{path} holds {points.dtype} of shape {points.shape}. Save real numbers, as (N, d).")
    return points


def _from_array(array: np.ndarray, source: str) -> Table:
    values = array if array.ndim == 2 else array[:, None]
    return Table(source, values, [TableColumn()] * values.shape[1])


def _from_data_frame(frame: Any, source: str) -> Table:
    if frame.empty:
        raise InputError(f"{source} have shape {frame.shape}. Give a point a row, and a coordinate a column.")
    # A named level of the index may be a coordinate, as after `set_index` or xarray's `to_dataframe`.
    levels = [frame.index.get_level_values(at) for at, name in enumerate(frame.index.names) if name is not None]
    parts = [*levels, *(series for _, series in frame.items())]
    columns, values = zip(*map(_from_series, parts), strict=True)
    index = len(levels)
    while index < len(columns) - 1 and not columns[index].names and columns[index].kind is not Kind.REAL:
        index += 1
    return Table(source, np.column_stack(values), columns, index)


def _from_series(series: Any) -> tuple[TableColumn, np.ndarray]:
    labels = map(str, series.name if isinstance(series.name, tuple) else [series.name])
    names = tuple(label for label in labels if not UNNAMED.fullmatch(label))
    # Dates and complex numbers would convert to floats without an error, but lose their meaning.
    if series.dtype.kind not in "mMc":
        with contextlib.suppress(TypeError, ValueError):
            values = series.to_numpy(np.float64, na_value=np.nan)
            whole = series.dtype.kind in "iu" and (values >= 0).all()
            return TableColumn(names, Kind.WHOLE if whole else Kind.REAL), values
    cells = series.astype(str).where(series.notna(), "")
    cause = "not every value is a real number. Convert the column, or leave it out."
    fault = f"column '{series.name}': {UNITS_REMEDY if series.dtype.kind == 'm' else cause}"
    kind = Kind.WORDS if np.all(cells.str.fullmatch(WORD.pattern)) else Kind.MIXED
    codes, different = cells.factorize()
    return TableColumn(names, kind, fault, tuple(different)), codes.astype(np.float64)

"""Read a table of points from a `.npy` file, or from text as spreadsheets and scripts write it."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msbtm.errors import InputError
from msbtm.text import read_text

MAX_TEXT_BYTES = 200 * 2**20

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
# A spreadsheet's error values begin with # too, but stand for a number.
_NOTE = re.compile(r"\s*#(?!(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?|N/A)")
_MISSING = {"nan", "inf", "-inf", "+inf", "infinity", "-infinity", "na", "n/a", "#n/a", "null"}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]


class Table(NamedTuple):
    points: np.ndarray  # (N, d), finite
    header: list[str]

    def require_order(self, names: Sequence[str]) -> None:
        """Columns count by their place, so a header that gives the coordinates in another order is a mistake."""
        header = [name for name in self.header if name]
        if header != list(names) and sorted(header) == sorted(names):
            raise InputError(f"The file's columns are {', '.join(header)}. Put them in the order {', '.join(names)}.")


def read_points(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if magic.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")):
        raise InputError(f"{path} is an archive or a workbook. Save the points as .npy or CSV.")
    table = Table(_read_npy(path), []) if magic == b"\x93NUMPY" else _read_table(path)
    if not (finite := np.isfinite(table.points).all(axis=1)).all():
        raise InputError(f"{path}: point {finite.argmin() + 1} holds NaN or infinity. Remove it.")
    return table


def _read_npy(path: Path) -> np.ndarray:
    try:
        points = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole array of numbers ({error}). Save it again.") from None
    if points.dtype.kind not in "fiu" or points.ndim not in (1, 2) or not points.size:
        raise InputError(f"{path} holds {points.dtype} of shape {points.shape}. Save real numbers, as (N, d).")
    return points.reshape(len(points), -1)


def _read_table(path: Path) -> Table:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the {MAX_TEXT_BYTES >> 20} MiB limit for text. Save it as .npy.")
    text = unicodedata.normalize("NFKC", read_text(path, legacy_ok=True)).replace("−", "-")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"') and not _NOTE.match(line)
    ]
    delimiter = _delimiter([line for _, line in lines])
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{path} has no row of numbers. Give a point a row, with a column a coordinate.")
    # A row of the table's width with a number in it is a mistyped point, not a header.
    if first and len(rows[first - 1][1]) == len(rows[first][1]) and any(map(_NUMBER.fullmatch, rows[first - 1][1])):
        first -= 1
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    # A leading column that is empty throughout is a margin; one with no name that counts is a row index.
    while all(cells[:1] == [""] for _, cells in rows):
        header, rows = header[1:], [(number, cells[1:]) for number, cells in rows]
    points = _numbers(path, rows)
    if points.shape[1] > 1 and len(points) > 2 and rows[0][1][0] in ("0", "1") and (np.diff(points[:, 0]) == 1).all():
        if header[:1] in ([""], ["Unnamed: 0"]) or (len(header) == points.shape[1] - 1 > 1):
            return Table(points[:, 1:], header[1 - points.shape[1] :])
        raise InputError(
            f"{path}: the first column seems to number the rows. Remove it; if it is a coordinate, write 1.0 for 1."
        )
    if (
        delimiter == ","
        and len(header) != 2
        and all(re.fullmatch(r" *[+-]?\d+,\d+([eE][+-]?\d+)? *", line) for _, line in lines[first:])
    ):
        raise InputError(
            f"{path}, line {rows[0][0]}: '{lines[first][1]}' could be one number with a decimal comma, or two. "
            "Use decimal points, or name both columns in a header."
        )
    return Table(points, header)


def _delimiter(lines: list[str]) -> str | None:
    """The separator that makes most of a sample into rows of numbers. None means spaces."""
    sample = lines[:50] + lines[-50:]

    def rows_of_numbers(delimiter: str | None) -> int:
        if delimiter and not any(delimiter in re.sub(r'"[^"]*"', "", line) for line in sample):
            return 0
        return sum(all(_NUMBER.fullmatch(cell) for cell in _cells(line, delimiter) if cell) for line in sample)

    return max((";", "\t", "|", ",", None), key=rows_of_numbers)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter and '"' in line:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        parts = line.split(delimiter)
    cells = [part.strip(" \t\"'") for part in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """Whether the row starts the table. A mistyped first row must count, or it would pass as a title."""
    filled = [cell for cell in cells if cell]
    return bool(filled) and (
        bool(_NUMBER.fullmatch(filled[0]))
        or filled[0].lower() in _MISSING
        or all(re.match(r"[+-]?[.,]?\d", cell) for cell in filled)
    )


def _numbers(path: Path, rows: list[Row]) -> np.ndarray:
    width = len(rows[0][1])
    marks: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, but line {rows[0][0]} has {width}. "
                "Give every row one number a coordinate, and start notes with #."
            )
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"{path}, line {number}: '{cell[:40]}' is not a plain number. "
                    "Correct or remove it, and write no units or thousands separators."
                )
            for mark, seen in marks.items():
                if mark in cell and (not seen or _THOUSANDS.fullmatch(seen[0][1])):
                    seen[:] = [(number, cell)]
    for number, cell in marks[","]:
        if marks["."] or _THOUSANDS.fullmatch(cell):
            raise InputError(
                f"{path}, line {number}: the comma in '{cell}' could mark decimals or thousands. "
                "Write every number with a decimal point and no thousands separator."
            )
    plain = str.maketrans(",dD", ".ee")
    points = np.array([[float(cell.translate(plain)) for cell in cells] for _, cells in rows])
    # pandas names unnamed columns 0, 1, 2, ...
    if [cell for cell in rows[0][1] if cell] == [str(n) for n in range(width)] and marks["."]:
        raise InputError(
            f"{path}, line {rows[0][0]}: this row could be a header that numbers the columns. "
            "Remove it if so; if it is a point, write it with decimal points."
        )
    return points

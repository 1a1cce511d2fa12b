"""Split the lines of a text table into cells, and read its cells as numbers."""

import csv
import re
from collections.abc import Sequence

import numpy as np

from msbtm.model.point_table import Kind

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
# A label such as p17, but not a number in disguise such as USD 1.50.
WORD = re.compile(r"[^\W\d](?!.*\d[.,]\d).*")
MISSING = {"nan", "inf", "-inf", "+inf", "infinity", "-infinity", "na", "n/a", "#n/a", "null"}

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans(",dD", ".ee")


def delimiter_of(lines: list[str]) -> str | None:
    """The separator that makes most of a sample into rows of numbers, or finds most among text. None means spaces."""
    sample = lines[:50] + lines[-50:]

    def score(delimiter: str | None) -> tuple[int, int]:
        if delimiter and not any(delimiter in re.sub(r'"[^"]*"', "", line) for line in sample):
            return 0, 0
        rows = [[bool(NUMBER.fullmatch(cell)) for cell in cells_of(line, delimiter) if cell] for line in sample]
        # Titles may hold numbers too, so only the later rows break a tie.
        return sum(map(all, rows)), sum(sum(row) for row in rows[-(len(rows) // 8 + 1) :] if not all(row))

    return max((";", "\t", "|", ",", None), key=score)


def cells_of(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line or len(line) > csv.field_size_limit():
        parts = line.split(delimiter)
    elif delimiter:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        parts = re.findall(r'(?:"[^"]*"|\S)+', line)
    return [part.strip(" \t\"'") for part in parts]


def kind_of(cells: Sequence[str]) -> Kind:
    if all(map(str.isdecimal, cells)):
        return Kind.WHOLE
    if all(map(NUMBER.fullmatch, cells)):
        return Kind.REAL
    if not any(cells):
        return Kind.EMPTY
    return Kind.WORDS if all(WORD.fullmatch(cell) and cell.lower() not in MISSING for cell in cells) else Kind.MIXED


def values_of(cells: Sequence[str], kind: Kind) -> np.ndarray:
    """A column's numbers, or else a code for each of its different cells."""
    if kind in (Kind.REAL, Kind.WHOLE):
        return np.array([float(cell.translate(_PLAIN)) for cell in cells])
    codes: dict[str, int] = {}
    return np.array([codes.setdefault(cell, len(codes)) for cell in cells], np.float64)


def commas_are_decimal(columns: Sequence[Sequence[str]]) -> bool:
    """Whether columns of numbers have no decimal point, and a comma that cannot mark thousands."""
    return not any("." in cell for cells in columns for cell in cells) and any(
        "," in cell and not _THOUSANDS.fullmatch(cell) for cells in columns for cell in cells
    )


def fault_of(cells: Sequence[str], kind: Kind, line_numbers: Sequence[int], decimal_commas: bool) -> str:
    """Why a column cannot be a coordinate, or nothing."""
    numeric = kind in (Kind.REAL, Kind.WHOLE)
    for number, cell in zip(line_numbers, cells, strict=True):
        if not cell:
            return f"line {number}: a value is missing. Fill it in, remove the row, or leave the column out."
        if not numeric and not NUMBER.fullmatch(cell):
            return (
                f"line {number}: '{cell[:40]}' is not a plain number. Correct it, with no units or "
                "thousands separators, or leave the column out by choosing the others."
            )
        if numeric and "," in cell and not decimal_commas:
            return (
                f"line {number}: the comma in '{cell}' could mark decimals or thousands. "
                "Write every number with a decimal point and no thousands separator."
            )
    return ""


def written_by_pandas(cells: Sequence[str]) -> bool:
    """Whether floats have their shortest exact digits, and more of them than R, MATLAB or a spreadsheet gives."""
    if not all(map(NUMBER.fullmatch, cells)):
        return False
    plain = [cell.translate(_PLAIN) for cell in cells]
    digits = max((len(re.sub(r"e.*|\D", "", cell).lstrip("0")) for cell in plain), default=0)
    with np.errstate(over="ignore"):
        return any(
            digits >= fewest and all(str(real(cell)) == cell for cell in plain)
            for real, fewest in ((np.float64, 16), (np.float32, 8))
        )

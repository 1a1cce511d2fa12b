"""Split the lines of a text table into cells, and read its cells as numbers."""

import csv
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from msbtm.model.point_table import Kind

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
# A label such as p17, but not a number in disguise such as USD 1.50.
WORD = re.compile(r"[^\W\d](?!.*\d[.,]\d).*")
MISSING = {"nan", "inf", "-inf", "+inf", "infinity", "-infinity", "na", "n/a", "#n/a", "null"}
SAMPLE = 50  # Rows that are enough to show a table's form

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans(",dD", ".ee")
_JOINED_NUMBERS = re.compile(rf"((?>{NUMBER.pattern})([\s,;|]+|$))+")
_DECIMAL_MARK = re.compile(r"\d[.,]\d")


class _Split(NamedTuple):
    """What a separator makes of a table, with the strongest evidence first, so that the greater split is the better."""

    headed: bool  # The rows are even, and a header above them has as many cells.
    even: bool  # The rows of the later half all have a number, and as many cells.
    clean: bool  # Every number has a cell to itself.
    rarity: int  # How rare the separator is inside labels: spaces are common there, and tabs unheard of.
    decimals: bool  # Some number has a decimal mark. A split at decimal commas would leave none.


def delimiters_of(lines: dict[int, str], notes: dict[int, str]) -> list[str | None]:
    """The separator that best splits both header and body, followed by any that fit as well. None means spaces.

    `lines` and `notes` are the table's lines and its comment lines, by line number.
    """
    numbered = list(lines.items())
    sample = {
        at: re.sub(r'"([^"]*)"', lambda cell: cell[0] if NUMBER.fullmatch(cell[1].strip()) else "text", line)
        for at, line in numbered[:SAMPLE] + numbered[-SAMPLE:]
    }
    splits = {each: split for each in ("\t", ";", "|", ",", None) if (split := _split(sample, notes, each))}
    if not splits:
        return [None]
    best = splits.pop(delimiter := max(splits, key=splits.__getitem__))

    def is_rival(split: _Split) -> bool:
        # "cell 0,5" may be "cell 0" and 5, or "cell" and 0.5. Only a header can show that the space is in the label.
        has_lost_decimals = split.decimals > best.decimals and bool(split.rarity or not best.headed)
        return split.even and split.clean and (split == best or has_lost_decimals)

    return [delimiter, *(each for each, split in splits.items() if delimiter != "\t" and is_rival(split))]


def _split(lines: dict[int, str], notes: dict[int, str], delimiter: str | None) -> _Split | None:
    """How well a separator splits the table.

    Returns None unless it splits most of the last rows, where no title is, into several cells with a number among them.
    """
    rows = {at: cells_of(line, delimiter) for at, line in lines.items()}
    points = {at: row for at, row in rows.items() if len(row) > 1 and any(map(NUMBER.fullmatch, row))}
    end = list(rows)[-max(2, len(rows) // 2) :]
    body = [points[at] for at in end if at in points]
    if not body or 2 * len(body) < len(end):
        return None
    width = len(body[-1])
    first = min(takewhile(lambda at: len(points.get(at, [])) == width, reversed(rows)), default=end[-1])
    even = first <= list(rows)[len(rows) // 2] and end[-1] in points
    above = [line for part in (lines, notes) for line in [part[at] for at in part if at < first][-1:]]
    # R's header has no cell for the row names. Only with tabs can such a short header be told from a title.
    widths = (width, max(width - 1, 2)) if delimiter == "\t" else (width,)
    headers = [row for line in above if len(row := cells_of(line, delimiter)) in widths]
    headed = even and any(not any(map(NUMBER.fullmatch, row)) for row in headers)

    numbers = [cell for row in body for cell in row if NUMBER.fullmatch(cell)]
    text = [cell for row in body for cell in row if cell and not NUMBER.fullmatch(cell)]
    joined = list(filter(_JOINED_NUMBERS.fullmatch, text))
    # Whole numbers side by side are a label such as "3 7", unless they are all the text, or halves of decimals.
    labels = headed or (joined != text and delimiter != ",")
    clean = not joined or (labels and not any(map(_DECIMAL_MARK.search, joined)))
    rarity = {None: 0, "\t": 2}.get(delimiter, 1)
    # Tabs that split unevenly are a fault to report, and no reason to split labels instead.
    return _Split(headed, even or delimiter == "\t", clean, rarity, any(map(_DECIMAL_MARK.search, numbers)))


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


def coded(cells: Sequence[str], kind: Kind) -> tuple[str, ...]:
    """The cell that each code from `values_of` stands for. Decimal commas in numbers become points."""
    different = [] if kind in (Kind.REAL, Kind.WHOLE) else list(dict.fromkeys(cells))
    has_commas = commas_are_decimal([list(filter(NUMBER.fullmatch, different))])
    return tuple(cell.translate(_PLAIN) if has_commas and NUMBER.fullmatch(cell) else cell for cell in different)


def commas_are_decimal(columns: Sequence[Sequence[str]]) -> bool:
    """Whether columns of numbers have no decimal point, and a comma that cannot mark thousands."""
    return not any("." in cell for cells in columns for cell in cells) and any(
        "," in cell[:-1] and not _THOUSANDS.fullmatch(cell) for cells in columns for cell in cells
    )


def fault_of(cells: Sequence[str], kind: Kind, line_numbers: Sequence[int], decimal_commas: bool) -> str:
    """Where and why a column is unfit to be a coordinate, or "" if it is fit."""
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

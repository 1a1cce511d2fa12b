"""Find the header, index and body of a table as pandas, R, spreadsheets and scripts write it."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msbtm.errors import InputError
from msbtm.model import text_cells
from msbtm.model.point_table import UNNAMED, Kind, Table, TableColumn, labels_rows
from msbtm.model.text_cells import MISSING, NUMBER, SAMPLE, cells_of, coded, kind_of
from msbtm.text import read_text

# pandas.read_csv(sep=None), csv.Sniffer and clevercsv are not used: they guess where a table is ambiguous.

MAX_TEXT_BYTES = 200 * 2**20

# A spreadsheet's error values begin with # too, but stand for a number.
_ERROR = re.compile(r"#((DIV/0|VALUE|REF|NUM|NULL)!|NAME\?|N/A)")
_NOTE = re.compile(rf"\s*(?!{_ERROR.pattern})#")
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t| ])"(?![\n,;\t|])(?:[^"]|"")*+"(?![^\n,;\t| ])')
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    number: int
    line: str
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    @property
    def has_number(self) -> bool:
        return any(map(NUMBER.fullmatch, self.cells))

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def read_text_table(path: Path, one_column: bool = False) -> Table:
    """Read a table from text. If the caller expects `one_column`, it may have decimal commas, or no rows."""
    rows, notes, blanks, delimiter = _read_rows(path, one_column)
    if one_column and len(rows) < 2 and not any(re.search(r"\d", row.line) for row in rows):
        return Table(str(path), np.zeros((0, 1)), [TableColumn()])
    first = _first_point(path, rows)
    above, body = rows[:first], rows[first:]
    _refuse_summary(path, body[-1])
    cells = _columns(path, body)
    gaps = [row for row in blanks if row.number > body[0].number]
    if len(cells) == 1 and (gap := next((row for row in gaps if row.line.strip() == '""'), None)):
        raise InputError(f"{path}, line {gap.number}: a value is missing. Fill it in, or remove the row.")
    kinds = [kind_of(column) for column in cells]
    values = np.column_stack([text_cells.values_of(*each) for each in zip(cells, kinds, strict=True)])

    index = _index_under_short_header(above[-1], body[0], cells, kinds, values) if above else 0
    header = [[""] * index + above[-1].cells] if index else _header(above, len(cells), delimiter)
    header = header or _header_in_note([note for note in notes if note.number < body[0].number], len(cells))
    if not header and above and len(cells) == 1:
        header = [[above[-1].line.strip(' \t"')]]  # A lone column's name may hold any separator.
    if above and (index or not header):
        _refuse_split_labels(path, above[-1], body[0], kinds, index, delimiter)
    names = [tuple(row[at] for row in header if not UNNAMED.fullmatch(row[at])) for at in range(len(cells))]
    while index < len(cells) - 1 and not names[index]:
        marked = any(names) and (kinds[index] is not Kind.REAL or (index == 0 and _quotes_its_label(body[0])))
        if not marked and kinds[index] is not Kind.EMPTY:
            break
        index += 1
    if delimiter == "," and not (above and above[-1].width == 2):
        _refuse_lone_decimal_commas(path, body)

    real = [cells[at] for at in range(index, len(cells)) if kinds[at] is Kind.REAL]
    decimal_commas, line_numbers = text_cells.commas_are_decimal(real), [row.number for row in body]
    columns = [
        TableColumn(called, kind, text_cells.fault_of(column, kind, line_numbers, decimal_commas), coded(column, kind))
        for called, kind, column in zip(names, kinds, cells, strict=True)
    ]
    counts = kinds[0] is Kind.WHOLE and cells[0][0] in ("0", "1") and bool((np.diff(values[:, 0]) == 1).all())
    numbered = counts and not index and len(cells) > 1 and len(body) > 2
    gap_line = next((row.number for row in gaps if row.number < body[-1].number), 0)
    return Table(str(path), values, columns, index, numbered, gap_line)


def _read_rows(path: Path, one_column: bool) -> tuple[list[Row], list[Row], list[Row], str | None]:
    """The rows that hold anything, the notes without their #, the rows of empty cells, and the delimiter."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the {MAX_TEXT_BYTES >> 20} MiB limit for text. Save it as .npy.")
    text = unicodedata.normalize("NFKC", read_text(path, legacy_ok=True)).replace("−", "-")
    # A quoted cell may hold line breaks, which must not end its row.
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\v"), text)
    lines, notes, blanks, number = {}, {}, {}, 1
    for line in text.split("\n"):
        if _NOTE.match(line):
            notes[number] = line.lstrip("# ")
        elif line.strip(' \t,;"'):
            lines[number] = line
        elif line.strip():
            blanks[number] = line
        number += 1 + line.count("\v")
    lone = one_column and _is_a_column_of_decimal_commas(list(lines.values()))
    delimiter, *rivals = [";"] if lone else text_cells.delimiters_of(lines, notes)
    if rivals:
        raise InputError(
            f"{path} could be split at {delimiter!r} or at {rivals[0] or ' '!r}. "
            "Put labels in double quotes, give it a header, and start any title with #."
        )
    rows, noted, empty = (
        [Row(number, line, cells_of(line, delimiter)) for number, line in part.items()]
        for part in (lines, notes, blanks)
    )
    return rows, noted, empty, delimiter


def _is_a_column_of_decimal_commas(lines: list[str]) -> bool:
    """Whether lines such as 0,25 are one number each, and not two whole numbers.

    A single name above them shows that they are, and so do leading zeros.
    """
    body = [match for line in lines if (match := re.fullmatch(r" *([+-]?\d+)(,\d+)?([eE][+-]?\d+)? *", line))]
    above = lines[: len(lines) - len(body)]
    if not any(each[2] for each in body) or any(re.search("[,;\t]", line) for line in above[-1:]):
        return False
    is_named = len(above) == 1 and len(re.sub(r"[(\[].*", "", above[0]).split()) == 1
    return is_named or all(each[1] == "0" for each in body) or any(re.match(r",0\d", each[2] or "") for each in body)


def _first_point(path: Path, rows: list[Row]) -> int:
    """The index of the first row that is a point, after any title and header."""
    # Labels may come before the numbers. The end of the table shows how many, since no title is there.
    end = rows[-min(SAMPLE, (len(rows) + 1) // 2) :]
    labels = min((at for row in end for at, cell in enumerate(row.cells) if NUMBER.fullmatch(cell)), default=0)
    if not any(any(row.cells[:labels]) for row in end):
        labels = 0
    width = min((row.width for row in end), default=0)
    starts = (_is_data(row.cells) or (len(row.cells) >= width and _is_data(row.cells[labels:])) for row in rows)
    first = next((at for at, start in enumerate(starts) if start), None)
    if first is None:
        raise InputError(f"{path} has no row of numbers. Give a point a row, with a column a coordinate.")
    # A row with a number in it is a mistyped point, not a title, if it has the table's width or follows a header.
    header = next(
        (at for at, row in enumerate(rows[:first]) if row.width >= max(width, 2) and not row.has_number), first
    )
    while first and rows[first - 1].has_number and (rows[first - 1].width == rows[first].width or first - 1 > header):
        first -= 1
    named = first > 0 and rows[first - 1].width == rows[first].width > 1
    return first + _numbers_the_columns(path, rows[first], rows[first + 1 :], named)


def _is_data(cells: list[str]) -> bool:
    """Whether the row starts the table. A mistyped first row must count, or it would pass as a title."""
    filled = [cell for cell in cells if cell]
    return bool(filled) and (
        bool(NUMBER.fullmatch(filled[0]) or _ERROR.fullmatch(filled[0]))
        or filled[0].lower() in MISSING
        or all(re.match(r"[+-]?[.,]?\d", cell) for cell in filled)
    )


def _numbers_the_columns(path: Path, row: Row, below: list[Row], named: bool) -> bool:
    """Whether a row of numbers is a header: pandas calls unnamed columns 0, 1, 2, ..."""
    places = [at for at, cell in enumerate(row.cells) if NUMBER.fullmatch(cell)]
    if not below or not places or not all(row.cells[at].isdecimal() for at in places):
        return False
    sample = below[:SAMPLE]
    in_order = [row.cells[at] for at in places] == [str(count) for count in range(len(places))]
    over_decimals = any(re.search("[.,]", each.cell(at)) for each in below for at in places)
    if UNNAMED.fullmatch(row.cells[0]) and not named and (in_order or over_decimals):
        labels = [each.cells[0] for each in sample]
        if all(labels) and kind_of(labels) is not Kind.REAL:
            return True
    if not in_order:
        return False
    if len(row.cells) < sample[0].width and not named:
        return True
    if text_cells.written_by_pandas([each.cell(at) for each in sample for at in places]):
        return True
    if over_decimals and not named:
        raise InputError(
            f"{path}, line {row.number}: this row could be a header that numbers the columns. "
            "Remove it or name the columns if so; if it is a point, write it with decimal points."
        )
    return False


def _columns(path: Path, body: list[Row]) -> list[Sequence[str]]:
    widest = max(body, key=lambda row: row.width)
    width = widest.width
    # Without its separators, a gap could be in any column.
    if short := next((row for row in body if len(row.cells) < width), None):
        raise InputError(
            f"{path}, line {short.number}: {short.width} values, but line {widest.number} has {width}. "
            "Give every row the same columns, put labels in double quotes, and start notes with #."
        )
    return [[row.cells[at] for row in body] for at in range(width)]


def _index_under_short_header(
    header: Row, first: Row, cells: list[Sequence[str]], kinds: list[Kind], values: np.ndarray
) -> int:
    """How many leading columns are row names, if the header has fewer cells than the rows.

    R's write.table gives row names no header cell. A title is short too, so the rows must look like row names.
    """
    count = len(cells) - len(header.cells)
    if count < 1 or not all(header.cells):
        return 0
    if count == 1 and _quotes_its_label(first):
        return 1
    if header.width == 1:
        return 0
    if count == 1 and kinds[0] is Kind.REAL:
        # R calls the copies of row 5 "5.1", "5.2", ...
        labels = set(cells[0])
        originals = {label.partition(".")[0] for label in labels}
        return int(len(labels) == len(values) > 2 and originals <= labels and all(map(str.isdecimal, originals)))
    return count if Kind.REAL not in kinds[:count] and labels_rows(values, count) else 0


def _quotes_its_label(row: Row) -> bool:
    """Whether a row quotes its first cell but not its numbers, as R does with a row name even if it is a number."""
    return row.line.startswith('"') and any(
        NUMBER.fullmatch(cell) and f'"{cell}"' not in row.line for cell in row.cells[1:]
    )


def _header(above: list[Row], width: int, delimiter: str | None) -> list[list[str]]:
    """The rows that name columns. There are several where units follow, or the names have levels."""
    header: list[list[str]] = []
    for row in reversed(above):
        # Titles are padded to the table's width too, so only the last row may leave names out at its end.
        fits = row.width == width or (not header and delimiter is not None and len(row.cells) >= width)
        if not fits:
            break
        header.insert(0, row.cells)
    return header


def _header_in_note(notes: list[Row], width: int) -> list[list[str]]:
    """The header in the last comment line, where numpy's savetxt writes it."""
    return [note.cells for note in notes[-1:] if note.width == width and not note.has_number]


def _refuse_split_labels(
    path: Path, header: Row, first: Row, kinds: list[Kind], index: int, delimiter: str | None
) -> None:
    """Refuse a table whose header is shorter than its rows because labels hold the separator and were split at it."""
    if delimiter == "\t" or header.has_number or not 1 < header.width < len(kinds):
        return
    # Only spaces cut a decimal out of a label, as in "dose 1.5".
    if delimiter and header.width <= kinds.count(Kind.REAL):
        return
    text = {Kind.WORDS, Kind.MIXED}
    # Row names explain the extra cells, unless two other columns could be the halves of a label.
    suspects = [pair for pair in pairwise(kinds[index:]) if not index or Kind.REAL not in pair]
    loose_labels = '"' not in first.line and any(text.intersection(pair) for pair in suspects)
    if loose_labels or (not index and header.line.count("\t") == first.line.count("\t") > 0):
        raise InputError(
            f"{path}, line {header.number} names {header.width} columns, but line {first.number} has {len(kinds)}. "
            "Put labels in double quotes, write numbers without spaces, and start a title with #."
        )


def _refuse_summary(path: Path, last: Row) -> None:
    if label := next(filter(_SUMMARY.fullmatch, last.cells), None):
        raise InputError(f"{path}, line {last.number}: '{label}' seems to sum up the table. Remove or relabel the row.")


def _refuse_lone_decimal_commas(path: Path, body: list[Row]) -> None:
    if all(re.fullmatch(r" *[+-]?\d+,\d+([eE][+-]?\d+)? *", row.line) for row in body):
        raise InputError(
            f"{path}, line {body[0].number}: '{body[0].line}' could be one number with a decimal comma, or two. "
            "Use decimal points, or name both columns in a header."
        )

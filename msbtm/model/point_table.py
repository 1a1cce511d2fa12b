"""A table of points from any source, and the choice of the columns that are its coordinates."""

import re
import unicodedata
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace
from enum import Enum, auto
from numbers import Integral
from typing import Any

import numpy as np

from msbtm.errors import InputError, suggest

# The names that pandas and readr give to a saved index when they read it back
UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+|_level_\d+)?|\.\.\.\d+")
_GAPS = {"", "NaN", "nan", "NA", "N/A", "#N/A", "NULL", "null"}  # Missing values. Case counts: "Na" may be a label.
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_INDEX_NAME = re.compile(r"index|id|level_\d+", re.IGNORECASE)


class Kind(Enum):
    """What the cells of a column hold."""

    REAL = auto()
    WHOLE = auto()  # Integers from 0 up, with no decimal mark
    WORDS = auto()
    EMPTY = auto()
    MIXED = auto()


@dataclass(frozen=True)
class TableColumn:
    """What is known of one column, apart from its values."""

    names: tuple[str, ...] = ()  # Its name in each row of the header that names it
    kind: Kind = Kind.REAL
    fault: str = ""  # Where and why it is unfit to be a coordinate, or "" if it is fit
    cells: tuple[str, ...] = ()  # Its distinct cells, if the table holds codes in place of numbers


@dataclass(frozen=True)
class Table:
    """The values of a file, DataFrame or array, with what is known of each column. A *place* is a column's number."""

    source: str
    values: np.ndarray  # (N, columns). A column with a fault holds a code for each of its different cells.
    columns: Sequence[TableColumn]
    index: int = 0  # How many leading columns are known to label the rows
    numbered: bool = False  # The first column counts the rows, though nothing marks it as an index.
    gap_line: int = 0  # The first line between two rows that had only separators, and was left out
    kept: np.ndarray | None = None  # The rows' numbers in the source, if some rows were left out

    @property
    def row_numbers(self) -> np.ndarray:
        """Each row's number in the source, counted from 1 and without the header."""
        return np.arange(1, len(self.values) + 1) if self.kept is None else self.kept

    def only(self, rows: np.ndarray) -> "Table":
        """The table of the rows that a mask marks. A column loses its fault if its bad cells are all in other rows."""
        table = replace(self, values=np.array(self.values[rows], float), kept=self.row_numbers[rows])
        columns = list(self.columns)
        for place in (at for at, column in enumerate(columns) if column.kind is Kind.MIXED):
            codes, values = table.distinct(place)
            if all(isinstance(value, float) for value in values):
                table.values[:, place], columns[place] = np.array(values)[codes], TableColumn(columns[place].names)
        return replace(table, columns=columns)

    def without(self, places: Set[int]) -> "Table":
        """The table without the columns at these places."""
        others = [at for at in range(len(self.columns)) if at not in places]
        index, numbered = sum(at < self.index for at in others), self.numbered and 0 in others
        columns = [self.columns[at] for at in others]
        return replace(self, values=self.values[:, others], columns=columns, index=index, numbered=numbered)

    def distinct(self, place: int) -> tuple[np.ndarray, list[Any]]:
        """A code for each row, and for each code its value: a number, a word, or None for an empty cell."""
        column, (values, codes) = self.columns[place], np.unique(self.values[:, place], return_inverse=True)
        if column.cells:
            return codes, [cell_value(column.cells[int(code)]) for code in values]
        if column.fault:
            self.take([place])
        number = int if column.kind is Kind.WHOLE else float
        return codes, [None if np.isnan(value) else number(value) for value in values]

    def has(self, name: str, place: int | None = None) -> bool:
        """Whether some column, or the one at `place`, has this name, apart from its case or a unit."""
        places = self._called(name, loosely=True)
        return bool(places) if place is None else place in places

    def take(self, places: list[int]) -> np.ndarray:
        """The numbers in the columns at these places. A faulty column, or a value that is not finite, is refused."""
        for place in places:
            if self.kept is not None and self.columns[place].fault.startswith("line") and self.columns[place].cells:
                self._refuse_first_kept_fault(place)
            if fault := self.columns[place].fault:
                raise InputError(f"{self.source}, {fault}")
        # A large .npy file stays mapped unless columns are left out or moved.
        points = self.values if places == list(range(len(self.columns))) else self.values[:, places]
        if not (finite := np.isfinite(points).all(axis=1)).all():
            raise InputError(
                f"{self.source}: point {self.row_numbers[finite.argmin()]} holds NaN or infinity. Remove it."
            )
        return points

    def _refuse_first_kept_fault(self, place: int) -> None:
        codes, values = self.distinct(place)
        row = np.argmax(np.array([not isinstance(value, float) for value in values])[codes])
        raise InputError(
            f"{self.source}: row {self.row_numbers[row]} has no plain number in the column {self.listed([place])}. "
            "Correct it, or remove the row."
        )

    def chosen(self, wanted: Any) -> list[int]:
        """The places of the columns that a user lists by name or number."""
        wanted = [wanted] if isinstance(wanted, str | Integral) else wanted
        entries = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, Set) else []
        if not entries or not all(isinstance(each, str | Integral) and not isinstance(each, bool) for each in entries):
            raise InputError(f"`columns` must be a list of names or numbers, not {wanted!r:.60}.")
        places = [self._place_of(str(entry).strip()) for entry in entries]
        if len(set(places)) < len(places):
            raise InputError(f"{self.source}: a column is chosen twice. Give each coordinate its own.")
        return places

    def coordinates(self, names: Sequence[str] | None, chosen: list[int] | None, remedy: str) -> list[int]:
        """The place of each coordinate's column. Without `names`, the table sets the dimension.

        `remedy` is the sentence that tells the caller's user how to choose columns.
        """
        places = chosen or self.unlabelled()
        expected = names or default_names(len(places))
        if chosen is None and (named := self._all_called(expected, loosely=len(places) == len(expected))):
            return named
        if len(places) != len(expected):
            raise InputError(
                f"{self.source}: the {'chosen ' if chosen else ''}columns are {self.listed(places)}, "
                f"but the coordinates are {_joined(expected)}. {remedy}"
            )
        if chosen is None:
            self._refuse_row_labels(places, names is not None, remedy)
        found = [self._called(name, loosely=True) for name in expected]
        # If only some names match, that shows a mistake unless the user chose the columns, or the expected names are
        # the default x0, x1, which a header of x1, x2 would partly match.
        telling = chosen is None and tuple(expected) != default_names(len(places))
        misplaced = any(others and place not in others for place, others in zip(places, found, strict=True))
        if misplaced and (telling or all(set(others) & set(places) for others in found)):
            raise InputError(
                f"{self.source}: the columns {self.listed(places)} would be read as {_joined(expected)}, "
                f"against their names. {remedy}"
            )
        return places

    def in_order(self, remedy: str) -> list[int]:
        """The places of the coordinates' columns, with no regard to names."""
        self._refuse_row_labels(places := self.unlabelled(), False, remedy)
        return places

    def unlabelled(self) -> list[int]:
        """The places of the columns that follow the index and any leading columns without numbers."""
        places = range(self.index, len(self.columns))
        first = next((at for at in places if self.columns[at].kind not in (Kind.WORDS, Kind.EMPTY)), self.index)
        return list(range(first, len(self.columns)))

    def _refuse_row_labels(self, places: list[int], dimension_known: bool, remedy: str) -> None:
        """Refuse to guess whether a column numbers the rows or is a coordinate."""
        doubtful = places[:1] if self.numbered else []
        if not doubtful and not dimension_known and len(places) > 1:
            doubtful = self._possible_row_labels(places)
        if doubtful:
            raise InputError(
                f"{self.source}: column {self.listed(doubtful[:1])} may number the rows, or be a coordinate. {remedy}"
            )

    def _possible_row_labels(self, places: list[int]) -> list[int]:
        columns = {at: self.columns[at] for at in places}
        if not columns[places[0]].names and columns[places[1]].names:
            return places[:1]
        end = next((at for at in places if columns[at].kind is not Kind.WHOLE), places[0])
        if end > places[0] and labels_rows(self.values[:, self.index :], end - self.index):
            return places[:1]
        # Elsewhere only the header casts doubt on whole numbers: it calls them an index, or leaves only them unnamed.
        unnamed = [at for at in places if not columns[at].names and columns[places[0]].kind is Kind.REAL]
        return [
            at
            for at, column in columns.items()
            if column.kind is Kind.WHOLE and (any(map(_INDEX_NAME.fullmatch, column.names)) or unnamed == [at])
        ]

    def _called(self, name: str, loosely: bool = False) -> list[int]:
        """The places of the columns with this name. If there are none, `loosely` allows another case or a unit."""
        for key in (_normal, _folded, _bare) if loosely else (_normal,):
            if places := [at for at, column in enumerate(self.columns) if key(name) in map(key, column.names)]:
                return places
        return []

    def _all_called(self, names: Sequence[str], loosely: bool) -> list[int] | None:
        found = [self._called(name, loosely) for name in names]
        if not all(found) or len({tuple(places) for places in found}) < len(names):
            return None
        return [self._only(name, places) for name, places in zip(names, found, strict=True)]

    def _only(self, name: str, places: list[int]) -> int:
        if len(places) > 1 and not self._called(name):
            raise InputError(f"{self.source}: '{name}' could be any of {self.listed(places)}. Spell it exactly.")
        if len(places) > 1:
            raise InputError(f"{self.source} has {len(places)} columns named '{name}'. Give each its own name.")
        return places[0]

    def _place_of(self, entry: str) -> int:
        is_number = re.fullmatch(r"-?\d+", entry)
        places = self._called(entry, loosely=not is_number)
        # A unit may be left out, but one that is asked for must be the column's.
        if _bare(entry) != _folded(entry):
            places = [at for at in places if _folded(entry) in map(_folded, self.columns[at].names)]
        if places:
            return self._only(entry, places)
        names = [name for column in self.columns for name in column.names]
        # Under a header of numbers, a number is a name and never a place.
        if not is_number or any(name.isdecimal() for name in names):
            advice = suggest(entry, names) if names else "It has no header, so choose by number, from 0."
            raise InputError(f"{self.source} has no column '{entry}'. {advice}")
        if not 0 <= int(entry) < (count := len(self.columns) - self.index):
            raise InputError(
                f"{self.source} has no column {entry}. Choose from 0 to {count - 1}"
                + (": the index does not count." if self.index else ".")
            )
        return self.index + int(entry)

    def listed(self, places: list[int]) -> str:
        """The names of the columns at these places, for a message."""
        return _joined(["/".join(self.columns[at].names) or str(at - self.index) for at in places])


def cell_value(cell: str) -> float | str | None:
    """A cell as a number, a word, or None if it is missing. True and false count as 1 and 0, as in a DataFrame."""
    if cell.strip() in _GAPS:
        return None
    if _PLAIN_NUMBER.fullmatch(folded := cell.strip().casefold()):
        return float(folded)
    return {"true": 1.0, "false": 0.0}.get(folded, cell.strip())


def default_names(dim: int) -> tuple[str, ...]:
    return ("x",) if dim == 1 else tuple(f"x{axis}" for axis in range(dim))


def labels_rows(values: np.ndarray, count: int) -> bool:
    """Whether the first `count` columns behave as an index: they mostly count up, or tell unequal rows apart."""
    if len(values) < 3:
        return False
    if (np.diff(values[:, count - 1]) == 1).mean() > 0.5:
        return True
    return len(np.unique(values[:, :count], axis=0)) == len(np.unique(values, axis=0))


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip()


def _folded(name: str) -> str:
    return _normal(name).casefold()


def _bare(name: str) -> str:
    """A name in lower case, without a unit in brackets or a separator at its end."""
    return re.sub(r"(?<=\S)\s*(\(.*\)|\[.*\]|[,;])$", "", _folded(name))


def _joined(names: Sequence[str]) -> str:
    return ", ".join(name[:30] for name in names[:12]) + (f", ... ({len(names)} in all)" if len(names) > 12 else "")

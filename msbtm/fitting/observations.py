"""`msbtm.Observations`: one long table of data, with a row for each trial or individual."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from msbtm.errors import InputError
from msbtm.model.point_sources import table_of
from msbtm.model.point_table import Table, cell_value

MOST_CONDITIONS = 200


class Part(NamedTuple):
    """The rows of one condition."""

    parameters: dict[str, Any]
    table: Table
    read: set[int]  # The indices of the columns already used, as for the time, which therefore hold no coordinate
    times: np.ndarray
    exits: np.ndarray | None  # Each row's exit by name, or "" if it is undecided. None for snapshots.


class Observations:
    """Data for `msbtm.fit`, as one table with a row for each trial, or for each individual of a snapshot.

    Args:
        table: a file's path, a DataFrame or an array. Columns are chosen by name, or by number from 0.
        time: the column of the times.
        exit: the column that tells by which exit each trial left. A trial with an empty cell there was still
            undecided at its time. Without `exit` the rows are snapshots, and other columns hold the coordinates.
        labels: the exit's name for each value of that column, or None for undecided. By default the values are names.
        conditions: the columns that go to the model function as keyword arguments. As a mapping, `{argument: column}`.
        where: keep only the rows with these values, as in `{"subject": 1}` or `{"session": [2, 3]}`.
    """

    def __init__(
        self,
        table: Any,
        *,
        time: str | int = "time",
        exit: str | int | None = None,
        labels: Mapping[Any, str | None] | None = None,
        conditions: Sequence[str] | Mapping[str, str | int] = (),
        where: Mapping[str | int, Any] | None = None,
    ) -> None:
        if not isinstance(conditions, Mapping):
            listed = [conditions] if isinstance(conditions, str) or not np.iterable(conditions) else conditions
            conditions = {str(name): name for name in listed}
        if not isinstance(where, Mapping | None) or not isinstance(labels, Mapping | None) or (labels and exit is None):
            raise InputError('`where` must be like {"subject": 1}, and `labels` like {1: "upper"}, with an `exit`.')
        self._table = table_of(table, "The observations")
        filters = [self._table.chosen(column)[0] for column in where or {}]
        for place, wanted in zip(filters, (where or {}).values(), strict=True):
            self._keep(place, wanted)
        at_time, *places = self._table.chosen([time, *conditions.values(), *([] if exit is None else [exit])])
        self._read = {at_time, *places, *filters}
        try:
            if exit is not None and self._table.gap_line and len(self._table.columns) == 2:
                raise InputError(
                    f"{self._table.source}, line {self._table.gap_line}: both cells are empty. Remove the row."
                )
            self._times = self._table.take([at_time])[:, 0].astype(float)
        except InputError as error:
            advice = " But keep a trial that timed out, and give it the deadline as its time." * (exit is not None)
            raise InputError(f"{error}{advice}") from None
        self._exits = None if exit is None else self._named_exits(places.pop(), labels)
        self._conditions = {name: self._complete(place) for name, place in zip(conditions, places, strict=True)}

    def _parts(self) -> list[Part]:
        """Split the table into its conditions."""
        codes = np.column_stack([0 * self._times, *(codes for codes, _ in self._conditions.values())])
        _, firsts, numbers = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        if len(firsts) > MOST_CONDITIONS:
            raise InputError(
                f"{self._table.source}: there are {len(firsts):,} conditions, and the limit is {MOST_CONDITIONS}. "
                "Each needs runs of its own, so round their values."
            )
        return [
            Part(
                {name: values[codes[first]] for name, (codes, values) in self._conditions.items()},
                self._table.only(own := numbers.ravel() == number),
                self._read,
                self._times[own],
                None if self._exits is None else self._exits[own],
            )
            for number, first in enumerate(firsts)
        ]

    def _keep(self, place: int, wanted: Any) -> None:
        """Keep only the rows whose value in that column is among those wanted."""
        (codes, values), table = self._table.distinct(place), self._table
        wanted = list(map(_value, wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]))
        if missing := [each for each in wanted or [[]] if each not in values]:
            raise InputError(
                f"{table.source}: no row is left with {missing[0]!r:.40} in the column {table.listed([place])}. "
                f"Choose `where` from {values!r:.80}."
            )
        self._table = table.only(np.array([each in wanted for each in values])[codes])

    def _named_exits(self, place: int, labels: Mapping[Any, str | None] | None) -> np.ndarray:
        """Translate the column of exits into their names, with "" for an undecided trial."""
        (codes, values), table = self._table.distinct(place), self._table
        names: dict[Any, Any] = {each: each for each in values if isinstance(each, str) and not labels}
        names = {None: ""} | names | {_value(key): "" if name is None else name for key, name in (labels or {}).items()}
        for code, value in enumerate(values):
            if not isinstance(names.get(value), str):
                raise InputError(
                    f"{table.source}: row {table.row_numbers[np.argmax(codes == code)]} has {value!r:.40} in the "
                    f"column {table.listed([place])}. Give its exit's name in `labels`, or None if it is undecided."
                )
        return np.array([names[value] for value in values])[codes]

    def _complete(self, place: int) -> tuple[np.ndarray, list[Any]]:
        """Give a condition's column as `Table.distinct` does. It must have no empty cell, and values of one type."""
        (codes, values), table = self._table.distinct(place), self._table
        if len({type(value) for value in values}) > 1 or None in values:
            table.take([place])  # This raises an error that names the odd row.
        return codes, values


def _value(given: Any) -> Any:
    """Convert a value that the user typed to the form that it has in `Table.distinct`."""
    if isinstance(given, Real | np.bool_):
        return None if np.isnan(float(given)) else float(given)
    return None if given is None else cell_value(str(given))

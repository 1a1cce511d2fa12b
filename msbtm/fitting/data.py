"""Read and check the data of a fit: snapshots of a population, or exit times, under one condition or several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from msbtm.errors import InputError, suggest
from msbtm.fitting.columns import observed_columns
from msbtm.fitting.exit_times import UNDECIDED, ExitTimes
from msbtm.fitting.features import Rows
from msbtm.fitting.observations import Observations, Part
from msbtm.fitting.snapshots import ObservedSnapshot
from msbtm.model.arrays import wrap
from msbtm.model.equation import Equation
from msbtm.model.point_sources import column_of, table_of
from msbtm.model.point_table import Table

FEWEST_ROWS, MOST_ROWS, MOST_SNAPSHOTS = 30, 10**7, 200
_FORM = "Give msbtm.Observations, or {time: table} for snapshots, or {exit's name: times} for exit times."

Observation = ObservedSnapshot | ExitTimes


class Condition(NamedTuple):
    """An experimental condition, with all the data that were taken under it."""

    parameters: dict[str, Any]  # The model's parameters that the condition fixes
    observations: list[Observation]

    @property
    def times(self) -> list[float]:
        """The times at which the search compares the model with the data."""
        return sorted({t for each in self.observations for t in each.times})

    @property
    def fine_times(self) -> list[float]:
        """A finer set of times, enough to draw the data over the model and to judge the first and last trials."""
        return sorted({t for each in self.observations for t in each.fine_times})

    @property
    def snapshot_times(self) -> list[float]:
        return [each.times[0] for each in self.observations if isinstance(each, ObservedSnapshot)]


def conditions_in(data: Any) -> list[tuple[dict[str, Any], Any]]:
    """Split the user's `data` into conditions: pairs of fixed parameters and data for `Reader.observations`."""
    pairs = [({}, data)] if isinstance(data, Mapping | Observations) else data
    if not isinstance(pairs, list | tuple) or not pairs:
        raise InputError(f"`data` cannot be {data!r:.40}. {_FORM}")
    found: list[tuple[dict[str, Any], Any]] = []
    for pair in pairs:
        fixed, own = pair if isinstance(pair, list | tuple) and len(pair) == 2 else (None, None)
        if not (isinstance(fixed, Mapping) and isinstance(own, Mapping | Observations)):
            raise InputError("For several conditions, `data` must be a list of pairs (fixed parameters, data).")
        if isinstance(own, Observations):
            found += [({**fixed, **part.parameters}, part) for part in own._parts()]
        else:
            found.append((dict(fixed), own))
    return found


@dataclass
class Reader:
    """A reader turns each condition's tables into observations, and collects the warnings about their columns."""

    span: tuple[float, float]  # The run's start, and its end if the user has set one
    observed: Any
    doubts: dict[str, None] = field(default_factory=dict)  # The keys are the warnings, so each is kept once.

    def observations(self, data: Mapping[Any, Any] | Part, equation: Equation) -> list[Observation]:
        if isinstance(data, Part):
            under = "".join(f", {name} = {value}" for name, value in data.parameters.items())
            if data.exits is not None:
                return [self._trials([data.table], data.times, data.exits, equation, data.table.source + under)]
            # Numbers in `observed` count the whole table's columns.
            times = _few(np.unique(data.times).tolist(), " If the rows are trials, give their `exit`.")
            table = data.table if isinstance(self.observed, Mapping) else data.table.without(data.read)
            return [self._snapshot(t, table.only(data.times == t), equation, f"{under}, t = {t:g}") for t in times]
        if not data or not all(isinstance(key, str | Real) and not isinstance(key, bool) for key in data):
            raise InputError(f"The data are empty, or have a key that is neither a time nor a name. {_FORM}")
        by_exit, found = {name: own for name, own in data.items() if isinstance(name, str)}, list[Observation]()
        read = column_of if equation.dim == 1 else table_of
        for t in _few(sorted(data.keys() - by_exit.keys())):
            table = data[t] if isinstance(data[t], Table) else read(data[t], f"The data at t = {t:g}")
            found.append(self._snapshot(float(t), table, equation))
        return found + ([self._trials_by_exit(by_exit, equation)] if by_exit else [])

    def _snapshot(self, t: float, table: Table, equation: Equation, under: str = "") -> ObservedSnapshot:
        if not self.span[0] <= t <= self.span[1] or np.isinf(t):
            raise InputError(f"The snapshot at t = {t:g} is outside the run, {self._between()}")
        _require_rows(table.source + under, len(table.values))
        names, places, doubt = observed_columns(table, equation.names, self.observed, is_long=bool(under))
        self.doubts |= {doubt: None} if doubt else {}
        x, axes = np.array(table.take(places), float), [equation.names.index(name) for name in names]
        if (outside := (x < equation.bounds.low[axes]) | (x > equation.bounds.high[axes])).any():
            row, column = np.argwhere(outside)[0]
            raise InputError(
                f"{table.source}: row {table.row_numbers[row]} has {names[column]} = {x[row, column]:g}, which is "
                "outside the bounds. Remove it, or widen them."
            )
        if (flat := np.ptp(x, axis=0) == 0).any():
            raise InputError(
                f"{table.source}{under}: every row has the same {names[flat.argmax()]}. Leave that column out."
            )
        rows = Rows(wrap(x, equation.periods[axes]), [(table.source, table.row_numbers)])
        return ObservedSnapshot(t, rows, axes, names, equation.periods[axes])

    def _trials_by_exit(self, by_exit: Mapping[str, Any], equation: Equation) -> ExitTimes:
        _require_exits(list(by_exit), equation)
        if missing := [name for name in equation.exit_names if name not in by_exit]:
            raise InputError(f"The data lack the exit '{missing[0]}'. Give its times, or [] if no trial took it.")
        tables, times = [column_of(own, f"The times of '{name}'") for name, own in by_exit.items()], []
        for table in tables:
            remedy = "Give one column, or name it `time`."
            times.append(
                table.take(table.chosen("time") if table.has("time") else table.coordinates(["time"], None, remedy))
            )
        exits = np.repeat(list(by_exit), list(map(len, times)))
        return self._trials(tables, np.vstack(times)[:, 0].astype(float), exits, equation, "The exit times")

    def _trials(self, tables: list[Table], times: Any, exits: Any, equation: Equation, what: str) -> ExitTimes:
        """Check the trials and bin them. `exits` has the name of each one's exit, or "" if it is undecided."""
        names, codes = np.unique(exits, return_inverse=True)
        _require_exits([name for name in names.tolist() if name], equation)
        if equation.resets or equation.growth or not equation.exits:
            raise InputError(
                "Without `exits`, or with a `reset` or `growth`, exit times are not one for each trial. Fit snapshots."
            )
        numbers = np.array([equation.exit_names.index(name) if name else UNDECIDED for name in names], int)[codes]
        rows = Rows(np.column_stack([times, numbers]), [(table.source, table.row_numbers) for table in tables])
        if (outside := (times <= self.span[0]) | (times > self.span[1])).any():
            source, own = rows.named(outside)[0]
            raise InputError(
                f"{source}: row {own[0]} has the time {times[outside][0]:g}, which is outside the run, "
                + self._between()
            )
        _require_rows(what, len(times))
        return ExitTimes(rows, equation.exit_names, self.span[0])

    def _between(self) -> str:
        until = f" to {self.span[1]:g}" if np.isfinite(self.span[1]) else " on"
        return f"from t = {self.span[0]:g}{until}. Remove it, or change time.start or time.end."


def allow_outliers(observations: Sequence[Observation], share: Any) -> None:
    """Let the model take that share of the rows as outliers.

    Outliers are uniform over the range of all the data together, which is the same in every condition and at every
    time.
    """
    if not isinstance(share, Real) or not 0 <= float(share) < 0.5:
        raise InputError(f"`outliers` must be a share from 0 up to 0.5, such as 0.02, not {share!r:.40}.")
    if not share:
        return
    ranges: dict[str | None, list[float]] = {}  # By coordinate. The exit times are under None.
    for each in observations:
        names: Any = each.names if isinstance(each, ObservedSnapshot) else [None]
        for name, column in zip(names, each.rows.values.T, strict=False):
            ranges.setdefault(name, []).extend([column.min(), column.max()])
    for each in observations:
        if isinstance(each, ObservedSnapshot):
            low, high = (np.array([end(ranges[name]) for name in each.names]) for end in (min, max))
            each.allow_outliers(float(share), low, high)
        else:
            each.allow_outliers(float(share), max(ranges[None]))


def _few(times: list[Any], advice: str = "") -> list[Any]:
    if len(times) > MOST_SNAPSHOTS:
        raise InputError(
            f"There are {len(times)} snapshots, and the limit is {MOST_SNAPSHOTS}. Leave some out.{advice}"
        )
    return times


def _require_exits(names: list[str], equation: Equation) -> None:
    for name in names:
        if name not in equation.exit_names:
            advice = (
                suggest(name, equation.exit_names) if equation.exits else "A snapshot's time must be given as a number."
            )
            raise InputError(f"The data name {name!r:.40}, but the Problem has no such exit. {advice}")


def _require_rows(what: str, count: int) -> None:
    if not FEWEST_ROWS <= count <= MOST_ROWS:
        raise InputError(f"{what}: there are {count:,} rows, and a fit needs from {FEWEST_ROWS} to {MOST_ROWS:,}.")

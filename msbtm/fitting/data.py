"""Read and check the data of a fit: snapshots of a population, or exit times, under one condition or several."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from msbtm.errors import InputError, suggest
from msbtm.fitting.observations import ExitTimes, Observation, Snapshot
from msbtm.model.arrays import wrap
from msbtm.model.equation import Equation
from msbtm.model.point_sources import table_of
from msbtm.model.point_table import Table

FEWEST_ROWS, MOST_ROWS, MOST_SNAPSHOTS = 30, 10**7, 200
_FORM = "Give {time: table} for snapshots, or {exit's name: times} for exit times."


class Condition(NamedTuple):
    parameters: dict[str, Any]  # Those that it fixes
    observations: list[Observation]


def conditions_in(data: Any) -> list[tuple[dict[str, Any], Mapping[Any, Any]]]:
    pairs = [({}, data)] if isinstance(data, Mapping) else data
    if not isinstance(pairs, list | tuple) or not pairs:
        raise InputError(f"`data` cannot be {data!r:.40}. {_FORM}")
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and len(pair) == 2 and all(isinstance(part, Mapping) for part in pair)):
            raise InputError("For several conditions, `data` must be a list of pairs (fixed parameters, data).")
    return [(dict(fixed), tables) for fixed, tables in pairs]


def observations_of(
    tables: Mapping[Any, Any], equation: Equation, span: tuple[float, float], observed: Sequence[str] | None
) -> list[Observation]:
    """`span` has the run's start, and its end if the user has set one."""
    if not tables or not all(isinstance(key, str | Real) and not isinstance(key, bool) for key in tables):
        raise InputError(f"The data are empty, or have a key that is neither a time nor a name. {_FORM}")
    by_exit = {name: table for name, table in tables.items() if isinstance(name, str)}
    if len(times := sorted(tables.keys() - by_exit.keys())) > MOST_SNAPSHOTS:
        raise InputError(f"There are {len(times)} snapshots, and the limit is {MOST_SNAPSHOTS}. Leave some out.")
    found: list[Observation] = [_snapshot(float(t), tables[t], equation, span, observed) for t in times]
    return found + ([_exit_times(by_exit, equation, span)] if by_exit else [])


def _snapshot(t: float, points: Any, equation: Equation, span: tuple[float, float], observed: Any) -> Snapshot:
    if not span[0] <= t <= span[1] or np.isinf(t):
        raise InputError(f"The snapshot at t = {t:g} is outside the run, {_between(span)}")
    table = points if isinstance(points, Table) else table_of(points, f"The data at t = {t:g}")
    names = _observed(table, equation.names, observed)
    x = table.take(table.coordinates(names, None, "Give the columns the coordinates' names, or list those `observed`."))
    _require_rows(table.source, len(x))
    x, axes = np.array(x, float), [equation.names.index(name) for name in names]
    if (outside := (x < equation.bounds.low[axes]) | (x > equation.bounds.high[axes])).any():
        row, column = np.argwhere(outside)[0]
        raise InputError(
            f"{table.source}: row {row + 1} has {names[column]} = {x[row, column]:g}, which is outside the bounds. "
            "Remove it, or widen them."
        )
    if (flat := np.ptp(x, axis=0) == 0).any():
        raise InputError(f"{table.source}: every row has the same {names[flat.argmax()]}. Leave that column out.")
    return Snapshot(t, wrap(x, equation.periods[axes]), axes, names, equation.periods[axes])


def _observed(table: Table, names: tuple[str, ...], observed: Any) -> list[str]:
    """By default, the coordinates that have a column of their name, or all if none has."""
    if observed is None:
        headed = {label.strip().casefold() for column in table.columns for label in column.names}
        some = [name for name in names if name.casefold() in headed]
        return some if some and len(table.unlabelled()) < len(names) else list(names)
    wanted = [observed] if isinstance(observed, str) else list(observed)
    for name in wanted:
        if name not in names:
            raise InputError(f"`observed` has {name!r:.40}, which is no coordinate. {suggest(str(name), names)}")
    if not wanted or len(set(wanted)) < len(wanted):
        raise InputError("`observed` must list different coordinates, and at least one.")
    return wanted


def _exit_times(by_exit: Mapping[str, Any], equation: Equation, span: tuple[float, float]) -> ExitTimes:
    for name in by_exit:
        if name not in equation.exit_names:
            advice = (
                suggest(name, equation.exit_names) if equation.exits else "A snapshot's key is its time, as a number."
            )
            raise InputError(f"The data name '{name}', but the Problem has no such exit. {advice}")
    if missing := [name for name in equation.exit_names if name not in by_exit]:
        raise InputError(f"The data lack the exit '{missing[0]}'. Give its times, or [] if no trial took it.")
    if equation.resets or equation.growth:
        raise InputError("With a `reset` or `growth`, exit times are not one for each trial. Fit snapshots instead.")
    each = [_times(name, by_exit[name], span) for name in equation.exit_names]
    _require_rows("The exit times", sum(map(len, each)))
    return ExitTimes(each, equation.exit_names, span[0])


def _times(name: str, given: Any, span: tuple[float, float]) -> np.ndarray:
    if isinstance(given, list | tuple | np.ndarray) and not len(given):
        return np.zeros(0)
    table = table_of(given, f"The times of '{name}'")
    times = np.array(table.take(table.coordinates(["time"], None, "Give one column, or name it `time`.")), float)[:, 0]
    if (outside := (times <= span[0]) | (times > span[1])).any():
        raise InputError(
            f"{table.source}: row {outside.argmax() + 1} has the time {times[outside.argmax()]:g}, which is outside "
            f"the run, {_between(span)}"
        )
    return times


def _between(span: tuple[float, float]) -> str:
    until = f" to {span[1]:g}" if np.isfinite(span[1]) else " on"
    return f"from t = {span[0]:g}{until}. Remove it, or change time.start or time.end."


def _require_rows(what: str, count: int) -> None:
    if not FEWEST_ROWS <= count <= MOST_ROWS:
        raise InputError(f"{what}: there are {count:,} rows, and a fit needs from {FEWEST_ROWS} to {MOST_ROWS:,}.")

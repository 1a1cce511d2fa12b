"""Find which columns of a table hold the coordinates that a fit observes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from msbtm.errors import InputError, suggest
from msbtm.model.point_table import Kind, Table, default_names

_REMEDY = 'Give the columns the coordinates\' names, or choose them, as in observed={"x": "its column"}.'
_LABEL = re.compile(r"index|id|trial|subject|.*[_ .]id", re.IGNORECASE)
_ERROR_BAR = re.compile(r"(.*[_ .])?(err|error|sd|std|se|sem|unc|uncertainty)([_ .].*)?", re.IGNORECASE)


def observed_columns(
    table: Table, names: tuple[str, ...], observed: Any, is_long: bool
) -> tuple[list[str], list[int], str]:
    """Return the observed coordinates' names, the indices of their columns, and a warning if that was a guess.

    A table that `is_long`, with the rows of all times together, often has spare columns. So there any header that
    differs from its coordinate's name gets the warning.
    """
    wanted = _wanted(names, observed)
    if isinstance(observed, Mapping):
        return wanted, table.chosen(list(observed.values())), ""
    free, headed = table.unlabelled(), [name for name in wanted if table.has(name)]
    extras = [at for at in free if _is_extra(table, at) and not any(table.has(name, at) for name in names)]
    # The default names count from x0, but a header may count from x1. So a partial match with them is no evidence.
    telling = names != default_names(len(names)) or len(names) == 1
    if observed is None and headed and (len(free) < len(names) or (telling and (extras or len(free) > len(names)))):
        wanted = headed
    if headed == wanted:
        return wanted, table.chosen(wanted), ""
    places = table.coordinates(wanted, None, _REMEDY)
    if suspects := [at for at in places if at in extras and len(table.columns) > 1]:
        raise InputError(
            f"{table.source}: the column {table.listed(suspects[:1])} seems to be no coordinate. {_REMEDY}"
        )
    in_doubt = (telling or is_long) and len(places) > 1 and any(table.columns[at].names for at in places)
    doubt = f"The columns {table.listed(places)} were read as {', '.join(wanted)}. {_REMEDY}"
    return wanted, places, doubt * in_doubt


def _wanted(names: tuple[str, ...], observed: Any) -> list[str]:
    """Check the user's `observed`, and list the coordinates that it names. By default that is all of them."""
    observed = names if observed is None else observed
    wanted = list(observed) if np.iterable(observed) and not isinstance(observed, str) else [observed]
    for name in wanted:
        if name not in names:
            raise InputError(f"`observed` has {name!r:.40}, which is no coordinate. {suggest(str(name), names)}")
    if not wanted or len(set(wanted)) < len(wanted):
        raise InputError("`observed` must list different coordinates, and at least one.")
    return wanted


def _is_extra(table: Table, place: int) -> bool:
    """Tell whether a column's header says that it labels the rows, or holds another column's error bar."""
    column = table.columns[place]
    labels = column.kind is not Kind.REAL or not (table.values[:, place] % 1).any()
    return any((labels and _LABEL.fullmatch(name)) or _ERROR_BAR.fullmatch(name) for name in column.names)

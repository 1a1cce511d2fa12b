"""Recognise an equation that has no file, by its numbers and by its values at fixed points and times."""

import zlib
from typing import Any

import jax
import numpy as np

from msbtm import __version__
from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation
from msbtm.model.evaluation import Evaluation, with_summed_slopes
from msbtm.model.sampling import Draws
from msbtm.model.starts import Particles

_POINTS = 64
_MOST_COLUMNS = 16


def fingerprint_of(equation: Equation, span: list[float]) -> dict[str, Any]:
    """As JSON. `span` is the first and the last time to try."""
    start = equation.draw(Draws(_POINTS, sobol=False))
    reach = np.geomspace(0.03, 10, _POINTS)[:, None] * np.where(start.std(axis=0) > 1e-30, start.std(axis=0), 1)
    x = equation.bounds.inside(start + reach * np.random.default_rng(0).normal(size=start.shape), np.float32)
    terms, times, pairs = Evaluation(equation, span[0], x), np.linspace(span[0], span[1], _POINTS), (x, x[::-1])
    values = {
        name: terms.values(term, times, *pairs[:count])
        for name, term, count in [
            ("drift", equation.drift, 1),
            ("diffusion", equation.diffusion, 1),
            ("kernel", equation.kernel, 2),
            ("collisions", equation.collisions, 2),
            ("statistics", equation.statistics, 1),
            *((f"observable {name}", term, 1) for name, term in equation.observables.items()),
        ]
        if term
    }
    values["start"] = start
    if equation.log_density:
        values["start's density"] = np.asarray(with_summed_slopes(equation.log_density, start)[0], float)
    exact: dict[str, Any] = {
        "names": list(equation.names),
        "period": equation.periods.tolist(),
        "bounds": equation.bounds.as_lists(),
        "coordinates with noise": equation.diffusing.tolist(),
    }
    if isinstance(given := uncut(equation.start), Particles):
        exact["particles"] = zlib.crc32(np.ascontiguousarray(given.points, float).data)
    return {
        "span": span,
        "exact": exact,
        "values": {name: _condensed(each).tolist() for name, each in values.items()},
        "versions": [__version__, jax.__version__],
        "numbers": _finite(equation.numbers).tolist(),
    }


def differences(kept: dict[str, Any], equation: Equation) -> list[str]:
    """The parts that are not the same, up to another machine's rounding."""
    new, parts = fingerprint_of(equation, kept["span"]), []
    for name in {**kept["exact"], **new["exact"]}:
        parts += [name] * (kept["exact"].get(name) != new["exact"].get(name))
    for name in {**kept["values"], **new["values"]}:
        old, now = (np.array(each["values"].get(name, [])) for each in (kept, new))
        parts += [name] * (old.shape != now.shape or not np.allclose(old, now, 1e-3, 1e-4 * np.median(np.abs(old))))
    # A number may matter only at places or times that were not tried. Other versions may list them otherwise.
    comparable = not parts and kept["versions"] == new["versions"] and len(kept["numbers"]) == len(new["numbers"])
    return (
        ["a number"]
        if comparable and not np.allclose(sorted(kept["numbers"]), sorted(new["numbers"]), 1e-6, 0)
        else parts
    )


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _condensed(values: np.ndarray) -> np.ndarray:
    table = _finite(values).reshape(_POINTS, -1)
    if table.shape[1] <= _MOST_COLUMNS:
        return table
    return table @ np.random.default_rng(0).normal(size=(table.shape[1], _MOST_COLUMNS))

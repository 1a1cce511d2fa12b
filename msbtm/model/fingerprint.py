"""Recognise an equation again, by its numbers, its operations, and its values at fixed points and times."""

import hashlib
from typing import Any

import jax
import numpy as np

from msbtm import __version__
from msbtm.compilation.functions import Compiled
from msbtm.model import probes
from msbtm.model.arrays import checksum, finite_or_zero
from msbtm.model.cut_start import uncut
from msbtm.model.equation import PAIR_TERMS, Equation
from msbtm.model.evaluation import Evaluation, with_summed_slopes
from msbtm.model.formula_start import Normalised
from msbtm.model.sampling import Draws
from msbtm.model.starts import Mixture, Particles, Start

_POINTS = 64
_MOST_COLUMNS = 16
_RESET = "reset's law"


def fingerprint_of(
    equation: Equation, span: list[float], points: Any = None, with_start: bool = True
) -> dict[str, Any]:
    """A description of the equation for JSON, which `differences` later compares with another equation.

    `span` is the first and the last time to try. `points` are those of an earlier fingerprint, if there is one.
    """
    x = _points(equation) if points is None else np.array(points)
    terms, times = Evaluation(equation, span[0], x), np.linspace(span[0], span[1], _POINTS)
    # The points are repeated up to the probes' count, so that the probes' programs serve here too.
    times, *pairs = (np.resize(each, (probes.POINTS, *each.shape[1:])) for each in (times, x, x[::-1]))
    fields = "drift", "diffusion", "kernel", "collisions", "statistics", "exits", "reset", "growth", "switching"
    named = {name: getattr(equation, name) for name in fields}
    named |= {f"observable {name}": term for name, term in equation.observables.items()}
    named |= {f"kernel {target} {source}": term for target, source, term in equation.kernels}
    values = {
        name: terms.values(term, times, *pairs[: 1 + name.startswith(PAIR_TERMS)])[:_POINTS]
        for name, term in named.items()
        if term
    }
    exact: dict[str, Any] = {
        "names": list(equation.names),
        "period": equation.periods.tolist(),
        "bounds": equation.bounds.as_lists(),
        "coordinates with noise": equation.diffusing.tolist(),
        "extra terms": [repr(term) for term in equation.extra_terms] or None,
        "the exits' names": list(equation.exit_names) or None,
        "breaks": len(equation.breaks) or None,
        "sphere": list(equation.sphere.axes) or None,
        "species": list(equation.species) or None,
    }
    start = uncut(equation.start)
    if with_start:
        values |= _start_values(equation, x)
        if isinstance(start, Particles):
            exact["particles"] = checksum(start.points)
    moments = {"start's moments": _moments(start) if with_start else []}
    if equation.returning:  # A resumed run still draws from the reset's law, so it is always compared.
        law = uncut(equation.returning.start)
        values[_RESET], moments[f"{_RESET}'s moments"] = _start_values(equation.returning, x)["start"], _moments(law)
        if isinstance(law, Particles):
            exact["reset's particles"] = checksum(law.points)
    return {
        "span": span,
        "points": x.tolist(),
        **moments,
        "exact": exact,
        "other species": [fingerprint_of(own, span, None, with_start) for own in equation.members[1:]],
        "values": {name: _condensed(each).tolist() for name, each in values.items()},
        "versions": [__version__, jax.__version__],
        "operations": hashlib.sha256(" ".join(equation.operations).encode()).hexdigest(),
    }


def numbers_of(equation: Equation) -> np.ndarray:
    """The breaks and every number that the terms hold, in one vector to keep beside the fingerprint."""
    return np.concatenate(_arrays(equation))


def differences(kept: dict[str, Any], numbers: np.ndarray | None, equation: Equation, tolerance: float) -> list[str]:
    """The names of the parts in which an equation differs from the `kept` fingerprint, beyond rounding.

    `numbers` are those that were kept with the fingerprint, if any. `tolerance` is the relative change allowed in them.
    """
    new, parts = fingerprint_of(equation, kept["span"], kept.get("points"), "start" in kept["values"]), []
    for name in {**kept["exact"], **new["exact"]}:
        parts += [name] * (kept["exact"].get(name) != new["exact"].get(name))
    for name in {**kept["values"], **new["values"]}:
        old, now = (np.array(each["values"].get(name, [])) for each in (kept, new))
        if old.shape != now.shape:
            parts.append(name)
        elif name in ("start", _RESET):  # A shift counts against the cloud's spread, however far from 0 that lies.
            parts += [name] * (not np.allclose(old, now, 2e-6, 1e-4 * old.std(axis=0)))
        else:
            parts += [name] * (not np.allclose(old, now, 1e-3, 1e-4 * np.median(np.abs(old))))
    for name in ("start", _RESET):  # A rare component shows only in the moments.
        if name not in parts and (moments := kept.get(key := f"{name}'s moments")):
            parts += [name] * (np.shape(moments) != np.shape(new[key]) or not np.allclose(moments, new[key], 1e-6, 0))
    others = zip(kept.get("other species", ()), equation.members[1:], equation.species[1:], strict=False)
    for own, member, name in others if not parts else ():
        parts += [f"{part} of '{name}'" for part in differences(own, numbers_of(member), member, tolerance)]
    if parts:
        return parts
    # The values agree. But a changed number or operation may matter at places or times that were not tried.
    if numbers is None:  # Format version 2 kept only the numbers that are arguments of the compiled step.
        old, now = np.sort(kept.get("numbers", [])), np.sort(finite_or_zero(equation.numbers))
        return ["a number"] * (len(old) == len(now) and not np.allclose(old, now, tolerance, 0))
    arrays = _arrays(equation)
    # A small entry of an array may be all rounding error, so it is judged against the array's largest.
    slack = np.concatenate([np.full(len(each), np.abs(each).max(initial=0) * (len(each) > 1)) for each in arrays])
    now, same_versions = np.concatenate(arrays), kept["versions"] == new["versions"]
    if kept["operations"] == new["operations"] and len(numbers) == len(now):
        return ["a number"] * bool((np.abs(numbers - now) > tolerance * np.maximum(np.abs(now), slack)).any())
    # Another version of JAX or msbtm may trace the same function into other operations.
    return ["its operations"] * same_versions


def _points(equation: Equation) -> np.ndarray:
    """Points in and far around the start, at which to try the terms."""
    start = equation.draw(Draws(_POINTS, sobol=False))
    reach = np.geomspace(0.03, 10, _POINTS)[:, None] * np.where(start.std(axis=0) > 1e-30, start.std(axis=0), 1)
    return equation.bounds.inside(start + reach * np.random.default_rng(0).normal(size=start.shape), np.float32)


def _moments(start: Start) -> list[float]:
    return [*start.mean, *start.cov.diagonal()] if isinstance(start, Mixture) else []


def _start_values(equation: Equation, x: np.ndarray) -> dict[str, np.ndarray]:
    """What identifies the start: a few of its draws with their log-density, or else its formula's values at `x`."""
    if isinstance(equation.start, Normalised):  # Its Monte Carlo draws depend on the processor's rounding.
        formula = equation.start.formula
        return {"start": np.asarray(Compiled(jax.vmap(formula), formula.key("formula"))(x), float)}
    values = {"start": equation.draw(Draws(_POINTS, sobol=False))}
    if equation.log_density:
        values["start's density"] = np.asarray(with_summed_slopes(equation.log_density, values["start"])[0], float)
    return values


def _arrays(equation: Equation) -> list[np.ndarray]:
    real = (np.append(each.real, each.imag) if np.iscomplexobj(each) else each for each in equation.constants)
    return [equation.breaks, *(finite_or_zero(each.astype(float).ravel()) for each in real)]


def _condensed(values: np.ndarray) -> np.ndarray:
    """A row of at most `_MOST_COLUMNS` numbers for each point. More are projected on fixed random directions."""
    table = finite_or_zero(values).reshape(_POINTS, -1)
    if table.shape[1] <= _MOST_COLUMNS:
        return table
    return table @ np.random.default_rng(0).normal(size=(table.shape[1], _MOST_COLUMNS))

"""Check a problem's `species`, and the kernels and switching rates between them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from msbtm.errors import InputError, suggest
from msbtm.model.arrays import finite_array
from msbtm.model.problem import Problem, Species
from msbtm.model.starts import Start

MAX_SPECIES = 16
# The range of a mass. The lower end is well above the mass at which a run ends. A mass of 0 stands as `_NO_MASS`, since
# the solver keeps logarithms.
_MASSES, _NO_MASS = (1e-9, 1e9), 1e-30


def problems_of(problem: Problem) -> dict[str, Problem]:
    """Each species' own problem, without what couples it to the others. A problem with no species has the name ""."""
    given = problem.species
    if given is None:
        if problem.switching is not None or isinstance(problem.kernel, Mapping):
            raise InputError("`switching`, and kernels by (target, source), need the Problem's `species`. Give some.")
        return {"": problem}
    if not (given and isinstance(given, Mapping)) or not all(
        name and isinstance(name, str) and isinstance(each, Species) for name, each in given.items()
    ):
        raise InputError('`species` must give some by name, as in {"left": msbtm.Species(initial=..., drift=...)}.')
    if len(given) > MAX_SPECIES:
        raise InputError(f"There are {len(given)} species, and the limit is {MAX_SPECIES}. Join some.")
    return _with_like_resets({name: _own_problem(problem, each) for name, each in given.items()})


def masses_of(problem: Problem) -> np.ndarray:
    """Each species' mass at the start."""
    filled, masses = {to for _, to in by_pairs(problem, "switching")}, []
    for number, (name, each) in enumerate((problem.species or {}).items()):
        mass = finite_array(each.mass, f"The mass of '{name}'")
        if mass.shape or not (_MASSES[0] <= mass <= _MASSES[1] or (mass == 0 and number in filled)):
            raise InputError(
                f"The mass of '{name}' must be a number from {_MASSES[0]:g} to {_MASSES[1]:g}, not {each.mass!r:.40}. "
                "It may be 0 only if `switching` leads to that species."
            )
        masses.append(float(mass))
    if masses and not any(masses):
        raise InputError("Every species has the mass 0. Give one of them some.")
    return np.maximum(masses, _NO_MASS)


def by_pairs(problem: Problem, field: str) -> dict[tuple[int, int], Any]:
    """The entries of `kernel` or `switching`, by the numbers of their two species. One kernel serves all pairs."""
    given, names = getattr(problem, field), list(problem.species or ())
    if given is None or not names:
        return {}
    if field == "kernel" and not isinstance(given, Mapping):
        return dict.fromkeys(np.ndindex(len(names), len(names)), given)  # type: ignore[arg-type]
    if not isinstance(given, Mapping) or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in given):
        order = "(target, source)" if field == "kernel" else "(from, to)"
        raise InputError(f"`{field}` must be a dictionary whose keys are pairs of species, {order}.")
    for pair in given:
        for name in (name for name in pair if name not in names):
            raise InputError(f"`{field}` names {name!r:.40}, which is no species. {suggest(str(name), names)}")
        if field == "switching" and pair[0] == pair[1]:
            raise InputError(f"`switching` leads from '{pair[0]}' to itself, which changes nothing. Remove that rate.")
    return {(names.index(one), names.index(other)): each for (one, other), each in given.items() if each is not None}


def _own_problem(problem: Problem, species: Species) -> Problem:
    own = {name: value for name, value in vars(species).items() if value is not None and name != "mass"}
    if "diffusion" in own or "noise" in own:  # Either replaces both of the Problem's.
        own = {"diffusion": None, "noise": None, "calculus": problem.calculus if "noise" in own else "ito"} | own
    return replace(problem, **own, kernel=None, species=None, switching=None)


def _with_like_resets(problems: dict[str, Problem]) -> dict[str, Problem]:
    """All species take one kind of step. So those with no exits get a reset like the others', which never acts."""
    kinds = {
        (each.reset is None, isinstance(each.reset, Start)): each.reset for each in problems.values() if each.exits
    }
    if len(kinds) > 1:
        raise InputError(
            "The `species` with `exits` must all have no `reset`, all have a function, or all have a start. "
            "Give them one kind."
        )
    if not kinds:
        return problems
    [unused] = kinds.values()
    return {name: each if each.exits else replace(each, reset=unused) for name, each in problems.items()}

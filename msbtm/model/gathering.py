"""Gather a problem's terms into the fields of an `Equation`. Each term of a species becomes a branch of one term."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.bounds import Bounds
from msbtm.model.keywords import Census, takes
from msbtm.model.lifting import joined
from msbtm.model.problem import Problem
from msbtm.model.snapshots import Recording, constants_in, operations_in
from msbtm.model.species import by_pairs, masses_of, problems_of
from msbtm.model.term_reader import DiffusionForm, TermReader, by_name
from msbtm.model.terms import Args, BySpecies, Exits, Function, Lifter

MAX_OBSERVABLES, MAX_EXITS = 32, 64


def terms_of(problem: Problem, dim: int, bounds: Bounds) -> dict[str, Any]:
    """Those fields of an `Equation` that come from its terms."""
    problems, masses = problems_of(problem), masses_of(problem)
    census, rates = _census(problem, list(problems.values())), by_pairs(problem, "switching")
    readers = [
        TermReader(own, dim, bounds, replace(census, of_whom=f" of '{name}'" * bool(name)))
        for name, own in problems.items()
    ]
    # This one reads what belongs to no single species.
    common = TermReader(problem, dim, bounds, census) if census.species else readers[0]
    coefficients = [each for own in problems.values() for each in (own.drift, own.diffusion, own.noise, own.growth)]
    takes_density = any(takes(each, "density") for each in (*coefficients, *rates.values()))
    diffusions, lift = _alike([reader.diffusion() for reader in readers], dim), Lifter(dim, census.live)

    def joint(terms: Sequence[Any]) -> Any:
        return BySpecies(tuple(terms), len(census.live) - 1) if len(terms) > 1 else terms[0]

    def coefficient(terms: Sequence[Function | None]) -> Function | None:
        if not any(terms):
            return None
        return joint([lift(term or _zero, 1, common.mean_count, takes_density) for term in terms])

    def exits(each: list[Any]) -> Exits | None:
        functions = zip(*(lift(own).functions for own in each), strict=True)
        return Exits(tuple(map(joint, functions)), all(own.affine for own in each), bounds)

    fields = {
        "drift": coefficient([reader.drift(own) for reader, own in zip(readers, diffusions, strict=True)]),
        "kernel": None if census.species else lift(common.kernel(problem.kernel), 2),
        "kernels": tuple(
            (*pair, lift(common.kernel(each, f"The kernel {_named(pair, census)}"), 2))
            for pair, each in sorted(by_pairs(problem, "kernel").items())
        ),
        "diffusion": coefficient([own.at for own in diffusions]),
        "collisions": lift(common.collisions(), 2),
        "statistics": lift(common.statistics()),
        "observables": {name: lift(term) for name, term in _observables(problem, common).items()},
        "exits": exits([reader.exits() for reader in readers]) if census.exits else None,
        "reset": joint([*map(lift, resets)]) if any(resets := [reader.reset() for reader in readers]) else None,
        "growth": coefficient([reader.growth() for reader in readers]),
        "switching": coefficient([_switching(rates, common, census)]),
    }
    readers += [common] * bool(census.species)
    if problem.statistics is not None and not any(reader.takes_means for reader in readers):
        raise InputError("No term takes the means of `statistics`. Write the drift or noise as (t, x, m).")
    recorded, timed, matrices, read = (
        [each for reader in readers for each in getattr(reader, name)]
        for name in ("recorded", "timed", "matrices", "read")
    )
    return fields | {
        "sphere": common.sphere,
        "species": census.species,
        "masses": masses,
        "full_diffusion": diffusions[0].full,
        "varying_diffusion": any(own.varies for own in diffusions),
        "diffusing": diffusions[0].coordinates,
        "mean_count": common.mean_count,
        "exit_names": census.exits,
        "feels_exit_rate": "exit_rate" in read,
        "feels_mass": bool({"mass", "masses", "density"} & {*read} or fields["kernels"]),
        "feels_density": takes_density,
        "has_pressure": any(own.takes_density for own in diffusions),
        "extra_terms": problem._extra_terms(),
        "numbers": joined(lift.numbers),
        "timed": bool(timed or problem._extra_terms()),  # An extra term is taken to read the time.
        "landmarks": _landmarks(timed),
        "constants": (*matrices, *(part for each in recorded for part in constants_in(each.values)), *masses[:, None]),
        "operations": tuple(part.primitive.name for each in recorded for part in operations_in(each.values)),
    }


def _census(problem: Problem, problems: list[Problem]) -> Census:
    check = "exits", '{"upper": lambda t, x: 1 - x[0]}', MAX_EXITS, "Join some with jnp.minimum."
    exits = by_name({name: None for own in problems for name in by_name(own.exits, *check)}, *check)
    grows = any(own.growth is not None for own in problems)
    return Census(tuple(exits), tuple(problem.species or ()), bool(exits or grows or by_pairs(problem, "switching")))


def _zero(args: Args, x: jax.Array) -> jax.Array:
    return jnp.zeros_like(x[0])


def _named(pair: tuple[int, int], census: Census) -> str:
    return repr(tuple(census.species[number] for number in pair))


def _alike(diffusions: list[DiffusionForm], dim: int) -> list[DiffusionForm]:
    """The species' diffusions in one form: on every coordinate that any of them has, and as matrices if any is one."""
    coordinates = np.unique(np.concatenate([own.coordinates for own in diffusions]))
    full = any(own.full for own in diffusions)

    def widened(own: DiffusionForm) -> DiffusionForm:
        def at(args: Args, x: jax.Array) -> jax.Array:
            value, placed = own.at(args, x), np.eye(dim, dtype=x.dtype)[np.ix_(own.coordinates, coordinates)]
            return placed.T @ (value if own.full else jnp.diag(value)) @ placed if full else value @ placed

        is_alike = own.full == full and len(own.coordinates) == len(coordinates)
        return own if is_alike else own._replace(at=at, full=full, coordinates=coordinates)

    return list(map(widened, diffusions))


def _switching(given: dict[tuple[int, int], Any], reader: TermReader, census: Census) -> Function | None:
    """A term that gives the matrix of all the rates, from each row's species to each column's."""
    rates = {pair: reader.rate(f"The switching rate {_named(pair, census)}", each) for pair, each in given.items()}

    def matrix(args: Args, x: jax.Array) -> jax.Array:
        numbers = range(len(census.species))
        return jnp.array([[rates.get((one, other), _zero)(args, x) for other in numbers] for one in numbers])

    return matrix if rates else None


def _landmarks(timed: list[Recording]) -> np.ndarray:
    """The numbers that these functions hold, with both signs, in order."""
    held = [part.real.astype(float).ravel() for each in timed for part in constants_in(each.values)]
    numbers = np.concatenate([np.zeros(0), *held])
    return np.unique(np.outer([-1, 1], numbers[np.isfinite(numbers)]))


def _observables(problem: Problem, reader: TermReader) -> dict[str, Function]:
    example = '{"energy": lambda x: x @ x / 2}'
    given = by_name(problem.observables, "observables", example, MAX_OBSERVABLES, "Remove some.")
    return {
        name: reader.checked(f"The observable '{name}'", function, ["x"], [()])[0] for name, function in given.items()
    }

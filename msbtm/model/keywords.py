"""What a user's function is told beside its points: the time, the means, and the keywords that it asks for."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.snapshots import Shape
from msbtm.model.terms import Args
from msbtm.model.user_code import located

KEYWORDS = "exit_rate", "mass", "masses", "density"
TOLD = "t", "m", *KEYWORDS


@dataclass(frozen=True)
class Census:
    """What a run counts of its population, and where `Args` holds each count."""

    exits: tuple[str, ...]
    species: tuple[str, ...]
    changes_mass: bool
    of_whom: str = ""  # What messages add to the name of a term, to say whose it is

    @property
    def live(self) -> np.ndarray:
        """The first values of the numbers that the run keeps up to date."""
        of_mass = [1.0, 0.0] if self.species else [1.0] * self.changes_mass
        return np.append(np.zeros(len(self.exits)), of_mass)

    @property
    def shared(self) -> int:
        """How many of those each species shows the others."""
        return len(self.exits) + 1 if self.species else 0

    def mean_count(self, statistics: int) -> int:
        return (statistics + self.shared) * max(len(self.species), 1)

    def keywords_of(self, what: str, function: Any, allowed: bool) -> list[str]:
        """The keywords to call a function with. One that it needs and cannot have is refused."""
        lacking = {"exit_rate": "exits" * (not self.exits), "masses": "species" * (not self.species)}
        rates = _parameters(function).get("exit_rate")
        # `exit_rate` need not be keyword-only, and is given even if it has a default.
        needs_rates = bool(rates and allowed and (self.exits or rates.default is rates.empty))
        asked = [name for name in KEYWORDS if takes(function, name) or (name == "exit_rate" and needs_rates)]
        for name in asked:
            if not allowed:
                raise InputError(f"{what} takes `{name}`, but only the drift, diffusion, noise and growth may.")
            if lacking.get(name):
                raise InputError(f"{what} takes `{name}`, but the Problem has no `{lacking[name]}`.")
        return asked

    def shape_of(self, name: str, dim: int, of_statistics: Shape) -> Shape:
        """The shape of the argument with this name. Any that is not `TOLD` is a point."""
        each = (len(self.species),) * bool(self.species)
        shapes = {"m": (*each, *of_statistics), "exit_rate": (len(self.exits),), "masses": each}
        return shapes.get(name, () if name in TOLD else (dim,))

    def value_of(self, name: str, args: Args, shape: Shape) -> Any:
        """The value of an argument that is `TOLD`."""
        if name == "t":
            return args.t
        if name in ("mass", "density"):
            mass = args.numbers[len(self.exits)] if len(self.live) else jnp.ones_like(args.t)
            return mass if name == "mass" else mass * args.density
        if not self.species:
            return args.means.reshape(shape) if name == "m" else args.numbers[: len(self.exits)]
        rows = args.means.reshape(len(self.species), -1)
        means, rates, masses = rows[:, : -self.shared], rows[:, -self.shared : -1], rows[:, -1]
        return {"m": means, "exit_rate": rates.sum(axis=0), "masses": masses}[name].reshape(shape)

    def adapted(self, what: str, function: Any, names: Sequence[str], asked: Sequence[str]) -> Any:
        """The function with its keywords as last positional arguments, and with arrays in place of dictionaries."""
        labels = {"exit_rate": self.exits, "masses": self.species, "m": self.species}
        if not asked and not (self.species and "m" in names):
            return function
        try:
            inspect.signature(function).bind(*names, **dict.fromkeys(asked))
        except TypeError:
            listed = ", ".join([*names, *["*"] * bool(asked), *asked])
            raise InputError(f"{located(what, function)} must take ({listed}).") from None

        def with_arrays(*arrays: Any) -> Any:
            given = {
                name: dict(zip(labels[name], array, strict=True)) if labels.get(name) else array
                for name, array in zip([*names, *asked], arrays, strict=True)
            }
            return function(*map(given.get, names), **{name: given[name] for name in asked})

        with_arrays.func = function  # type: ignore[attr-defined]  # As on a partial, so messages name the user's line
        return with_arrays


def takes(function: Any, keyword: str) -> bool:
    """Whether a function asks for this keyword. An argument with a default is its own, whatever its name."""
    found = _parameters(function).get(keyword)
    return bool(found and found.kind == found.KEYWORD_ONLY and found.default is found.empty)


def required(function: Any) -> int:
    """How many arguments a function must be given. One with a default is never taken for the time or the means."""
    declared = (each for name, each in _parameters(function).items() if name != "exit_rate")
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in declared)


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}

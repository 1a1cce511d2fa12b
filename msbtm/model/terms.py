"""The one form in which the solver reads the terms of an equation.

Every term takes `Args` first, and then a point or a pair of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.model.bounds import Bounds
from msbtm.model.lifting import lifted

# The most numbers that are lifted from an equation, and from one array. A pair sum takes `args` apart into
# scalars, which it can do only for so many.
_MOST_NUMBERS, LARGEST_LIFTED = 200, 64

Function = Callable[..., jax.Array]


class Args(NamedTuple):
    """What a term may depend on beside its points."""

    t: Any
    # The numbers that were taken out of the equation's functions, so that one compiled program serves all their values.
    # If the mass can change, they begin with those that the run keeps up to date: the exit rates, and the mass.
    # With species they always do, and the species' number comes next.
    numbers: Any
    # The means of the Problem's `statistics` over the cloud. With species they have a row for each, which ends in its
    # exit rates and its mass.
    means: Any
    density: Any = None  # ρ over the mass, if a term takes it: one value for every point, or a function of t and x


@dataclass(frozen=True)
class Linear:
    """The kernel matrix(t)·(x − y)."""

    matrix: Function

    def __call__(self, args: Args, x: jax.Array, y: jax.Array) -> jax.Array:
        return (x - y) @ self.matrix(args).T


@dataclass(frozen=True)
class Separable:
    """The kernel target(x)·source(y)."""

    target: Function
    source: Function

    def __call__(self, args: Args, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.target(args, x) @ self.source(args, y)


@dataclass(frozen=True)
class Exits:
    """The exits' functions. Calling it gives all their values at a point."""

    functions: tuple[Function, ...]  # These do not move their point inside the bounds. Those of `each` do.
    affine: bool  # Whether they are all planes
    bounds: Bounds

    @property
    def each(self) -> tuple[Function, ...]:
        """The functions one by one, each of which first moves its point inside the bounds."""

        def confined(function: Function) -> Function:
            return lambda args, x: function(args, self.bounds.inside(x))

        return tuple(map(confined, self.functions))

    def __call__(self, args: Args, x: jax.Array) -> jax.Array:
        return jnp.stack([function(args, x) for function in self.each])


@dataclass(frozen=True)
class Lifted:
    """A term that reads its numbers from `args`. Two are equal if their functions have the same structure."""

    function: Function
    mean_count: int
    live: int  # How many of the first numbers the run keeps up to date
    takes_density: bool = False

    def __call__(self, args: Args, *points: jax.Array) -> jax.Array:
        if self.takes_density:
            density = args.density(args.t, points[0]) if callable(args.density) else args.density
            points = *points, jnp.asarray(jnp.nan if density is None else density, points[0].dtype)
        return self.function(args.numbers, args.t, args.means[: self.mean_count], args.numbers[: self.live], *points)


@dataclass(frozen=True)
class BySpecies:
    """A term that each species has its own version of."""

    terms: tuple[Function, ...]
    place: int  # Where `Args.numbers` has the species' number

    def __call__(self, args: Args, *points: jax.Array) -> jax.Array:
        return jax.lax.switch(jnp.asarray(args.numbers[self.place], jnp.int32), self.terms, args, *points)


class Lifter:
    """Lifts the numbers out of one equation's terms, and collects them in the order of `Args.numbers`."""

    def __init__(self, dim: int, live: np.ndarray) -> None:
        """`live` holds the first values of the numbers that the run keeps up to date: the exit rates and the mass."""
        self._dim, self._live, self.numbers = dim, len(live), list[Any]([live])

    def __call__(self, term: Any, points: int = 1, mean_count: int = 0, takes_density: bool = False) -> Any:
        """The lifted form of a term that takes so many points and reads so many means."""
        if term is None:
            return None
        if isinstance(term, Linear):
            return Linear(self(term.matrix, 0))
        if isinstance(term, Separable):
            return Separable(self(term.target), self(term.source))
        if isinstance(term, Exits):
            return replace(term, functions=tuple(map(self, term.functions)))
        shapes, held = [(), (mean_count,), (self._live,), *[(self._dim,)] * points], sum(map(len, self.numbers))

        def plain(t: Any, means: Any, live: Any, *others: Any) -> jax.Array:
            return term(Args(t, live, means, *others[points:]), *others[:points])

        function, numbers = lifted(plain, shapes + [()] * takes_density, held, _MOST_NUMBERS - held, LARGEST_LIFTED)
        self.numbers.append(numbers)
        return Lifted(function, mean_count, self._live, takes_density)

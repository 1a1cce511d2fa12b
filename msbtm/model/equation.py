"""A `Problem`, checked and put in the one form that the solver reads."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_array, wrap
from msbtm.model.bounds import Bounds, read_pairs
from msbtm.model.cut_start import cut_to
from msbtm.model.formula_start import normalised
from msbtm.model.lifting import joined, lifted
from msbtm.model.point_table import default_names
from msbtm.model.problem import Problem
from msbtm.model.sampling import Draws
from msbtm.model.snapshots import Recording, constants_in, operations_in
from msbtm.model.starts import Density, Particles, Start, Uniform
from msbtm.model.terms import Args, Exits, Function, Lifter, TermReader, by_name

PAIR_TERMS = "kernel", "collisions"  # The fields of an `Equation` that take two points
MAX_DIMENSION = 256
MAX_OBSERVABLES = 32
MAX_BREAKS = 1_000_000
# The most numbers that are lifted out of the start's log-density: in all, and from one array
_START_NUMBERS = 2**20, 2**16


@dataclass(frozen=True, eq=False)
class Equation:
    """The problem in flux form, ∂ρ/∂t = −∇·(bρ − D∇ρ).

    Each term takes `Args` and one point or a pair of points, and returns an array of the points' dtype.
    """

    problem: Problem
    names: tuple[str, ...]
    periods: np.ndarray  # 0 for a coordinate without a period
    bounds: Bounds
    start: Start  # The problem's start, cut to the bounds
    lost_mass: float  # The share of the start that this cut removed
    drift: Function
    kernel: Function | None
    diffusion: Function  # D among the diffusing coordinates: a matrix if `full_diffusion`, else its diagonal
    full_diffusion: bool
    varying_diffusion: bool
    diffusing: np.ndarray  # The coordinates along which the flow needs the score
    collisions: Function | None
    exits: Exits | None
    exit_names: tuple[str, ...]
    feels_exit_rate: bool  # Whether any term reads the keyword `exit_rate`
    reset: Function | None
    growth: Function | None
    statistics: Function | None
    mean_count: int  # How many numbers `statistics` returns
    observables: dict[str, Function]
    extra_terms: tuple[Any, ...]  # The solver's `Term`s that a subclass of `Problem` adds
    numbers: np.ndarray  # The first value of `Args.numbers`
    # The start's log-density, which takes a point and no `Args`. It is a pytree whose leaf holds its numbers.
    log_density: Function | None
    breaks: np.ndarray  # The times at which a term jumps, in order
    timed: bool  # Whether any term reads the time
    landmarks: np.ndarray  # The numbers in the terms that read the time, in order. Any may be a pulse's time.
    constants: tuple[np.ndarray, ...]  # Every number that the terms hold, for the fingerprint
    operations: tuple[str, ...]  # The names of the primitives that the terms apply, for the fingerprint
    returning: "Equation | None" = None  # If `reset` is a start: the same equation, starting from that

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that a compiled step depends on. Equations with equal structures can share their programs."""
        terms: tuple[Any, ...] = self.drift, self.kernel, self.diffusion, self.collisions, self.statistics
        terms += *self.observables.items(), self.exits, self.reset, self.growth, self.resets
        forms = self.full_diffusion, self.varying_diffusion, self.mean_count, len(self.numbers), self.timed
        return *terms, *self.extra_terms, *forms, self.names, self.bounds, tuple(self.periods), tuple(self.diffusing)

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def changes_mass(self) -> bool:
        return bool(self.exits or self.growth)

    @property
    def resets(self) -> bool:
        return bool(self.reset or self.returning)

    def draw(self, draws: Draws, first: int = 0, stop: int | None = None) -> np.ndarray:
        """The start's particles from `first` up to `stop`, or all of them."""
        stop = draws.total if stop is None else stop
        return wrap(self.start._draw(draws, first, stop, self.periods), self.periods)

    def args(self, dtype: Any, t: float = 0.0) -> Args:
        """The terms' `Args` at the time t, with zeros for the means of `statistics`."""
        return Args(np.array(t, dtype), self.numbers.astype(dtype), np.zeros(self.mean_count, dtype))

    def starting_from(self, start: Start) -> "Equation":
        """The same equation with another start, which is cut to the bounds or normalised within them."""
        if isinstance(start, Density):
            start, lost_mass = normalised(start, self.bounds, self.periods), 0.0
        else:
            start, lost_mass = cut_to(self.bounds, self.periods, start)
        log_density = None
        if known := start._log_density(self.periods):
            function, numbers = lifted(lambda x: known(self.bounds.inside(x)), [(self.dim,)], 0, *_START_NUMBERS)
            log_density = jax.tree_util.Partial(function, numbers.astype(jnp.result_type(float)))
        return replace(self, start=start, lost_mass=lost_mass, log_density=log_density)


def equation_of(problem: Problem) -> Equation:
    """Check types and shapes, evaluating no term. `msbtm.model.probes` then checks the values."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected an msbtm.Problem, not {problem!r:.60}.")
    if not isinstance(problem.initial, Start):
        raise InputError("`initial` must be an msbtm.Gaussian, Mixture, Uniform, Point, Density, Sampler or Particles.")
    given = _given_names(problem)
    problem = replace(problem, initial=problem.initial._current()._named(given))
    periods, bounds = _space(problem)
    dim = len(periods)
    if dim > MAX_DIMENSION:
        raise InputError(
            f"The start has {dim} coordinates, and the limit is {MAX_DIMENSION}. "
            "If it is a table of particles, it needs a particle a row."
        )
    names = default_names(dim) if given is None else given
    if len(names) != dim:
        raise InputError(f"`names` must be {dim} different strings, one a coordinate, not {names!r:.80}.")
    if (both := bounds.bounded & (periods > 0)).any():
        raise InputError(f"{names[both.argmax()]} has both a period and bounds. Write None for one of them.")
    terms = terms_of(problem, dim, bounds)
    equation = Equation(
        problem, names, periods, bounds, problem.initial, 0.0, log_density=None, breaks=_breaks(problem), **terms
    )
    returning = _returning(equation, problem.reset, given) if isinstance(problem.reset, Start) else None
    return replace(equation.starting_from(problem.initial), returning=returning)


def _returning(equation: Equation, law: Start, names: tuple[str, ...] | None) -> Equation:
    """The equation with the reset's law as its start, so that returning mass can be drawn as a start is."""
    try:
        law = law._current()._named(names)
        if isinstance(law, Particles):
            # The solver takes consecutive rows for a fair sample, and a table may be sorted.
            law.points = np.random.default_rng(0).permutation(law.points)
        if (dim := law._dimension(int(np.sum(equation.bounds.closed | (equation.periods > 0))))) != equation.dim:
            raise InputError(f"It has {dim} coordinates, but `initial` has {equation.dim}. Give both the same.")
        return equation.starting_from(law)
    except InputError as error:
        raise InputError(f"`reset` cannot be used as the start of returning mass. {error}") from None


def terms_of(problem: Problem, dim: int, bounds: Bounds) -> dict[str, Any]:
    """Those fields of an `Equation` that come from its terms."""
    terms = TermReader(problem, dim, bounds)
    diffusion, lift = terms.diffusion(), Lifter(dim, terms.live)
    return {
        "drift": lift(terms.drift(diffusion), 1, terms.mean_count),
        "kernel": lift(terms.kernel(), 2),
        "diffusion": lift(diffusion.at, 1, terms.mean_count),
        "full_diffusion": diffusion.full,
        "varying_diffusion": diffusion.varies,
        "diffusing": diffusion.coordinates,
        "collisions": lift(terms.collisions(), 2),
        "statistics": lift(terms.statistics),
        "mean_count": terms.mean_count,
        "observables": {name: lift(term) for name, term in _observables(problem, terms).items()},
        "exits": lift(terms.exits()),
        "exit_names": terms.exit_names,
        "reset": lift(terms.reset()),
        "growth": lift(terms.growth(), 1, terms.mean_count),
        "feels_exit_rate": terms.feels_exit_rate,
        "extra_terms": problem._extra_terms(),
        "numbers": joined(lift.numbers),
        "timed": bool(terms.timed or problem._extra_terms()),  # An extra term is taken to read the time.
        "landmarks": _landmarks(terms.timed),
        "constants": (*terms.matrices, *(part for each in terms.recorded for part in constants_in(each.values))),
        "operations": tuple(part.primitive.name for each in terms.recorded for part in operations_in(each.values)),
    }


def _space(problem: Problem) -> tuple[np.ndarray, Bounds]:
    """The periods and the bounds. The user gives each of them for every coordinate, or once for all."""
    period, pairs = problem.period, read_pairs(problem.bounds)
    shared = period is None or isinstance(period, Real | str) or getattr(period, "ndim", None) == 0
    entries = np.atleast_1d(np.array(period, dtype=object)).tolist()
    given = finite_array([entry for entry in entries if entry is not None], "The period")
    if (given <= 0).any():
        raise InputError("A period must be above 0. Write None for a coordinate that has none.")
    closed = int(np.isfinite(pairs).all(axis=-1).sum())
    dim = problem.initial._dimension(len(given) + closed)
    for what, count in (
        ("The period has", len(entries) * (not shared)),
        ("`bounds` has", len(pairs) * (pairs.ndim - 1)),
    ):
        if count not in (0, dim):
            raise InputError(f"{what} {count} entries, but the start has {dim} coordinates.")
    for what, for_all in (("period", shared and given.size), ("bounds", pairs.ndim == 1 and closed)):
        if for_all and isinstance(problem.initial, Uniform) and problem.initial.others:
            raise InputError(f"Give the {what} as a list, with None for each coordinate of Uniform's `others`.")
    periods = np.broadcast_to([0.0 if entry is None else float(entry) for entry in entries], dim).copy()
    return periods, Bounds.of(pairs, dim)


def _breaks(problem: Problem) -> np.ndarray:
    breaks = finite_array([] if problem.breaks is None else problem.breaks, "`breaks`")
    if breaks.size > MAX_BREAKS:
        raise InputError(f"There are {breaks.size:,} breaks, and the limit is {MAX_BREAKS:,}. Remove some.")
    return np.unique(breaks)


def _landmarks(timed: list[Recording]) -> np.ndarray:
    """The numbers that these functions hold, with both signs, in order."""
    held = [part.real.astype(float).ravel() for each in timed for part in constants_in(each.values)]
    numbers = np.concatenate([np.zeros(0), *held])
    return np.unique(np.outer([-1, 1], numbers[np.isfinite(numbers)]))


def _given_names(problem: Problem) -> tuple[str, ...] | None:
    if problem.names is None:
        return None
    names = (problem.names,) if isinstance(problem.names, str) or not np.iterable(problem.names) else (*problem.names,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) != len(names):
        raise InputError(f"`names` must be different strings, one a coordinate, not {problem.names!r:.80}.")
    return names


def _observables(problem: Problem, terms: TermReader) -> dict[str, Function]:
    example = '{"energy": lambda x: x @ x / 2}'
    given = by_name(problem.observables, "observables", example, MAX_OBSERVABLES, "Remove some.")
    return {
        name: terms.checked(f"The observable '{name}'", function, ["x"], [()])[0] for name, function in given.items()
    }

"""A `Problem`, checked and put in the one form that the solver reads."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_array, is_traced, wrap
from msbtm.model.bounds import Bounds, read_pairs
from msbtm.model.cut_start import cut_to
from msbtm.model.formula_start import normalised
from msbtm.model.gathering import terms_of
from msbtm.model.lifting import lifted
from msbtm.model.point_table import default_names
from msbtm.model.problem import Problem
from msbtm.model.sampling import Draws
from msbtm.model.species import problems_of
from msbtm.model.sphere import Sphere
from msbtm.model.starts import Density, Gaussian, Mixture, Particles, Start, Uniform
from msbtm.model.terms import Args, Exits, Function

PAIR_TERMS = "kernel", "collisions"  # The fields of an `Equation` that take two points
MAX_DIMENSION = 256
MAX_BREAKS = 1_000_000
# The most numbers that are lifted out of the start's log-density: in all, and from one array
_START_NUMBERS = 2**20, 2**16


@dataclass(frozen=True, eq=False)
class Equation:
    """The problem in flux form, ∂ρ/∂t = −∇·(bρ − D∇ρ).

    Each term takes `Args` and one point or a pair of points, and returns an array of the points' dtype.

    Species share the terms, which tell them apart by a number in `Args`. So each is an equation that differs from the
    others only in its `problem`, its start and its `numbers`. The whole is a copy of the first that lists them all.
    """

    problem: Problem
    names: tuple[str, ...]
    periods: np.ndarray  # 0 for a coordinate without a period
    bounds: Bounds
    sphere: Sphere
    start: Start  # The problem's start, cut to the bounds
    lost_mass: float  # The share of the start that this cut removed
    drift: Function
    kernel: Function | None
    kernels: tuple[tuple[int, int, Function], ...]  # With species, in its place: each target, source and kernel
    diffusion: Function  # D among the diffusing coordinates: a matrix if `full_diffusion`, else its diagonal
    has_pressure: bool  # Whether D depends on the density. `diffusion` is then its mean over the densities up to ρ.
    full_diffusion: bool
    varying_diffusion: bool
    diffusing: np.ndarray  # The coordinates along which the flow needs the score
    collisions: Function | None
    exits: Exits | None
    exit_names: tuple[str, ...]
    feels_exit_rate: bool  # Whether any term reads the keyword `exit_rate`
    feels_mass: bool  # Whether any depends on a mass, through a keyword or a kernel between species
    feels_density: bool
    species: tuple[str, ...]  # Their names, if there are any
    masses: np.ndarray  # Theirs at the start
    switching: Function | None  # The matrix of rates, from each row's species to each column's
    reset: Function | None
    growth: Function | None
    statistics: Function | None
    mean_count: int  # The length of `Args.means`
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
    members: "tuple[Equation, ...]" = ()  # The species, if this is the whole

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that a compiled step depends on. Equations with equal structures can share their programs."""
        terms: tuple[Any, ...] = self.drift, self.kernel, self.diffusion, self.collisions, self.statistics
        terms += *self.observables.items(), self.exits, self.reset, self.growth, self.resets
        terms += self.kernels, self.switching, self.species, self.sphere, self.feels_mass, self.has_pressure
        forms = self.full_diffusion, self.varying_diffusion, self.mean_count, len(self.numbers), self.timed
        return *terms, *self.extra_terms, *forms, self.names, self.bounds, tuple(self.periods), tuple(self.diffusing)

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def changes_mass(self) -> bool:
        return bool(self.exits or self.growth or self.switching)

    @property
    def each(self) -> "tuple[Equation, ...]":
        """The equation of each cloud: the species, or else this one alone."""
        return self.members or (self,)

    @property
    def every_kernel(self) -> tuple[Function | None, ...]:
        """The `kernel`, which may be None, and those between species."""
        return self.kernel, *(kernel for *_, kernel in self.kernels)

    @property
    def species_number(self) -> int:
        return int(self.numbers[len(self.exit_names) + 1])

    def with_each(self, each: "Sequence[Equation]") -> "Equation":
        """The whole whose `each` are these."""
        return replace(each[0], members=tuple(each)) if self.species else each[0]

    def stacked(self, each: Sequence[Any], axis: int = 0) -> Any:
        """One tree of arrays from one for `each`. With species, its arrays get an axis over them."""
        if not self.species:
            return each[0]
        return jax.tree.map(lambda *own: (jnp if is_traced(own) else np).stack(own, axis), *each)

    def numbers_of_each(self, numbers: Any) -> list[Any]:
        """The `Args.numbers` of `each`, which are these with its own mass and number."""
        place = np.arange(len(numbers)) - len(self.exit_names)
        xp = numbers.__array_namespace__()
        own = [
            xp.where(place == 0, mass, xp.where(place == 1, at, numbers))
            for at, mass in enumerate(self.masses.tolist())
        ]
        return own or [numbers]

    @property
    def first_numbers(self) -> np.ndarray:
        """The `numbers` of a run's first state."""
        return self.stacked(self.numbers_of_each(self.numbers))

    @property
    def resets(self) -> bool:
        return bool(self.reset or self.returning)

    def draw(self, draws: Draws, first: int = 0, stop: int | None = None) -> np.ndarray:
        """The start's particles from `first` up to `stop`, or all of them."""
        stop = draws.total if stop is None else stop
        return self.sphere.onto(wrap(self.start._draw(draws, first, stop, self.periods), self.periods))

    def args(self, dtype: Any, t: float = 0.0) -> Args:
        """The terms' `Args` at the time t, with zeros for the means of `statistics`."""
        return Args(np.array(t, dtype), self.numbers.astype(dtype), np.zeros(self.mean_count, dtype))

    def starting_from(self, start: Start) -> "Equation":
        """The same equation with another start, which is cut to the bounds or normalised within them."""
        sphere, log_thickness = self.sphere, 0.0
        if isinstance(start, Density):
            start, lost_mass = normalised(start, self.bounds, self.periods, sphere), 0.0
        else:
            if sphere and isinstance(start, Gaussian):  # It stands for a Point, so is narrow, and round on the sphere.
                log_thickness = float(np.log(2 * np.pi * start.cov.diagonal()[sphere.axes[0]]) / 2)
            start, lost_mass = cut_to(self.bounds, self.periods, start, sphere)
        log_density = None
        if known := start._log_density(self.periods):

            def on_the_space(x: jax.Array) -> jax.Array:
                value = known(sphere.onto(self.bounds.inside(x)))
                return value + log_thickness if sphere else value

            function, numbers = lifted(on_the_space, [(self.dim,)], 0, *_START_NUMBERS)
            log_density = jax.tree_util.Partial(function, numbers.astype(jnp.result_type(float)))
        return replace(self, start=start, lost_mass=lost_mass, log_density=log_density)


def equation_of(problem: Problem) -> Equation:
    """Check types and shapes, evaluating no term. `msbtm.model.probes` then checks the values."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected an msbtm.Problem, not {problem!r:.60}.")
    given, problems, spaces = _given_names(problem), problems_of(problem), []
    for name, own in problems.items():
        with about_species(name):
            if not isinstance(own.initial, Start):
                raise InputError(
                    "`initial` must be an msbtm.Gaussian, Mixture, Uniform, Point, Density, Sampler or Particles."
                )
            problems[name] = replace(own, initial=own.initial._current()._named(given))
            spaces.append(_space(problems[name]))
    if len(dims := {len(periods) for periods, _ in spaces}) > 1:
        raise InputError(f"The species' starts have {min(dims)} and {max(dims)} coordinates. Give all the same.")
    (periods, bounds), dim = spaces[0], max(dims)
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
    if (both := Sphere.of(problem.sphere).holds(dim) & (bounds.bounded | (periods > 0))).any():
        raise InputError(
            f"{names[both.argmax()]} is on the `sphere`, so it can have no period or bounds. "
            "Give those as a list, with None for the sphere's coordinates."
        )
    fields = terms_of(problem, dim, bounds)
    fields.update(breaks=_breaks(problem), lost_mass=0.0, log_density=None)
    whole, each = Equation(problem, names, periods, bounds, start=Uniform(), **fields), []
    for (name, own), numbers in zip(problems.items(), whole.numbers_of_each(whole.numbers), strict=True):
        with about_species(name):
            assert own.initial
            _require_on_sphere(whole, own.initial)
            equation = replace(whole, problem=own, numbers=numbers).starting_from(own.initial)
            returning = _returning(equation, own.reset, given) if isinstance(own.reset, Start) else None
            each.append(replace(equation, returning=returning))
    return whole.with_each(each)


@contextmanager
def about_species(name: str) -> Iterator[None]:
    """Have a refusal say which species it is about, if there are any."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Species '{name}': {error}") if name else error from None


def _require_on_sphere(equation: Equation, start: Start) -> None:
    if not equation.sphere or isinstance(start, Uniform | Density):
        return
    if isinstance(start, Gaussian | Mixture):
        raise InputError(
            "A Gaussian or a Mixture does not lie on the `sphere`. Start from a Point, a Density, Particles, or "
            "Uniform, which takes a Gaussian for the other coordinates."
        )
    count = len(start.points) if isinstance(start, Particles) else MAX_DIMENSION
    equation.sphere.require_unit(start._draw(Draws(count), 0, count, equation.periods), "The start")


def _returning(equation: Equation, law: Start, names: tuple[str, ...] | None) -> Equation:
    """The equation with the reset's law as its start, so that returning mass can be drawn as a start is."""
    try:
        law = law._current()._named(names)
        if isinstance(law, Particles):
            # The solver takes consecutive rows for a fair sample, and a table may be sorted.
            law.points = np.random.default_rng(0).permutation(law.points)
        finite = equation.bounds.closed | (equation.periods > 0) | equation.sphere.holds(equation.dim)
        if (dim := law._dimension(int(finite.sum()))) != equation.dim:
            raise InputError(f"It has {dim} coordinates, but `initial` has {equation.dim}. Give both the same.")
        _require_on_sphere(equation, law)
        return equation.starting_from(law)
    except InputError as error:
        raise InputError(f"`reset` cannot be used as the start of returning mass. {error}") from None


def _space(problem: Problem) -> tuple[np.ndarray, Bounds]:
    """The periods and the bounds. The user gives each of them for every coordinate, or once for all."""
    period, pairs = problem.period, read_pairs(problem.bounds)
    shared = period is None or isinstance(period, Real | str) or getattr(period, "ndim", None) == 0
    entries = np.atleast_1d(np.array(period, dtype=object)).tolist()
    given = finite_array([entry for entry in entries if entry is not None], "The period")
    if (given <= 0).any():
        raise InputError("A period must be above 0. Write None for a coordinate that has none.")
    closed = int(np.isfinite(pairs).all(axis=-1).sum())
    assert problem.initial
    dim = problem.initial._dimension(len(given) + closed + len(axes := Sphere.of(problem.sphere).axes))
    if max(axes, default=0) >= dim:
        raise InputError(f"`sphere` lists coordinate {max(axes)}, but the start has {dim}. Coordinates count from 0.")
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


def _given_names(problem: Problem) -> tuple[str, ...] | None:
    if problem.names is None:
        return None
    names = (problem.names,) if isinstance(problem.names, str) or not np.iterable(problem.names) else (*problem.names,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) != len(names):
        raise InputError(f"`names` must be different strings, one a coordinate, not {problem.names!r:.80}.")
    return names

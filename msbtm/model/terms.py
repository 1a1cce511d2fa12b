"""The terms of an equation, each checked and put in the one form that the solver reads.

Every term takes `Args` first, and then a point or a pair of them.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_array, is_traced, require_semidefinite, square_matrix
from msbtm.model.bounds import Bounds
from msbtm.model.kernels import LinearKernel, SeparableKernel
from msbtm.model.lifting import lifted
from msbtm.model.problem import Problem
from msbtm.model.snapshots import Recording, Shape
from msbtm.model.starts import Start
from msbtm.model.user_code import checked_function, located

MAX_STATISTICS, MAX_EXITS = 2**17, 64
# The most numbers that are lifted from an equation, and from one array. A pair sum takes `args` apart into
# scalars, which it can do only for so many.
_MOST_NUMBERS, _LARGEST_LIFTED = 200, 64

Function = Callable[..., jax.Array]


class Args(NamedTuple):
    """What a term may depend on beside its points."""

    t: Any
    # The numbers that were taken out of the equation's functions, so that one compiled program serves all their values.
    # If the mass can change, they begin with those that the run keeps up to date: the exit rates, and the mass.
    numbers: Any
    means: Any  # The means of the Problem's `statistics` over the cloud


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

    def __call__(self, args: Args, *points: jax.Array) -> jax.Array:
        return self.function(args.numbers, args.t, args.means[: self.mean_count], args.numbers[: self.live], *points)


class Lifter:
    """Lifts the numbers out of one equation's terms, and collects them in the order of `Args.numbers`."""

    def __init__(self, dim: int, live: np.ndarray) -> None:
        """`live` holds the first values of the numbers that the run keeps up to date: the exit rates and the mass."""
        self._dim, self._live, self.numbers = dim, len(live), list[Any]([live])

    def __call__(self, term: Any, points: int = 1, mean_count: int = 0) -> Any:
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
        function, numbers = lifted(
            lambda t, means, live, *points: term(Args(t, live, means), *points),
            shapes,
            held,
            _MOST_NUMBERS - held,
            _LARGEST_LIFTED,
        )
        self.numbers.append(numbers)
        return Lifted(function, mean_count, self._live)


class DiffusionForm(NamedTuple):
    """The diffusion D, with what is known of its form."""

    at: Function  # D among the diffusing coordinates: a matrix if `full`, else its diagonal
    full: bool
    varies: bool  # Whether the user gave a function
    coordinates: np.ndarray  # The diffusing coordinates
    correction: Function | None = None  # What an SDE's drift loses when it is put in flux form


class TermReader:
    """Checks and records a problem's functions one by one, and gives each as a term that takes `Args`."""

    def __init__(self, problem: Problem, dim: int, bounds: Bounds) -> None:
        self._problem, self._dim, self._bounds = problem, dim, bounds
        self._means: Shape | None = None
        self.recorded: list[Recording] = []  # The user's functions so far
        self.timed: list[Recording] = []  # Those that read the time
        self.matrices: list[np.ndarray] = []  # The constant terms
        self.statistics, self.mean_count, self.feels_exit_rate = None, 0, False
        example = '{"upper": lambda t, x: 1 - x[0]}'
        self.exit_names = tuple(by_name(problem.exits, "exits", example, MAX_EXITS, "Join some with jnp.minimum."))
        changes_mass = bool(self.exit_names) or problem.growth is not None
        self.live = np.append(np.zeros(len(self.exit_names)), [1.0] * changes_mass)
        if problem.statistics is not None:
            statistics, self._means = self.checked("`statistics`", problem.statistics, ["x"], None)
            self.statistics, self.mean_count = (lambda *both: statistics(*both).ravel()), int(np.prod(self._means))
            if not 0 < self.mean_count <= MAX_STATISTICS:
                raise InputError(f"`statistics` must return 1 to {MAX_STATISTICS:,} numbers, not {self.mean_count:,}.")
            if not any(
                _required(term) == 3 for term in (problem.drift, problem.diffusion, problem.noise, problem.growth)
            ):
                raise InputError("No term takes the means of `statistics`. Write the drift or noise as (t, x, m).")

    def checked(
        self,
        what: str,
        function: Any,
        names: Sequence[str],
        allowed: Sequence[Shape] | None,
        takes_rates: bool = False,
        confined: bool = True,
    ) -> tuple[Function, Shape]:
        """Check a user's function of the arguments in `names`. Returns it as a term, with the shape of its result.

        If `takes_rates`, it may ask for `exit_rate`. If `confined`, its points are first moved inside the bounds.
        """
        shapes = {name: {"t": (), "m": self._means or ()}.get(name, (self._dim,)) for name in names}
        asked = _parameters(function).get("exit_rate")
        exits = self.exit_names if asked and takes_rates else ()
        if asked and asked.default is asked.empty and not exits and (takes_rates or asked.kind == asked.KEYWORD_ONLY):
            cause = "the Problem has no `exits`" if takes_rates else "only the drift, diffusion, noise and growth may"
            raise InputError(f"{located(what, function)} takes `exit_rate`, but {cause}.")
        if exits:
            function, shapes = _given_rates(what, function, names, exits), {**shapes, "exit_rate": (len(exits),)}
        plain, shape = checked_function(what, function, shapes, allowed)
        self.recorded.append(plain)
        self.feels_exit_rate |= bool(exits) and plain.reads(len(names))
        if "t" in names and plain.reads(0):
            self.timed.append(plain)

        def term(args: Args, *points: jax.Array) -> jax.Array:
            time, means = [args.t] * ("t" in names), [args.means.reshape(shapes["m"])] if "m" in names else []
            rates = [args.numbers[: len(exits)]] if exits else []
            return plain(*time, *(map(self._bounds.inside, points) if confined else points), *means, *rates)

        return term, shape

    def drift(self, diffusion: DiffusionForm) -> Function:
        """The drift in flux form, without the mean field."""
        own: Function = lambda args, x: jnp.zeros_like(x)  # noqa: E731
        if self._problem.drift is not None:
            own = self._coefficient("The drift", self._problem.drift, [(self._dim,)])[0]
        if (correction := diffusion.correction) is None:
            return own
        return lambda args, x: own(args, x) - correction(args, x)

    def diffusion(self) -> DiffusionForm:
        problem, dim = self._problem, self._dim
        if problem.calculus not in ("ito", "stratonovich"):
            raise InputError(f'`calculus` must be "ito" or "stratonovich", not {problem.calculus!r:.40}.')
        if problem.noise is not None and problem.diffusion is not None:
            raise InputError("Give `noise` or `diffusion`, not both. For constant noise σ, D is σσᵀ/2.")
        if problem.noise is None and problem.calculus != "ito":
            raise InputError("`calculus` says how to read `noise`. Give `noise` in place of `diffusion`, or remove it.")
        if problem.noise is None and problem.diffusion is None and problem.collisions is None:
            raise InputError("The Problem needs `diffusion`, `noise` or `collisions`. For none, give diffusion=0.")
        if callable(problem.noise):
            found = self._varying_noise()
        elif callable(problem.diffusion):
            function, shape = self._coefficient("The diffusion", problem.diffusion, [(), (dim,), (dim, dim)])
            full = len(shape) == 2 and dim > 1
            # A function may switch a coordinate's diffusion on at any time, so all of them get a score.
            found = DiffusionForm(function if full else self._as_diagonal(function), full, True, np.arange(dim))
        else:
            found = self._constant_diffusion()
        if problem.collisions is None or found.full:
            return found
        return found._replace(at=lambda args, x: jnp.diag(found.at(args, x)), full=True)

    def exits(self) -> Exits | None:
        given = self._problem.exits or {}
        each = [
            self.checked(f"The exit '{name}'", function, ["t", "x"], [()], confined=False)[0]
            for name, function in given.items()
        ]
        if not each:
            return None
        return Exits(tuple(each), all(plain.is_affine_in(1) for plain in self.recorded[-len(each) :]), self._bounds)

    def reset(self) -> Function | None:
        if self._problem.reset is None:
            return None
        if not self.exit_names:
            raise InputError("`reset` returns the mass that leaves by the `exits`. Give some, or remove it.")
        if isinstance(self._problem.reset, Start):
            return None
        return self.checked("The reset", self._problem.reset, ["t", "x"], [(self._dim,)])[0]

    def growth(self) -> Function | None:
        return None if self._problem.growth is None else self._coefficient("The growth", self._problem.growth, [()])[0]

    def kernel(self) -> Function | None:
        """The kernel, times the mass if that can change, since the solver takes a plain mean over the particles."""
        kernel, at = self._kernel(), len(self.exit_names)

        def by_mass(term: Function) -> Function:
            return lambda args, *points: args.numbers[at] * term(args, *points)

        if kernel is None or not len(self.live):
            return kernel
        if isinstance(kernel, Separable):
            return Separable(by_mass(kernel.target), kernel.source)
        return Linear(by_mass(kernel.matrix)) if isinstance(kernel, Linear) else by_mass(kernel)

    def _kernel(self) -> Function | None:
        kernel, dim = self._problem.kernel, self._dim
        if kernel is None:
            return None
        if isinstance(kernel, LinearKernel):
            if not callable(kernel.matrix):
                matrix = square_matrix(kernel.matrix, dim, "The LinearKernel's matrix", traceable=True)
                self.matrices.append(matrix)
                if matrix.size > _LARGEST_LIFTED and not is_traced(matrix) and _is_diagonal(matrix):
                    # The matrix is too large to be lifted, but its diagonal may not be.
                    return Linear(lambda args: jnp.diag(jnp.asarray(matrix.diagonal(), args.t.dtype)))
                return Linear(lambda args: jnp.asarray(matrix, args.t.dtype))
            at, shape = self.checked("The LinearKernel's matrix", kernel.matrix, ["t"], [(), (dim,), (dim, dim)])
            return Linear(at if len(shape) == 2 else lambda args: jnp.diag(self._as_diagonal(at)(args)))
        if isinstance(kernel, SeparableKernel):
            source, terms = self._timed("The kernel's source", kernel.source, ["y"], None)
            if len(terms) != 1:
                raise InputError(f"{located('The source', kernel.source)} returned shape {terms}, not (m,).")
            shapes = [(dim, *terms), terms] if dim == 1 else [(dim, *terms)]
            target, _ = self._timed("The kernel's target", kernel.target, ["x"], shapes)
            return Separable(lambda args, x: target(args, x).reshape(dim, -1), source)
        return self._timed("The kernel", kernel, ["x", "y"], [(dim,)])[0]

    def collisions(self) -> Function | None:
        if self._problem.collisions is None:
            return None
        if len(self.live):
            raise InputError("`collisions` cannot have `exits` or `growth`. Remove one or the other.")
        if self._bounds:
            raise InputError("`collisions` cannot have `bounds`, since a wall would take momentum. Remove the bounds.")
        return self._timed("`collisions`", self._problem.collisions, ["v", "w"], [(self._dim, self._dim)])[0]

    def _timed(
        self, what: str, function: Any, points: list[str], allowed: Sequence[Shape] | None
    ) -> tuple[Function, Shape]:
        """Check a function of these points, which may take the time before them."""
        return self.checked(what, function, ["t"] * (_required(function) == len(points) + 1) + points, allowed)

    def _coefficient(self, what: str, function: Any, allowed: list[Shape] | None) -> tuple[Function, Shape]:
        """Check a function of (t, x), which may also take the means of `statistics` and the keyword `exit_rate`."""
        takes_means = self._means is not None and _required(function) == 3
        return self.checked(what, function, ["t", "x", *["m"] * takes_means], allowed, takes_rates=True)

    def _as_diagonal(self, function: Function) -> Function:
        return lambda *arguments: jnp.broadcast_to(function(*arguments).reshape(-1), self._dim)

    def _constant_diffusion(self) -> DiffusionForm:
        problem, dim = self._problem, self._dim
        if problem.noise is None:
            matrix = square_matrix(
                0 if problem.diffusion is None else problem.diffusion, dim, "The diffusion", traceable=True
            )
            require_semidefinite(matrix, "The diffusion")
        else:
            noise = finite_array(problem.noise, "The noise", traceable=True)
            self._require_noise_shape("The noise", noise.shape)
            matrix = noise @ noise.T / 2 if noise.ndim == 2 else np.eye(dim) * noise**2 / 2
        self.matrices.append(matrix)
        if is_traced(matrix):  # An entry that is 0 now may not be for other values of the parameters.
            full = dim > 1 and jnp.asarray(problem.diffusion if problem.noise is None else problem.noise).ndim == 2
            return DiffusionForm(lambda args, x: matrix if full else jnp.diag(matrix), full, False, np.arange(dim))
        some = matrix.any() and problem.collisions is None
        diffusing = np.flatnonzero(np.diag(matrix)) if some else np.arange(dim)
        matrix = matrix[np.ix_(diffusing, diffusing)]
        full = not _is_diagonal(matrix)
        constant = matrix if full else np.diag(matrix)
        return DiffusionForm(lambda args, x: jnp.asarray(constant, x.dtype), full, False, diffusing)

    def _varying_noise(self) -> DiffusionForm:
        function, shape = self._coefficient("The noise", self._problem.noise, None)
        self._require_noise_shape(located("The noise", self._problem.noise), shape)
        ito, dim = self._problem.calculus == "ito", self._dim
        full, diagonal = len(shape) == 2 and dim > 1, self._as_diagonal(function)

        def diffusion(args: Args, x: jax.Array) -> jax.Array:
            if len(shape) < 2:
                return diagonal(args, x) ** 2 / 2
            noise = function(args, x)
            return noise @ noise.T / 2 if full else jnp.sum(noise**2, axis=1) / 2

        def correction(args: Args, x: jax.Array) -> jax.Array:
            """The Itô drift exceeds the flux form's by ∇·D, and the Stratonovich drift by σ(∇·σ)/2.

            For a diagonal σ the second is half the first.
            """
            if full and not ito:
                return function(args, x) @ jnp.einsum("kmk->m", jax.jacfwd(function, 1)(args, x)) / 2
            slopes = jax.jacfwd(diffusion, 1)(args, x)
            return jnp.einsum("kll->k", slopes) if full else jnp.diagonal(slopes) / (1 if ito else 2)

        return DiffusionForm(diffusion, full, True, np.arange(dim), correction)

    def _require_noise_shape(self, what: str, shape: Shape) -> None:
        if shape[:1] not in ((), (self._dim,)) or len(shape) > 2 or 0 in shape:
            raise InputError(
                f"{what} has shape {shape}. Give a number, a diagonal of shape ({self._dim},), "
                f"or a matrix of shape ({self._dim}, m) for m Brownian motions."
            )


def _is_diagonal(matrix: np.ndarray) -> bool:
    return bool((matrix == np.diag(np.diag(matrix))).all())


def by_name(given: Any, field: str, example: str, most: int, remedy: str) -> Mapping[str, Any]:
    """Check a field of the Problem that holds functions by name, and may be None."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"`{field}` must give functions by name, as in {example}.")
    if len(given) > most:
        raise InputError(f"There are {len(given)} {field}, and the limit is {most}. {remedy}")
    return given


def _given_rates(what: str, function: Any, names: Sequence[str], exits: Sequence[str]) -> Any:
    """The function with the exit rates as a last positional argument, in a vector in place of a dictionary."""
    try:
        inspect.signature(function).bind(*names, exit_rate=None)
    except TypeError:
        raise InputError(f"{located(what, function)} must take ({', '.join(names)}, *, exit_rate).") from None

    def with_rates(*arguments: Any) -> Any:
        return function(*arguments[:-1], exit_rate=dict(zip(exits, arguments[-1], strict=True)))

    with_rates.func = function  # type: ignore[attr-defined]  # As on a partial, so that messages name the user's line
    return with_rates


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _required(function: Any) -> int:
    """How many arguments a function must be given. One with a default is never taken for the time or the means."""
    declared = (each for name, each in _parameters(function).items() if name != "exit_rate")
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in declared)

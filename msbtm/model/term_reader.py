"""Check the functions and constants of a `Problem`, and give each as a term that takes `Args`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model import keywords
from msbtm.model.arrays import finite_array, is_traced, require_semidefinite, square_matrix
from msbtm.model.bounds import Bounds
from msbtm.model.kernels import LinearKernel, SeparableKernel
from msbtm.model.keywords import Census, required
from msbtm.model.problem import Problem
from msbtm.model.snapshots import Recording, Shape
from msbtm.model.sphere import Sphere
from msbtm.model.starts import Start
from msbtm.model.terms import LARGEST_LIFTED, Args, Exits, Function, Linear, Separable
from msbtm.model.user_code import checked_function, located

MAX_STATISTICS = 2**17
_PRESSURE_NODES = 8  # Of Gauss and Legendre's rule. They are exact for D = ρᵖ, with p = −1/2, 0, 1/2 and so on to 7.


class DiffusionForm(NamedTuple):
    """The diffusion D, with what is known of its form."""

    at: Function  # D among the diffusing coordinates: a matrix if `full`, else its diagonal
    full: bool
    varies: bool  # Whether the user gave a function
    coordinates: np.ndarray  # The diffusing coordinates
    correction: Function | None = None  # What an SDE's drift loses when it is put in flux form
    takes_density: bool = False  # If so, `at` is the mean of D over the densities from 0 to ρ.


class TermReader:
    """Checks and records a problem's functions one by one, and gives each as a term that takes `Args`."""

    def __init__(self, problem: Problem, dim: int, bounds: Bounds, census: Census) -> None:
        self._problem, self._dim, self._bounds, self._census = problem, dim, bounds, census
        self.sphere = Sphere.of(problem.sphere)
        self._means: Shape | None = None  # The shape of what `statistics` returns
        self.recorded: list[Recording] = []  # The user's functions so far
        self.timed: list[Recording] = []  # Those that read the time
        self.matrices: list[np.ndarray] = []  # The constant terms
        self.read: set[str] = set()  # The arguments that they read, by name
        self.takes_means, self._statistics = False, None
        if problem.statistics is not None:
            self._statistics, self._means = self.checked("`statistics`", problem.statistics, ["x"], None)
            if not 0 < (count := int(np.prod(self._means))) <= MAX_STATISTICS:
                raise InputError(f"`statistics` must return 1 to {MAX_STATISTICS:,} numbers, not {count:,}.")

    @property
    def mean_count(self) -> int:
        """The length of `Args.means`."""
        return self._census.mean_count(0 if self._means is None else int(np.prod(self._means)))

    def statistics(self) -> Function | None:
        """The term whose mean over a cloud is that cloud's part of `Args.means`."""
        own, shared = self._statistics, self._census.shared

        def row(args: Args, x: jax.Array) -> jax.Array:
            return jnp.concatenate([own(args, x).ravel() if own else x[:0], args.numbers[:shared]])

        return row if shared else own and (lambda *both: own(*both).ravel())

    def checked(
        self,
        what: str,
        function: Any,
        names: Sequence[str],
        allowed: Sequence[Shape] | None,
        takes_keywords: bool = False,
        confined: bool = True,
    ) -> tuple[Function, Shape]:
        """Check a user's function of the arguments in `names`. Returns it as a term, with the shape of its result.

        If `confined`, its points are first moved inside the bounds. They are always moved onto any sphere.
        """
        census, what = self._census, what + self._census.of_whom
        asked = census.keywords_of(located(what, function), function, takes_keywords)
        every = [*names, *asked]
        shapes = {name: census.shape_of(name, self._dim, self._means or ()) for name in every}
        plain, shape = checked_function(what, census.adapted(what, function, names, asked), shapes, allowed)
        self.recorded.append(plain)
        self.read |= {name for at, name in enumerate(every) if plain.reads(at)}
        if "t" in names and plain.reads(0):
            self.timed.append(plain)

        def term(args: Args, *points: jax.Array) -> jax.Array:
            placed = (self.sphere.onto(self._bounds.inside(x) if confined else x) for x in points)
            return plain(
                *(
                    census.value_of(name, args, shapes[name]) if name in keywords.TOLD else next(placed)
                    for name in every
                )
            )

        return term, shape

    def drift(self, diffusion: DiffusionForm) -> Function:
        """The drift in flux form, without the mean field."""
        own: Function = lambda args, x: jnp.zeros_like(x)  # noqa: E731
        if self._problem.drift is not None:
            own = self._coefficient("The drift", self._problem.drift, [(self._dim,)])[0]
        if (correction := diffusion.correction) is None:
            return self._projected(own)
        return self._projected(lambda args, x: own(args, x) - correction(args, x))

    def diffusion(self) -> DiffusionForm:
        problem = self._problem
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
            found = self._varying_diffusion()
        else:
            found = self._constant_diffusion()
        if found.full and self.sphere:
            raise InputError(
                "With a `sphere`, the diffusion or noise must be a number or a diagonal, and not a matrix. "
                "Use coordinates whose noises are independent."
            )
        if problem.collisions is None or found.full:
            return found
        return found._replace(at=lambda args, x: jnp.diag(found.at(args, x)), full=True)

    def exits(self) -> Exits | None:
        """A function for each exit of any species. That of an exit which this species lacks is always 1."""
        given, first = self._problem.exits or {}, len(self.recorded)
        each = [
            self.checked(f"The exit '{name}'", given[name], ["t", "x"], [()], confined=False)[0]
            if name in given
            else lambda args, x: jnp.ones_like(x[0])
            for name in self._census.exits
        ]
        affine = not self.sphere and all(plain.is_affine_in(1) for plain in self.recorded[first:])
        return Exits(tuple(each), affine, self._bounds) if each else None

    def reset(self) -> Function | None:
        if self._problem.reset is None:
            return None
        if not self._census.exits:
            raise InputError("`reset` returns the mass that leaves by the `exits`. Give some, or remove it.")
        if isinstance(self._problem.reset, Start):
            return None
        return self.checked("The reset", self._problem.reset, ["t", "x"], [(self._dim,)])[0]

    def growth(self) -> Function | None:
        return None if self._problem.growth is None else self._coefficient("The growth", self._problem.growth, [()])[0]

    def rate(self, what: str, given: Any) -> Function:
        """A rate of switching."""
        if callable(given):
            if keywords.takes(given, "mass"):
                raise InputError(f"{located(what, given)} takes `mass`, but belongs to two species. Take `masses`.")
            return self._coefficient(what, given, [()])[0]
        if (number := finite_array(given, what, traceable=True)).shape:
            raise InputError(f"{what} must be one number, or a function of (t, x).")
        self.matrices.append(number)
        return lambda args, x: jnp.asarray(number, x.dtype)

    def kernel(self, given: Any, what: str = "The kernel") -> Function | None:
        """The kernel, times the mass if that can change, since the solver takes a plain mean over the particles.

        Among species the solver multiplies by the source's mass itself.
        """
        if given is None:
            return None
        kernel, census = self._kernel(given, what), self._census

        def by_mass(term: Function) -> Function:
            if census.species or not census.changes_mass:
                return term
            return lambda args, *points: census.value_of("mass", args, ()) * term(args, *points)

        if isinstance(kernel, Linear) and self.sphere:  # Its projection is no longer linear in x.
            kernel = _as_separable(kernel)
        if isinstance(kernel, Separable):
            target = by_mass(kernel.target)
            return Separable(
                lambda args, x: self.sphere.tangent(x, target(args, x).T).T if self.sphere else target(args, x),
                kernel.source,
            )
        return Linear(by_mass(kernel.matrix)) if isinstance(kernel, Linear) else self._projected(by_mass(kernel))

    def _kernel(self, kernel: Any, what: str) -> Function:
        dim = self._dim
        if isinstance(kernel, LinearKernel):
            if not callable(kernel.matrix):
                matrix = square_matrix(kernel.matrix, dim, "The LinearKernel's matrix", traceable=True)
                self.matrices.append(matrix)
                if matrix.size > LARGEST_LIFTED and not is_traced(matrix) and _is_diagonal(matrix):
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
        return self._timed(what, kernel, ["x", "y"], [(dim,)])[0]

    def collisions(self) -> Function | None:
        if self._problem.collisions is None:
            return None
        if self.sphere or self._census.species:
            raise InputError("`collisions` cannot have a `sphere` or `species`. Remove one or the other.")
        if self._census.changes_mass:
            raise InputError("`collisions` cannot have `exits` or `growth`. Remove one or the other.")
        if self._bounds:
            raise InputError("`collisions` cannot have `bounds`, since a wall would take momentum. Remove the bounds.")
        return self._timed("`collisions`", self._problem.collisions, ["v", "w"], [(self._dim, self._dim)])[0]

    def _timed(
        self, what: str, function: Any, points: list[str], allowed: Sequence[Shape] | None
    ) -> tuple[Function, Shape]:
        """Check a function of these points, which may take the time before them."""
        return self.checked(what, function, ["t"] * (required(function) == len(points) + 1) + points, allowed)

    def _coefficient(self, what: str, function: Any, allowed: list[Shape] | None) -> tuple[Function, Shape]:
        """Check a function of (t, x), which may also take the means of `statistics` and the keywords."""
        takes_means = self._means is not None and required(function) == 3
        self.takes_means |= takes_means
        return self.checked(what, function, ["t", "x", *["m"] * takes_means], allowed, takes_keywords=True)

    def _projected(self, term: Function) -> Function:
        """The part of a velocity that is tangent to any sphere, at the term's first point."""
        return lambda args, x, *partner: self.sphere.tangent(x, term(args, x, *partner))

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

    def _varying_diffusion(self) -> DiffusionForm:
        """With D(ρ), the flux D∇ρ is the gradient of a pressure P(ρ). The solver needs P/ρ, as the SDE's diffusion."""
        dim, takes_density = self._dim, keywords.takes(self._problem.diffusion, "density")
        function, shape = self._coefficient("The diffusion", self._problem.diffusion, [(), (dim,), (dim, dim)])
        full = len(shape) == 2 and dim > 1
        at = function if full else self._as_diagonal(function)

        def pressure_over_density(args: Args, x: jax.Array) -> jax.Array:
            nodes, weights = (part.astype(x.dtype) for part in np.polynomial.legendre.leggauss(_PRESSURE_NODES))
            roots = (nodes + 1) / 2  # The integral is over √ρ, in which even D = 1/√ρ is smooth.
            each = jax.vmap(lambda share: at(args._replace(density=share * args.density), x), out_axes=-1)(roots**2)
            return jnp.sum(each * (weights * roots), axis=-1)

        # A function may switch a coordinate's diffusion on at any time, so all of them get a score.
        return DiffusionForm(
            pressure_over_density if takes_density else at, full, True, np.arange(dim), None, takes_density
        )

    def _varying_noise(self) -> DiffusionForm:
        function, shape = self._coefficient("The noise", self._problem.noise, None)
        self._require_noise_shape(located("The noise", self._problem.noise), shape)
        ito, dim = self._problem.calculus == "ito", self._dim
        if (takes_density := keywords.takes(self._problem.noise, "density")) and not ito:
            raise InputError('A `noise` that takes `density` needs calculus = "ito". Convert it, or give `diffusion`.')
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

        return DiffusionForm(diffusion, full, True, np.arange(dim), correction, takes_density)

    def _require_noise_shape(self, what: str, shape: Shape) -> None:
        if shape[:1] not in ((), (self._dim,)) or len(shape) > 2 or 0 in shape:
            raise InputError(
                f"{what} has shape {shape}. Give a number, a diagonal of shape ({self._dim},), "
                f"or a matrix of shape ({self._dim}, m) for m Brownian motions."
            )


def _as_separable(kernel: Linear) -> Separable:
    def target(args: Args, x: jax.Array) -> jax.Array:
        return kernel.matrix(args) @ jnp.column_stack([x, -np.eye(len(x), dtype=x.dtype)])

    return Separable(target, lambda args, y: jnp.append(jnp.ones_like(y[:1]), y))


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

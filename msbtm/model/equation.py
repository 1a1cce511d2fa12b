"""A `Problem`, checked and put in the one form that the solver reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_array, require_semidefinite, square_matrix, wrap
from msbtm.model.kernels import LinearKernel, SeparableKernel
from msbtm.model.point_table import default_names
from msbtm.model.problem import Problem
from msbtm.model.sampling import Draws
from msbtm.model.starts import LogDensity, Particles, Start
from msbtm.model.user_code import checked_function, located

MAX_DIMENSION = 256
MAX_OBSERVABLES = 32

Field = Callable[[jax.Array, jax.Array], jax.Array]


@dataclass(frozen=True, eq=False)
class Equation:
    """Every function takes one point and returns an array of the point's dtype."""

    problem: Problem
    names: tuple[str, ...]
    periods: np.ndarray  # 0 for a coordinate without a period
    drift: Field
    kernel: Field | None
    diffusion: Field  # Among the diffusing coordinates: a matrix if `full_diffusion`, else a diagonal
    full_diffusion: bool
    diffusing: np.ndarray  # The coordinates along which the flow needs the score
    log_density: LogDensity | None
    observables: dict[str, Callable[[jax.Array], jax.Array]]

    @property
    def dim(self) -> int:
        return len(self.names)

    def draw(self, draws: Draws, first: int = 0, stop: int | None = None) -> np.ndarray:
        stop = draws.total if stop is None else stop
        return wrap(self.problem.initial._draw(draws, first, stop, self.periods), self.periods)


def equation_of(problem: Problem) -> Equation:
    """Check types and shapes, evaluating nothing. `msbtm.model.probes` then checks the values."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected an msbtm.Problem, not {problem!r:.60}.")
    if not isinstance(problem.initial, Start):
        raise InputError("`initial` must be an msbtm.Gaussian, Mixture, Uniform, Sampler or Particles.")
    given = _given_names(problem)
    if isinstance(problem.initial, Particles):
        problem = replace(problem, initial=problem.initial._named(given))
    periods = _periods(problem)
    dim = len(periods)
    if dim > MAX_DIMENSION:
        raise InputError(
            f"The start has {dim} coordinates, and the limit is {MAX_DIMENSION}. "
            "If it is a table of particles, it needs a particle a row."
        )
    names = default_names(dim) if given is None else given
    if len(names) != dim:
        raise InputError(f"`names` must be {dim} different strings, one a coordinate, not {names!r:.80}.")
    drift = problem.drift if problem.drift is not None else lambda t, x: jnp.zeros_like(x)
    diffusion, full, diffusing = _diffusion(problem, dim)
    return Equation(
        problem=problem,
        names=names,
        periods=periods,
        drift=checked_function("The drift", drift, {"t": (), "x": (dim,)}, [(dim,)])[0],
        kernel=_kernel(problem, dim),
        diffusion=diffusion,
        full_diffusion=full,
        diffusing=diffusing,
        log_density=problem.initial._log_density(periods),
        observables=_observables(problem, dim),
    )


def _periods(problem: Problem) -> np.ndarray:
    period = problem.period
    if period is None:
        return np.zeros(problem.initial._dimension(0))
    shared = isinstance(period, Real | str) or getattr(period, "ndim", None) == 0
    entries = np.atleast_1d(np.array(period, dtype=object)).tolist()
    given = finite_array([entry for entry in entries if entry is not None], "The period")
    if (given <= 0).any():
        raise InputError("A period must be above 0. Write None for a coordinate that has none.")
    dim = problem.initial._dimension(len(given))
    if not shared and len(entries) != dim:
        raise InputError(f"The period has {len(entries)} entries, but the start has {dim} coordinates.")
    if shared and getattr(problem.initial, "others", None):
        raise InputError("Give the period as a list, with None for each coordinate of Uniform's `others`.")
    return np.broadcast_to([0.0 if entry is None else float(entry) for entry in entries], dim).copy()


def _given_names(problem: Problem) -> tuple[str, ...] | None:
    if problem.names is None:
        return None
    names = (problem.names,) if isinstance(problem.names, str) or not np.iterable(problem.names) else (*problem.names,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) != len(names):
        raise InputError(f"`names` must be different strings, one a coordinate, not {problem.names!r:.80}.")
    return names


def _observables(problem: Problem, dim: int) -> dict[str, Callable[[jax.Array], jax.Array]]:
    given = {} if problem.observables is None else problem.observables
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError('`observables` must give functions by name, as in {"energy": lambda x: x @ x / 2}.')
    if len(given) > MAX_OBSERVABLES:
        raise InputError(f"There are {len(given)} observables, and the limit is {MAX_OBSERVABLES}. Remove some.")
    return {
        name: checked_function(f"The observable '{name}'", function, {"x": (dim,)}, [()])[0]
        for name, function in given.items()
    }


def _kernel(problem: Problem, dim: int) -> Field | None:
    kernel = problem.kernel
    if kernel is None:
        return None
    if isinstance(kernel, LinearKernel):
        return LinearKernel(square_matrix(kernel.matrix, dim, "The LinearKernel's matrix"))
    if isinstance(kernel, SeparableKernel):
        source, terms = checked_function("The kernel's source", kernel.source, {"y": (dim,)}, None)
        if len(terms) != 1:
            raise InputError(f"{located('The source', kernel.source)} returned shape {terms}, not (m,).")
        shapes = [(dim, *terms), terms] if dim == 1 else [(dim, *terms)]
        target, _ = checked_function("The kernel's target", kernel.target, {"x": (dim,)}, shapes)
        return SeparableKernel(lambda x: target(x).reshape(dim, -1), source)
    return checked_function("The kernel", kernel, {"x": (dim,), "y": (dim,)}, [(dim,)])[0]


def _diffusion(problem: Problem, dim: int) -> tuple[Field, bool, np.ndarray]:
    if callable(problem.diffusion):
        shapes = [(), (dim,), (dim, dim)]
        function, shape = checked_function("The diffusion", problem.diffusion, {"t": (), "x": (dim,)}, shapes)
        # A function may switch a coordinate's diffusion on at any time, so all of them get a score.
        if len(shape) == 2 and dim > 1:
            return function, True, np.arange(dim)
        return (lambda t, x: jnp.broadcast_to(function(t, x).reshape(-1), dim)), False, np.arange(dim)
    matrix = square_matrix(problem.diffusion, dim, "The diffusion")
    require_semidefinite(matrix, "The diffusion")
    diffusing = np.flatnonzero(np.diag(matrix)) if matrix.any() else np.arange(dim)
    matrix = matrix[np.ix_(diffusing, diffusing)]
    full = bool((matrix != np.diag(np.diag(matrix))).any())
    constant = matrix if full else np.diag(matrix)
    return (lambda t, x: jnp.asarray(constant, x.dtype)), full, diffusing

"""Starting densities. In their methods `periods` has a period for each coordinate, or 0 for none."""

import copy
import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from msbtm.errors import InputError
from msbtm.model.arrays import checksum, finite_array, finite_vector, require_semidefinite, square_matrix, wrap
from msbtm.model.bounds import Bounds
from msbtm.model.point_sources import table_of
from msbtm.model.sampling import Draws, by_blocks
from msbtm.model.sphere import Sphere
from msbtm.model.user_code import blamed_on, checked_function

LogDensity = Callable[[jax.Array], jax.Array]

# Above this size a Sobol cloud's first two moments are already right to about 1e-4.
_MATCH_MOMENTS_UP_TO = 65_536
_MAX_IMAGES = 20_000
_MOST_UNIFORMS = 1024
_CHOOSE = "List the coordinates' columns in order, as Particles(..., columns=[names or numbers])."


class Start(ABC):
    """What the solver needs of a start. Its members are internal; use the subclasses' constructors."""

    @abstractmethod
    def _dimension(self, finite: int) -> int:
        """The number of coordinates, given that `finite` of the problem's are on a circle, a sphere or a box."""

    @abstractmethod
    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        """The particles `first` to `stop`, which never depend on how the cloud is divided."""

    def _log_density(self, periods: np.ndarray) -> LogDensity | None:
        """The log-density as a function of one point, or None where it is unknown. By default it is the user's."""
        if (given := getattr(self, "log_density", None)) is None:
            return None
        return checked_function("The start's log_density", given, {"x": (len(periods),)}, [()])[0]

    def _named(self, names: Sequence[str] | None) -> "Start":
        """The start for a problem whose coordinates have these names. Only a table's columns depend on them."""
        return self

    def _current(self) -> "Start":
        """The start that the user's arrays describe now, which later edits of them leave alone."""
        return self


def _watched(given: Any, own: np.ndarray) -> np.ndarray:
    """The array to read again at each solve: the user's own if they gave one, so that their edits show."""
    return given if isinstance(given, np.ndarray) else own


class _CubeStart(Start):
    """A start that is a map of the unit cube, and can therefore use Sobol points."""

    mean: Any  # These are JAX's tracers if they depend on a parameter of `msbtm.transport`.
    cov: Any

    @abstractmethod
    def _from_cube(self, uniforms: np.ndarray) -> np.ndarray: ...

    def _dimension(self, finite: int) -> int:
        return len(self.mean)

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        dim = len(self.mean)
        if not draws.sobol or not 2 * dim < draws.total <= _MATCH_MOMENTS_UP_TO:
            return self._from_cube(draws.uniforms(first, stop, dim))
        # A small affine correction gives a small cloud the start's exact mean and covariance.
        points = self._from_cube(draws.uniforms(0, draws.total, dim))
        offsets = points - points.mean(axis=0)
        drawn, wanted = np.linalg.cholesky(offsets.T @ offsets / draws.total), np.linalg.cholesky(self.cov)
        # A large correction would distort a mixture, whose rare component may have a point too many or few.
        if isinstance(self, Mixture) and np.abs(np.linalg.solve(drawn, wanted) - np.eye(dim)).max() > 0.02:
            return points[first:stop]
        return (self.mean + offsets @ np.linalg.solve(drawn.T, wanted.T))[first:stop]


class Gaussian(_CubeStart):
    """A normal density. Periodic coordinates wrap it.

    Args:
        mean: one number for each coordinate.
        cov: the covariance, as one variance, a diagonal or a matrix.
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        self.mean = finite_vector(mean, "The Gaussian's mean", traceable=True)
        self.cov = square_matrix(cov, len(self.mean), "The Gaussian's cov", traceable=True)
        require_semidefinite(self.cov, "The Gaussian's cov")
        try:
            self._root = self.cov.__array_namespace__().linalg.cholesky(self.cov)
        except np.linalg.LinAlgError:
            raise InputError(
                "The Gaussian's cov is singular, so it has no density. Give every direction some variance."
            ) from None
        self._given = _watched(mean, self.mean), _watched(cov, self.cov)

    def _current(self) -> "Gaussian":
        return Gaussian(*self._given)

    def _from_cube(self, uniforms: np.ndarray) -> np.ndarray:
        return self.mean + ndtri(uniforms) @ self._root.T

    def _log_density(self, periods: np.ndarray) -> LogDensity:
        xp, reach = self.cov.__array_namespace__(), np.zeros(len(periods))
        if periods.any():
            deviation = np.sqrt(np.diag(finite_array(self.cov, "With a period, the Gaussian's cov")))
            reach = np.where(periods > 0, np.ceil(5 * deviation / np.where(periods > 0, periods, 1) - 0.5), 0)
        if np.prod(2 * reach + 1) > _MAX_IMAGES:
            raise InputError("The Gaussian wraps around its periods too often. Use msbtm.Uniform instead.")
        images = np.array(list(itertools.product(*(np.arange(-n, n + 1) for n in reach)))) * periods
        whitening = xp.linalg.inv(self._root).T
        constant = xp.log(xp.diag(whitening)).sum() - len(self.mean) / 2 * np.log(2 * np.pi)

        def log_density(x: jax.Array) -> jax.Array:
            offsets = wrap(x - self.mean.astype(x.dtype), periods) + images.astype(x.dtype)
            exponents = -0.5 * jnp.sum((offsets @ whitening.astype(x.dtype)) ** 2, axis=-1)
            return constant + (exponents[0] if len(images) == 1 else jax.nn.logsumexp(exponents))

        return log_density


class Mixture(_CubeStart):
    """A weighted sum of Gaussians.

    Args:
        components: a list of `Gaussian`, all in the same number of coordinates.
        weights: one positive number for each. They need not add up to 1, and are equal by default.
    """

    def __init__(self, components: Sequence[Gaussian], weights: Any = None) -> None:
        self.components = list(components) if isinstance(components, Sequence) else []
        if not self.components or not all(isinstance(part, Gaussian) for part in self.components):
            raise InputError("A Mixture's components must be a list of msbtm.Gaussian.")
        if len({len(part.mean) for part in self.components}) > 1:
            raise InputError("A Mixture's components differ in dimension. Give their means one length.")
        shares = finite_array([1] * len(components) if weights is None else weights, "The Mixture's weights")
        if shares.shape != (len(components),) or (shares <= 0).any():
            raise InputError(f"The Mixture needs {len(components)} positive weights, one a component.")
        self.weights = shares / shares.sum()
        weighed = list(zip(self.weights, self.components, strict=True))
        self.mean = sum(weight * part.mean for weight, part in weighed)
        self.cov = sum(weight * (part.cov + (gap := part.mean - self.mean) * gap[:, None]) for weight, part in weighed)
        self._shares = _watched(weights, shares)

    def _current(self) -> "Mixture":
        return Mixture([part._current() for part in self.components], self._shares)

    def _from_cube(self, uniforms: np.ndarray) -> np.ndarray:
        chosen, uniforms = self._split(uniforms)
        points = np.empty_like(uniforms)
        for number, part in enumerate(self.components):
            points[chosen == number] = part._from_cube(uniforms[chosen == number])
        return points

    def _split(self, uniforms: Any) -> tuple[Any, Any]:
        """Each point's component, and its point of the unit cube within that component.

        The first coordinate picks the component and is then stretched back to (0, 1), so the points stay evenly spread.
        """
        xp, edges = uniforms.__array_namespace__(), np.cumsum(self.weights) - self.weights
        chosen = xp.searchsorted(edges, uniforms[:, 0], side="right") - 1
        tiny = max(np.finfo(uniforms.dtype).eps, 1e-10)
        first = xp.clip((uniforms[:, 0] - xp.take(edges, chosen)) / xp.take(self.weights, chosen), tiny, 1 - tiny)
        return chosen, xp.column_stack([first, uniforms[:, 1:]])

    def _log_density(self, periods: np.ndarray) -> LogDensity:
        parts = [part._log_density(periods) for part in self.components]
        return lambda x: jax.nn.logsumexp(jnp.stack([part(x) for part in parts]) + np.log(self.weights).astype(x.dtype))


class Uniform(Start):
    """Uniform on the coordinates that have a period or two bounds, and on any sphere.

    Args:
        others: a `Gaussian` or `Mixture` for the remaining coordinates, if there are any.
    """

    def __init__(self, others: Gaussian | Mixture | None = None) -> None:
        if others is not None and not isinstance(others, _CubeStart):
            raise InputError(
                "Uniform takes its extent from the Problem's period or bounds. "
                "Its only argument is a Gaussian or Mixture for the coordinates that have neither."
            )
        self.others = others
        self._low = self._widths = np.zeros(0)
        self._is_other = np.zeros(0, bool)
        self._sphere = Sphere()

    def _current(self) -> "Uniform":
        return Uniform(self.others and self.others._current())

    def _filling(self, bounds: Bounds, periods: np.ndarray, sphere: Sphere) -> "Uniform":
        """A copy that knows its extent in a problem with these bounds, periods and sphere."""
        filled = copy.copy(self)
        filled._low = np.where(bounds.closed, bounds.low, -periods / 2)
        filled._widths = np.where(bounds.closed, bounds.high - bounds.low, periods)
        filled._sphere, filled._is_other = sphere, (filled._widths == 0) & ~sphere.holds(len(periods))
        return filled

    def _dimension(self, finite: int) -> int:
        if not finite:
            raise InputError(
                "A Uniform start needs periodic coordinates or a box. Give the Problem a period, bounds or a sphere."
            )
        return finite + (len(self.others.mean) if self.others else 0)

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        uniforms = draws.uniforms(first, stop, len(periods))
        points = self._low + uniforms * self._widths
        if self.others:
            points[:, self._is_other] = self.others._from_cube(uniforms[:, self._is_other])
        if axes := self._sphere.axes:
            points[:, axes] = self._sphere.from_cube(uniforms[:, axes[:-1]])
        return points

    def _log_density(self, periods: np.ndarray) -> LogDensity:
        constant = -float(np.log(self._widths[self._widths > 0]).sum()) - self._sphere.log_area
        if self.others is None:
            return lambda x: jnp.full((), constant, x.dtype)
        rest = np.flatnonzero(self._is_other)
        others = self.others._log_density(periods[rest])
        assert others is not None
        return lambda x: constant + others(x[rest])


class Point(Start):
    """All the mass at one point, for a transition density.

    The first frame shows a Gaussian about it, far narrower than the cloud at the next frame.

    Args:
        position: one number for each coordinate.
    """

    def __init__(self, position: Any) -> None:
        self.position = finite_vector(position, "The Point's position")
        self._given = _watched(position, self.position)

    def _current(self) -> "Point":
        return Point(self._given)

    def _dimension(self, finite: int) -> int:
        return len(self.position)

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        return np.tile(self.position, (stop - first, 1))


class Sampler(Start):
    """Any density, from a function that draws points.

    Args:
        sample: `(key, count) -> (count, d)`, for a key of `jax.random`.
        log_density: `x -> ()`, normalised, and periodic in periodic coordinates. Without it, one is fitted.
        uniforms: a number k, with which `sample` instead maps an array (count, k) of points of the unit cube.
            Those are Sobol points, which have far less noise.
    """

    def __init__(
        self, sample: Callable[..., Any], log_density: Callable[..., Any] | None = None, *, uniforms: int | None = None
    ) -> None:
        if uniforms is not None and (not isinstance(uniforms, int) or not 1 <= uniforms <= _MOST_UNIFORMS):
            raise InputError(f"`uniforms` must be a whole number from 1 to {_MOST_UNIFORMS}, not {uniforms!r:.40}.")
        self.sample, self.log_density, self.uniforms = sample, log_density, uniforms

    def _sampled(self, size: int, *arguments: Any) -> np.ndarray:
        with blamed_on("The sampler", self.sample):
            drawn = self.sample(*arguments)
        points = finite_array(drawn, "What the sampler returns")
        if points.ndim not in (1, 2) or len(points) != size:
            raise InputError(f"Asked for {size} points, the sampler gave shape {points.shape}. Return (count, d).")
        return points.reshape(size, -1)

    def _dimension(self, finite: int) -> int:
        return self._draw(Draws(4), 0, 4, np.zeros(0)).shape[1]

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        if self.uniforms:
            # In float32 a number nearer to 1 would round to it.
            return self._sampled(stop - first, np.minimum(draws.uniforms(first, stop, self.uniforms), 1 - 2.0**-24))

        def block(number: int, size: int) -> np.ndarray:
            points = self._sampled(size, jax.random.fold_in(jax.random.key(draws.seed), number), size)
            # A run may use only part of a block, and the sampler may have ordered it.
            return np.random.default_rng([draws.seed, number]).permutation(points)

        return by_blocks(block, first, stop)


class Density(Start):
    """A density given by a formula. The run draws from it within the Problem's bounds, and normalises it there.

    Args:
        log_density: its logarithm up to a constant, as `x -> ()`.
        dim: the number of coordinates.
    """

    def __init__(self, log_density: Callable[..., Any], dim: int) -> None:
        if not callable(log_density):
            raise InputError(f"A Density needs its logarithm as a function of x, not {log_density!r:.60}.")
        if isinstance(dim, bool) or not isinstance(dim, Integral) or dim < 1:
            raise InputError(f"A Density's `dim` must be its number of coordinates, not {dim!r:.40}.")
        self.log_density: Callable[..., Any] = log_density
        self.dim: int = int(dim)

    def _dimension(self, finite: int) -> int:
        return self.dim

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        raise TypeError("A Density is drawn from once it has been normalised in a problem's space.")


class Particles(Start):
    """Given particles, one a row.

    Args:
        points: an array (N, d), a pandas DataFrame, or the path of a `.npy` or CSV file.
        log_density: `x -> ()`, normalised. Without it, one is fitted to the points.
        columns: the coordinates' columns in order, by name or by number from 0. By default they are those with the
            Problem's `names`, or else all except an index.
    """

    def __init__(
        self, points: Any, log_density: Callable[..., Any] | None = None, *, columns: Sequence[str | int] | None = None
    ) -> None:
        self._table, self.log_density = table_of(points, "The particles"), log_density
        self._chosen = None if columns is None else self._table.chosen(columns)
        self._given = None if isinstance(points, str | os.PathLike) else (points, columns)
        self._as_read = 0  # The checksum of `points` before any change

    def _current(self) -> "Particles":
        """Read an array or a DataFrame again, unless the user has changed `points`. A file is read only once."""
        if self._given is None or ("points" in vars(self) and checksum(self.points) != self._as_read):
            return self
        return Particles(self._given[0], self.log_density, columns=self._given[1])

    @cached_property
    def points(self) -> np.ndarray:
        """The chosen columns, or else all but the index, in the table's order."""
        points = self._table.take(self._chosen or self._table.in_order(_CHOOSE))
        self._as_read = checksum(points) if self._given else 0
        return points

    def _named(self, names: Sequence[str] | None) -> "Particles":
        """A copy whose columns are the problem's coordinates. Other problems may share the original."""
        named, places = copy.copy(self), self._table.coordinates(names, self._chosen, _CHOOSE)
        # Where the columns stay as they are, so do any changes that the user has made to `points`.
        if "points" not in vars(self) or places != (self._chosen or self._table.unlabelled()):
            named.points = self._table.take(places)
        return named

    def _dimension(self, finite: int) -> int:
        return self.points.shape[1]

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        rows = np.arange(first, stop) % len(self.points)
        if draws.total < len(self.points):  # The table may be sorted, so its first rows would be no fair sample.
            rows = np.random.default_rng(draws.seed).choice(len(self.points), draws.total, replace=False)[first:stop]
        return np.asarray(self.points[rows], np.float64)

"""Draw from a `Density`, and find its normalising constant: by quadrature on a line, and else by tempering."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.compilation.functions import Compiled
from msbtm.errors import InputError
from msbtm.model.arrays import finite_or_zero
from msbtm.model.bounds import Bounds
from msbtm.model.sampling import Draws, by_blocks
from msbtm.model.snapshots import Recording
from msbtm.model.sphere import Sphere
from msbtm.model.starts import Density, LogDensity, Sampler
from msbtm.model.tempering import CHAINS, REPEATS_AT_ONCE, Tempered, Tempering
from msbtm.model.user_code import checked_function, full_precision, located

_NODES_AT_ONCE = 2**15
# The grid's nodes are logarithms of the distance from 0 or from a bound, up to `_GRID_END` either way.
# A formula with mass beyond `_MASS_END` is taken to have no finite integral.
_GRID_END, _MASS_END, _FINEST_LENGTH = 56, 42, 1e-6
_REFINEMENTS = 3
# Blocks are added until the logarithm of the constant has this standard error.
_WANTED_ERROR, _FEWEST_BLOCKS, _MOST_BLOCKS = 0.003, 8, 32


class Normalised(Sampler):
    """A `Density` that can be drawn from in a problem's space.

    The formula's integral is exp(`log_mass`), and `log_mass_error` is the standard error of `log_mass`.
    """

    log_mass: float
    log_mass_error: float

    def __init__(self, density: Density, formula: Recording, box: Bounds) -> None:
        self.log_density, self.formula, self._box = density.log_density, formula, box
        self._what = located("The Density's formula", density.log_density)

    def _dimension(self, finite: int) -> int:
        return len(self._box.low)

    def _log_density(self, periods: np.ndarray) -> LogDensity:
        return lambda x: self.formula(x) - self.log_mass

    def _placed(self, u: Any) -> tuple[Any, Any]:
        """Map unbounded coordinates into the box. Returns the points, and the logarithm of the map's Jacobian."""
        xp, box = u.__array_namespace__(), self._box
        low, high = (finite_or_zero(end).astype(u.dtype) for end in (box.low, box.high))
        width, v = np.where(box.closed, high - low, 1), xp.where(box.bounded, u, 0)
        log_share = -xp.logaddexp(0.0, -v)
        gap = xp.exp(xp.where(box.closed, log_share, v)) * width
        x = xp.where(np.isfinite(box.low), low + gap, xp.where(np.isfinite(box.high), high - gap, u))
        return x, xp.where(box.closed, np.log(width) + 2 * log_share - v, v).sum(axis=-1)

    def _value(self, x: jax.Array) -> jax.Array:
        """The formula at a point, with −inf for NaN: there is no mass where it is undefined, as log x is below 0."""
        with full_precision():
            value = self.formula(self._box.inside(x))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def _unbounded_mass(self) -> InputError:
        return InputError(
            f"{self._what} has no finite integral. Give the logarithm of a density, which must fall far out, "
            "or give the Problem `bounds`."
        )

    def _no_mass(self) -> InputError:
        return InputError(
            f"{self._what} is −inf or NaN at nearly every point that was tried. "
            "Give the region that holds its mass as `bounds`, or use msbtm.Sampler."
        )


class _OnALine(Normalised):
    """A density in one dimension. Draws invert its cumulative distribution, so Sobol points stay evenly spread."""

    uniforms = 1

    def __init__(self, density: Density, formula: Recording, box: Bounds) -> None:
        super().__init__(density, formula, box)
        self._values = Compiled(jax.vmap(self._value), formula.key("formula in a box", box))
        nodes = np.linspace(-_GRID_END, _GRID_END, 4 * _NODES_AT_ONCE)
        logs = self._logs(nodes)
        for _ in range(_REFINEMENTS):
            cumulative = self._integrated(nodes, logs)[0]
            more = np.interp((np.arange(_NODES_AT_ONCE) + 0.5) / _NODES_AT_ONCE, cumulative, nodes)
            nodes, order = np.unique(np.append(nodes, more), return_index=True)
            logs = np.append(logs, self._logs(more))[order]
        self._nodes, (self._cumulative, self.log_mass) = nodes, self._integrated(nodes, logs)
        self.log_mass_error = abs(self._integrated(nodes[::2], logs[::2])[1] - self.log_mass)
        below, above = np.interp([-_MASS_END, _MASS_END], nodes, self._cumulative)
        if above - below < 0.99:
            raise self._unbounded_mass()

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        return self._points(np.interp(draws.uniforms(first, stop, 1)[:, 0], self._cumulative, self._nodes))[0]

    def _points(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._box:
            return self._placed(nodes[:, None])
        return _FINEST_LENGTH * np.sinh(nodes[:, None]), np.log(_FINEST_LENGTH * np.cosh(nodes))

    def _logs(self, nodes: np.ndarray) -> np.ndarray:
        x, log_slopes = self._points(nodes)
        return np.concatenate([self._values(part) for part in x.reshape(-1, _NODES_AT_ONCE, 1)]) + log_slopes

    def _integrated(self, nodes: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
        if not np.isfinite(largest := logs.max()):
            raise self._unbounded_mass() if largest > 0 else self._no_mass()
        heights = np.exp(logs - largest)
        cumulative = np.append(0, np.cumsum(np.diff(nodes) * (heights[1:] + heights[:-1]) / 2))
        return cumulative / cumulative[-1], float(largest + np.log(cumulative[-1]))


class _InSpace(Normalised):
    """A density in several dimensions. Each block of particles is tempered by itself, so their errors average out.

    The first `_MOST_BLOCKS` choose their own moves, so a small cloud needs only one compiled program. Later blocks
    repeat the first block's moves, which takes far fewer calls of the device.
    """

    uniforms = None

    def __init__(self, density: Density, formula: Recording, box: Bounds) -> None:
        super().__init__(density, formula, box)

        def log_density(u: jax.Array) -> jax.Array:
            x, log_slopes = self._placed(u)
            return self._value(x) + log_slopes

        self._tempering = Tempering(log_density, box.bounded, formula.key("tempering", box))
        if (widest := self._tempering.widest_reference()) is None:
            raise self._no_mass()
        found = self._tempering.run(widest, np.random.default_rng(0))
        if found is None or not self._tempering.falls_off(found.draws):
            raise self._unbounded_mass()
        self._reference = self._tempering.reference_around(found.draws)
        self._block = functools.lru_cache(_MOST_BLOCKS)(self._tempered)
        self._moves = self._block(0, 0).moves
        for count in range(_FEWEST_BLOCKS, _MOST_BLOCKS + 1):
            logs = np.array([self._block(0, number).log_mass for number in range(count)])
            masses = np.exp(logs - logs.max())  # The masses are averaged, since their logarithms are biased.
            self.log_mass = float(logs.max() + np.log(masses.mean()))
            self.log_mass_error = float(masses.std(ddof=1) / masses.mean() / math.sqrt(count))
            if self.log_mass_error <= _WANTED_ERROR:
                break

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        later, repeated = range(max(first // CHAINS, _MOST_BLOCKS), -(-stop // CHAINS)), {}
        for low in range(0, len(later), REPEATS_AT_ONCE):
            randoms = {
                number: np.random.default_rng([draws.seed, number, 2]) for number in later[low:][:REPEATS_AT_ONCE]
            }
            found = self._tempering.repeat(self._reference, self._moves, list(randoms.values()))
            for (number, random), u in zip(randoms.items(), found, strict=True):
                if u is not None:
                    repeated[number] = u[random.permutation(CHAINS)]

        def block(number: int, size: int) -> np.ndarray:
            assert size == CHAINS
            return self._placed(repeated[number] if number in repeated else self._block(draws.seed, number).draws)[0]

        return by_blocks(block, first, stop)

    def _tempered(self, seed: int, number: int) -> Tempered:
        random = np.random.default_rng([seed, number, 1])
        if (found := self._tempering.run(self._reference, random)) is None:
            raise self._unbounded_mass()
        return found._replace(draws=random.permutation(found.draws))


def normalised(density: Density, bounds: Bounds, periods: np.ndarray, sphere: Sphere) -> Normalised:
    """Normalise a formula over the region within the bounds, over one period of each circle, and over any sphere."""
    given = checked_function("The Density's formula", density.log_density, {"x": (density.dim,)}, [()])[0]
    box = Bounds(np.where(periods > 0, -periods / 2, bounds.low), np.where(periods > 0, periods / 2, bounds.high))

    def with_a_length(x: jax.Array) -> jax.Array:
        """A density in space whose directions follow the formula, and whose lengths are a standard Gaussian's."""
        return given(sphere.onto(x)) + (1 - sphere.radius(x)[0] ** 2) / 2

    formula = Recording.of(with_a_length, [(density.dim,)]) if sphere else given
    with np.errstate(all="ignore"):
        found = (_OnALine if density.dim == 1 else _InSpace)(density, formula, box)
    if sphere:  # The integral over the length is known.
        found.log_mass -= (1 + len(sphere.axes) * math.log(2 * math.pi)) / 2 - sphere.log_area
    return found

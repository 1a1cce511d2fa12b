"""Means over all pairs: gather the sources, then sum over them a tile at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.arrays import wrap
from msbtm.solver.field.footprint import FEWEST_SOURCES, MOST_VALUES, values_a_point
from msbtm.solver.field.scalarise import LARGEST_APART, on_components

# XLA's CPU back end fuses additions written out, and reduces badly. A GPU wants few, wide reductions.
_CPU_SOURCES = 8
# The values of a tile: on a CPU, on a GPU, and there for a kernel taken apart, whose table is fused into its sum
_CPU_TILE, _GPU_TILE, _GPU_PAIRS = 2**18, 2**26, 2**28
_MOST_COMPONENTS, _MOST_SHARED = 8, 256


def softened_share(softening: float, particles: int) -> float:
    """The share of all pairs that lie within the softening length. Each particle has √N/4 such neighbours."""
    return softening / (4 * math.sqrt(particles))


class Softening:
    """Damps the close pairs of a singular kernel, which would set the step for all."""

    def __init__(self, amount: float, reads: Sequence[int], periods: np.ndarray) -> None:
        self._amount, self._reads, self._periods = amount, reads, periods

    def sharpness(self, particles: int, spread: Array) -> Array:
        """One over the length, which follows the cloud's spread."""
        return 1 / ((self.length(particles) or 1.0) * spread)

    def length(self, particles: int) -> float:
        """In standard deviations. It is set as if the cloud were Gaussian."""
        reads = len(self._reads)
        return 2 * (softened_share(self._amount, particles) * math.gamma(reads / 2 + 1)) ** (1 / reads)

    def __call__(self, value: Array, gap: Array, sharpness: Array) -> Array:
        gap = wrap(gap, self._periods) * sharpness
        squared = sum(gap[axis] ** 2 for axis in self._reads)
        if self._amount:
            value *= 1 - jnp.exp(-(squared**2))  # This is 1 to rounding beyond two lengths.
        # In forward mode `where` drops the NaN of a self-pair from the derivative too.
        return jnp.where(squared > (1e-4 if self._amount else 0), value, 0)


class PairSum:
    """Of `function(target, source, shared) -> vectors`, whose three arguments are vectors too."""

    def __init__(self, function: Callable[..., Any], dim: int, platform: str) -> None:
        self._function, self._dim, self._platform = function, dim, platform
        self._taken_apart: dict[Any, Callable[..., list[Array]]] = {}
        self._held: dict[Any, int] = {}

    def mean(self, targets: Array, sources: Array, shared: Array) -> Array:
        """A row for each target, with all the function's components."""
        apart = self._dim <= _MOST_COMPONENTS and len(shared) <= _MOST_SHARED
        unrolled, width = self._platform == "cpu" and apart, sources.shape[1]
        size = (_CPU_TILE if self._platform == "cpu" else _GPU_TILE) // (targets.size * self._dim)
        if apart:
            size = _CPU_SOURCES if unrolled else _GPU_PAIRS // len(targets)
        # A function with large arrays of its own is not taken apart, and they may be held for every pair of the tile.
        if (held := self._values_a_pair((targets.shape[1], width, len(shared)), targets.dtype)) > LARGEST_APART:
            size = min(size, MOST_VALUES // (len(targets) * held))
        size = min(max(size, FEWEST_SOURCES), len(sources))
        pair: Any = self._whole
        own, common = (list(targets.T), list(shared)) if apart else (targets, shared)
        if apart:
            pair = self._apart((targets.shape[1], width, len(shared)), targets.dtype)
        column = jax.jit(jax.vmap(lambda x, y: pair(x, list(y) if apart else y, common), (0, None)))

        def add_tile(sums: list[Array], tile: Array) -> tuple[list[Array], None]:
            if not unrolled:
                terms = jax.vmap(column, (None, 0))(own, tile)
                return [total + term.sum(axis=0) for total, term in zip(sums, terms, strict=True)], None
            for source in tile:
                sums = [total + term for total, term in zip(sums, column(own, source), strict=True)]
            return sums, None

        # The last tile is filled up with copies of the first source, whose part is taken off beforehand.
        extra = -len(sources) % size
        tiles = jnp.concatenate([sources, jnp.broadcast_to(sources[0], (extra, width))]).reshape(-1, size, width)
        first = [-extra * term if extra else jnp.zeros_like(term) for term in column(own, sources[0])]
        return jnp.column_stack(lax.scan(add_tile, first, tiles)[0]) / len(sources)

    def _whole(self, *vectors: Any) -> list[Array]:
        return list(self._function(*vectors))

    def _values_a_pair(self, sizes: tuple[int, ...], dtype: Any) -> int:
        if sizes not in self._held:
            self._held[sizes] = values_a_point(
                lambda shared, *pair: self._function(*pair, shared), sizes[2], list(sizes[:2]), dtype
            )
        return self._held[sizes]

    def _apart(self, sizes: tuple[int, ...], dtype: Any) -> Callable[..., list[Array]]:
        if sizes not in self._taken_apart:
            self._taken_apart[sizes] = on_components(self._function, sizes, dtype)
        return self._taken_apart[sizes]

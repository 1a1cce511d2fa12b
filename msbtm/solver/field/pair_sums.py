"""Means over all pairs of particles, summed over one tile of sources at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.field.footprint import values_a_point
from msbtm.solver.field.scalarise import components_of, on_components
from msbtm.solver.hardware import Hardware
from msbtm.solver.space import Space


def softened_share(softening: float, particles: int) -> float:
    """The share of all pairs that lie within the softening length. By default a particle has √N/4 such neighbours."""
    return softening / (4 * math.sqrt(particles))


class Softening:
    """Damps the close pairs of a singular kernel, which would otherwise force short steps on all particles."""

    def __init__(self, amount: float, reads: Sequence[int], periods: np.ndarray) -> None:
        self._amount, self._reads, self._space = amount, reads, Space(periods)

    def sharpness(self, particles: int, spread: Array) -> Array:
        """One over the softening length along each coordinate. The length follows the cloud's spread."""
        return 1 / ((self.length(particles) or 1.0) * spread)

    def length(self, particles: int) -> float:
        """The softening length in standard deviations. It gives the `softened_share` for a Gaussian cloud."""
        reads = len(self._reads)
        return 2 * (softened_share(self._amount, particles) * math.gamma(reads / 2 + 1)) ** (1 / reads)

    def __call__(self, value: Array, x: Array, y: Array, sharpness: Array) -> Array:
        """The kernel's `value` for the pair x and y, damped if they are close."""
        gap = self._space.between(y, x) * sharpness
        squared = sum(gap[axis] ** 2 for axis in self._reads)
        if self._amount:
            value *= 1 - jnp.exp(-(squared**2))  # This is 1 to rounding beyond two lengths.
        # In forward mode `where` drops the NaN of a self-pair from the derivative too.
        return jnp.where(squared > (policy.SELF_PAIR if self._amount else 0), value, 0)


class PairSum:
    """Averages `function(shared, target, source)` over the sources.

    The function takes a tree of arrays and two vectors, and returns some vectors.
    """

    def __init__(self, function: Callable[..., Any], dim: int, hardware: Hardware) -> None:
        self._function, self._dim, self._hardware = function, dim, hardware
        self._traced: Any = None  # The size of a pair's largest array, and the function rewritten on scalars

    def mean(self, targets: Array, sources: Array, shared: Any) -> Array:
        """The mean over the sources, with a row for each target that holds all the function's vectors in turn."""
        apart = self._dim <= policy.APART_KERNEL and sum(map(jnp.size, jax.tree.leaves(shared))) <= policy.APART_ARGS
        hardware, width = self._hardware, sources.shape[1]
        example = self._function, shared, [targets.shape[1], width]
        self._traced = self._traced or (values_a_point(*example), on_components(*example) if apart else None)
        held, components = self._traced
        size = hardware.pair_tile(len(targets), targets.shape[1] * self._dim, apart)
        # A function with large arrays is not rewritten, and XLA may hold those arrays for every pair of the tile.
        if held > policy.APART_ARRAY:
            size = min(size, hardware.term_values // (len(targets) * held))
        size = min(max(size, policy.PAIR_SOURCES), len(sources))
        own, common = (list(targets.T), components_of(shared)) if apart else (targets, shared)

        def pair(x: Any, y: Array) -> list[Array]:
            return components(common, x, list(y)) if apart else list(self._function(common, x, y))

        column = jax.jit(jax.vmap(pair, (0, None)))

        def add_tile(sums: list[Array], tile: Array) -> tuple[list[Array], None]:
            return hardware.summed_pairs(lambda source: column(own, source), tile, sums, apart), None

        # The last tile is filled up with copies of the first source, whose part is taken off beforehand.
        extra = -len(sources) % size
        tiles = jnp.concatenate([sources, jnp.broadcast_to(sources[0], (extra, width))]).reshape(-1, size, width)
        first = [-extra * term if extra else jnp.zeros_like(term) for term in column(own, sources[0])]
        return jnp.column_stack(lax.scan(add_tile, first, tiles)[0]) / len(sources)

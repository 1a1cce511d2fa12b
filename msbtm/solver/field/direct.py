"""The mean field of any kernel: gather the sources, then sum over them a tile at a time."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.arrays import wrap
from msbtm.model.equation import Equation
from msbtm.model.probes import Traits
from msbtm.solver.field.mean_field import MeanField, Others
from msbtm.solver.field.scalarise import on_components
from msbtm.solver.layout import AXIS, Layout

# XLA's CPU back end fuses additions written out, and reduces badly. A GPU wants few, wide reductions.
_CPU_SOURCES = 8
_GPU_TILE = 2**24
_MOST_COMPONENTS = 8


class Sources(NamedTuple):
    positions: Array  # (total, dim)
    sharpness: Array  # (dim,): one over the softening length, where the kernel is singular


def softened_share(softening: float, particles: int) -> float:
    """The share of all pairs that lie within the softening length. Each particle has √N/4 such neighbours."""
    return softening / (4 * math.sqrt(particles))


class DirectField(MeanField):
    name = "direct"

    def __init__(self, equation: Equation, traits: Traits, softening: float, dtype: Any, platform: str) -> None:
        self._equation, self._traits, self._softening, self._platform = equation, traits, softening, platform
        self._apart = equation.dim <= _MOST_COMPONENTS
        if self._apart:
            self._pair = on_components(self._pair_with_slopes, [equation.dim] * 3, dtype)

    def summarise(self, layout: Layout, x: Array, spread: Array, also: Others = None) -> Sources:
        positions = lax.all_gather(x, AXIS, tiled=True)[: layout.total]
        # The length is set as if the cloud were Gaussian, and follows its spread.
        reads = len(self._traits.reads)
        share = softened_share(self._softening, layout.total)
        length = 2 * (share * math.gamma(reads / 2 + 1)) ** (1 / reads) or 1.0
        return Sources(positions, 1 / (length * spread))

    def at(self, summary: Sources, x: Array) -> tuple[Array, Array]:
        sources, dim = summary.positions, x.shape[1]
        unrolled = self._platform == "cpu" and self._apart
        size = _CPU_SOURCES if unrolled else max(8, (_GPU_TILE if self._platform != "cpu" else 2**18) // x.size // dim)
        size = min(size, len(sources))
        targets = list(x.T) if self._apart else x
        column = jax.jit(jax.vmap(lambda x, y: self.pair(x, y, summary.sharpness), (0, None)))

        def add_tile(sums: list[Array], tile: Array) -> tuple[list[Array], None]:
            if not unrolled:
                terms = jax.vmap(column, (None, 0))(targets, tile)
                return [total + term.sum(axis=0) for total, term in zip(sums, terms, strict=True)], None
            for source in tile:
                sums = [total + term for total, term in zip(sums, column(targets, source), strict=True)]
            return sums, None

        # The last tile is filled up with copies of the first source, whose part is taken off beforehand.
        extra = -len(sources) % size
        tiles = jnp.concatenate([sources, jnp.broadcast_to(sources[0], (extra, dim))]).reshape(-1, size, dim)
        first = [-extra * term if extra else jnp.zeros_like(term) for term in column(targets, sources[0])]
        sums = jnp.column_stack(lax.scan(add_tile, first, tiles)[0]) / len(sources)
        return sums[:, :dim], sums[:, dim:]

    def pair(self, x: Any, y: Any, sharpness: Array) -> list[Array]:
        """The kernel's components and then its slopes, for one pair."""
        if self._apart:
            return self._pair(list(x), list(y), list(sharpness))
        return list(self._pair_with_slopes(x, y, sharpness))

    def _pair_with_slopes(self, x: Array, y: Array, sharpness: Array) -> tuple[Array, Array]:
        value, push = jax.linearize(lambda x: self._kernel(x, y, sharpness), x)
        directions = np.eye(len(x), dtype=x.dtype)
        if not self._apart:
            return value, jnp.diagonal(jax.vmap(push)(directions))
        return value, jnp.stack([push(direction)[axis] for axis, direction in enumerate(directions)])

    def _kernel(self, x: Array, y: Array, sharpness: Array) -> Array:
        assert self._equation.kernel is not None
        value = self._equation.kernel(x, y)
        if not self._traits.singular:
            return value
        gap = wrap(x - y, self._equation.periods) * sharpness
        squared = sum(gap[axis] ** 2 for axis in self._traits.reads)
        if self._softening:
            # Close pairs would set the step for all. This factor is 1 to rounding beyond two lengths.
            value *= 1 - jnp.exp(-(squared**2))
        # In forward mode `where` drops the NaN of a self-pair from the derivative too.
        return jnp.where(squared > (1e-4 if self._softening else 0), value, 0)

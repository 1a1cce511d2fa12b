"""The mean field of any kernel, by the sum over all pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.equation import Equation
from msbtm.model.probes import Traits
from msbtm.solver.field.mean_field import MeanField, Others
from msbtm.solver.field.pair_sums import PairSum, Softening
from msbtm.solver.layout import AXIS, Layout

_MOST_WRITTEN_OUT = 8


class Sources(NamedTuple):
    positions: Array  # (total, dim)
    sharpness: Array  # (dim,): one over the softening length, where the kernel is singular


class DirectField(MeanField):
    name = "direct"

    def __init__(self, equation: Equation, traits: Traits, softening: float, platform: str) -> None:
        self._equation, self._singular = equation, traits.singular
        self.softening = Softening(softening, traits.reads, equation.periods)
        self._sum = PairSum(self._pair_with_slopes, equation.dim, platform)

    def summarise(self, layout: Layout, given: Array, x: Array, spread: Array, also: Others = None) -> Sources:
        return Sources(
            lax.all_gather(x, AXIS, tiled=True)[: layout.total], self.softening.sharpness(layout.total, spread)
        )

    def at(self, summary: Sources, given: Array, x: Array) -> tuple[Array, Array]:
        sums = self._sum.mean(x, summary.positions, jnp.append(summary.sharpness, given))
        return sums[:, : x.shape[1]], sums[:, x.shape[1] :]

    def pair(self, given: Array, x: Array, y: Array, sharpness: Array) -> Array:
        assert self._equation.kernel is not None
        value = self._equation.kernel(given, x, y)
        return self.softening(value, x - y, sharpness) if self._singular else value

    def _pair_with_slopes(self, x: Array, y: Array, shared: Array) -> tuple[Array, Array]:
        value, push = jax.linearize(lambda x: self.pair(shared[len(x) :], x, y, shared[: len(x)]), x)
        directions = np.eye(len(x), dtype=x.dtype)
        if len(x) > _MOST_WRITTEN_OUT:
            return value, jnp.diagonal(jax.vmap(push)(directions))
        return value, jnp.stack([push(direction)[axis] for axis, direction in enumerate(directions)])

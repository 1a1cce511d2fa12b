"""The mean field of any kernel, by the sum over all pairs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.probes import Traits
from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.field.mean_field import MeanField
from msbtm.solver.field.pair_sums import PairSum, Softening
from msbtm.solver.hardware import Hardware
from msbtm.solver.terms.term import Cloud, diagonal_slopes


class Sources(NamedTuple):
    """All the particles, which every device holds for the sum."""

    positions: Array  # (total, dim)
    sharpness: Array  # (dim,): one over the softening length, where the kernel is singular


class DirectField(MeanField):
    name = "direct"

    def __init__(self, equation: Equation, traits: Traits, softening: float, hardware: Hardware) -> None:
        self.kernel, self._singular = equation.kernel, traits.singular
        self.softening = Softening(softening, traits.reads, equation.periods)
        self._sum = PairSum(self._pair_with_slopes, equation.dim, hardware)
        self._sum_without_slopes = PairSum(self._pair_alone, equation.dim, hardware)

    def summarise(self, args: Args, cloud: Cloud) -> Sources:
        return Sources(cloud.layout.whole(cloud.position), self.softening.sharpness(cloud.layout.total, cloud.spread))

    def at(self, args: Args, summary: Sources, x: Array) -> tuple[Array, Array]:
        field, slopes = jnp.hsplit(self._summed(self._sum, args, summary, x), 2)
        return field, slopes

    def sde(self, args: Args, summary: Sources, x: Array) -> tuple[Array, int]:
        """XLA cannot drop unused slopes from the loop over the sources, so the SDE has a sum of its own."""
        return -self._summed(self._sum_without_slopes, args, summary, x), 0

    def pair(self, args: Args, x: Array, y: Array, sharpness: Array) -> Array:
        """The kernel K(x, y), softened if it is singular."""
        value = self.kernel(args, x, y)
        return self.softening(value, x, y, sharpness) if self._singular else value

    def _summed(self, pairs: PairSum, args: Args, summary: Sources, x: Array) -> Array:
        shared = args._replace(density=None), summary.sharpness  # No kernel takes the density.
        return pairs.mean(x, summary.positions, shared)

    def _pair_alone(self, shared: tuple[Args, Array], x: Array, y: Array) -> tuple[Array]:
        return (self.pair(shared[0], x, y, shared[1]),)

    def _pair_with_slopes(self, shared: tuple[Args, Array], x: Array, y: Array) -> tuple[Array, Array]:
        return diagonal_slopes(lambda x: self.pair(shared[0], x, y, shared[1]), x, policy.APART_KERNEL)

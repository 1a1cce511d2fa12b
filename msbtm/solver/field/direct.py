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

    def summarise(self, args: Args, cloud: Cloud) -> Sources:
        return Sources(cloud.layout.whole(cloud.position), self.softening.sharpness(cloud.layout.total, cloud.spread))

    def at(self, args: Args, summary: Sources, x: Array) -> tuple[Array, Array]:
        shared = args._replace(density=None), summary.sharpness  # No kernel takes the density.
        field, slopes = jnp.hsplit(self._sum.mean(x, summary.positions, shared), 2)
        return field, slopes

    def pair(self, args: Args, x: Array, y: Array, sharpness: Array) -> Array:
        """The kernel K(x, y), softened if it is singular."""
        value = self.kernel(args, x, y)
        return self.softening(value, x, y, sharpness) if self._singular else value

    def _pair_with_slopes(self, shared: tuple[Args, Array], x: Array, y: Array) -> tuple[Array, Array]:
        return diagonal_slopes(lambda x: self.pair(shared[0], x, y, shared[1]), x, policy.APART_KERNEL)

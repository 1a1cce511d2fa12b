"""The mean field meanⱼ K(x, xⱼ), which is subtracted from the drift. Each subclass is one way of summing it."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msbtm.model.terms import Args
from msbtm.solver.terms.term import Cloud, Term


class Part(NamedTuple):
    """The mean field of one kernel, with all that it is computed from."""

    field: "MeanField"
    args: Args
    sources: Cloud
    targets: Array


class MeanField(Term):
    name: str
    kernel: Any = None  # K, as a function of `args` and two points
    compact = False  # Whether the summary is a few numbers, which every frame can store

    @abstractmethod
    def at(self, args: Args, summary: Any, x: Array) -> tuple[Array, Array]:
        """The field on a block, and each component's slope along its coordinate with the sources fixed."""

    def parts(self, args: Args, cloud: Cloud) -> list[Part]:
        """A part for each kernel. Only species have more than one."""
        return [Part(self, args, cloud, cloud.position)]

    def velocity(self, args: Args, summary: Any, x: Array, score: None) -> tuple[Array, Array]:
        field, slopes = self.at(args, summary, x)
        return -field, -slopes

    def rates(self, args: Args, cloud: Cloud, point: Array, partner: Array) -> tuple[Any, int]:
        return -self.kernel(args, point, partner) if self.kernel else 0, 0


class NoField(MeanField):
    """Stands in for the mean field of an equation that has no kernel."""

    name, compact = "none", True

    def summarise(self, args: Args, cloud: Cloud) -> Array:
        return jnp.zeros(0, cloud.position.dtype)

    def at(self, args: Args, summary: Array, x: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), jnp.zeros_like(x)

"""The mean field, meanⱼ K(x, xⱼ), which is taken from the drift. Each subclass is a way of summing it."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array

from msbtm.model.terms import Args
from msbtm.solver.terms.term import Cloud, Term


class MeanField(Term):
    name: str
    compact = False  # Whether the summary is a few numbers, which the score history can keep

    @abstractmethod
    def at(self, args: Args, summary: Any, x: Array) -> tuple[Array, Array]:
        """The field on a block, and each component's slope along its coordinate with the sources fixed."""

    def velocity(self, args: Args, summary: Any, x: Array, score: None) -> tuple[Array, Array]:
        field, slopes = self.at(args, summary, x)
        return -field, -slopes


class NoField(MeanField):
    name, compact = "none", True

    def summarise(self, args: Args, cloud: Cloud) -> Array:
        return jnp.zeros(0, cloud.position.dtype)

    def at(self, args: Args, summary: Array, x: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), jnp.zeros_like(x)

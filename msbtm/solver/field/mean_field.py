"""The mean field, mean_j K(x, x_j), as the step sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.solver.layout import Layout

Others = tuple[Array, Array] | None


class MeanField(ABC):
    name: str
    compact = False  # Whether the summary is a few numbers, which the score history can keep

    @abstractmethod
    def summarise(self, layout: Layout, given: Array, x: Array, spread: Array, also: Others = None) -> Any:
        """What every device needs to know of all particles. This is where devices communicate.

        `also` are further points, with a mask of the real ones, at which the field will be asked for.
        """

    @abstractmethod
    def at(self, summary: Any, given: Array, x: Array) -> tuple[Array, Array]:
        """The field on a block, and each component's slope along its coordinate with the sources fixed."""

    def nearest(self, summary: Any, given: Array, x: Array) -> Array:
        """The field alone. A point beyond the summary's reach gets the nearest that is known."""
        return self.at(summary, given, x)[0]


def with_diagonal_slopes(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Lift a map of one point to a block, with the diagonal of its Jacobian."""

    def one(point: Array) -> tuple[Array, Array]:
        value, push = jax.linearize(function, point)
        directions = jnp.eye(len(point), dtype=point.dtype)
        if len(point) <= 4:
            return value, jnp.stack([push(direction)[axis] for axis, direction in enumerate(directions)])
        return value, jnp.diagonal(jax.vmap(push)(directions))

    return jax.vmap(one)(x)


class NoField(MeanField):
    name, compact = "none", True

    def summarise(self, layout: Layout, given: Array, x: Array, spread: Array, also: Others = None) -> Array:
        return jnp.zeros(0, x.dtype)

    def at(self, summary: Array, given: Array, x: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), jnp.zeros_like(x)

"""The mean field, mean_j K(x, x_j), and the kernels for which it costs O(N)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.model.kernels import LinearKernel, SeparableKernel
from msbtm.solver.layout import Layout, column_sums, keep


class MeanField(ABC):
    name: str
    compact = False  # Whether the summary is a few numbers, which the score history can keep

    @abstractmethod
    def summarise(self, layout: Layout, x: Array, spread: Array) -> Any:
        """What every device needs to know of all particles. This is where devices communicate."""

    @abstractmethod
    def at(self, summary: Any, x: Array) -> tuple[Array, Array]:
        """The field on a block, and each component's slope along its coordinate with the sources fixed."""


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

    def summarise(self, layout: Layout, x: Array, spread: Array) -> Array:
        return jnp.zeros(0, x.dtype)

    def at(self, summary: Array, x: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), jnp.zeros_like(x)


class LinearField(MeanField):
    name, compact = "linear", True

    def __init__(self, kernel: LinearKernel) -> None:
        self.kernel = kernel

    def summarise(self, layout: Layout, x: Array, spread: Array) -> Array:
        return layout.mean(lambda real, x: column_sums(x), x)

    def at(self, summary: Array, x: Array) -> tuple[Array, Array]:
        return self.kernel(x, summary), jnp.broadcast_to(self.kernel.matrix.diagonal().astype(x.dtype), x.shape)


class SeparableField(MeanField):
    name, compact = "separable", True

    def __init__(self, kernel: SeparableKernel) -> None:
        self.kernel = kernel

    def summarise(self, layout: Layout, x: Array, spread: Array) -> Array:
        return layout.mean(lambda real, x: column_sums(keep(real, jax.vmap(self.kernel.source)(x))), x)

    def at(self, summary: Array, x: Array) -> tuple[Array, Array]:
        return with_diagonal_slopes(lambda point: self.kernel.target(point) @ summary, x)

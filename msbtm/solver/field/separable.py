"""The mean field of linear and separable kernels, which a few means of the cloud determine."""

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.model.terms import Linear, Separable
from msbtm.solver.field.mean_field import MeanField, Others, with_diagonal_slopes
from msbtm.solver.layout import Layout, column_sums, keep


class LinearField(MeanField):
    name, compact = "linear", True

    def __init__(self, kernel: Linear) -> None:
        self.kernel = kernel

    def summarise(self, layout: Layout, given: Array, x: Array, spread: Array, also: Others = None) -> Array:
        return layout.mean(lambda real, x: column_sums(x), x)

    def at(self, summary: Array, given: Array, x: Array) -> tuple[Array, Array]:
        return self.kernel(given, x, summary), jnp.broadcast_to(self.kernel.matrix(given).diagonal(), x.shape)


class SeparableField(MeanField):
    name, compact = "separable", True

    def __init__(self, kernel: Separable) -> None:
        self.kernel = kernel

    def summarise(self, layout: Layout, given: Array, x: Array, spread: Array, also: Others = None) -> Array:
        return layout.mean(
            lambda real, x: column_sums(keep(real, jax.vmap(self.kernel.source, (None, 0))(given, x))), x
        )

    def at(self, summary: Array, given: Array, x: Array) -> tuple[Array, Array]:
        return with_diagonal_slopes(lambda point: self.kernel.target(given, point) @ summary, x)

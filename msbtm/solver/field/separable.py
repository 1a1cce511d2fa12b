"""The mean field of linear and separable kernels, which a few means of the cloud determine."""

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.model.kernels import LinearKernel, SeparableKernel
from msbtm.solver.field.mean_field import MeanField, Others, with_diagonal_slopes
from msbtm.solver.layout import Layout, column_sums, keep


class LinearField(MeanField):
    name, compact = "linear", True

    def __init__(self, kernel: LinearKernel) -> None:
        self.kernel = kernel

    def summarise(self, layout: Layout, x: Array, spread: Array, also: Others = None) -> Array:
        return layout.mean(lambda real, x: column_sums(x), x)

    def at(self, summary: Array, x: Array) -> tuple[Array, Array]:
        return self.kernel(x, summary), jnp.broadcast_to(self.kernel.matrix.diagonal().astype(x.dtype), x.shape)


class SeparableField(MeanField):
    name, compact = "separable", True

    def __init__(self, kernel: SeparableKernel) -> None:
        self.kernel = kernel

    def summarise(self, layout: Layout, x: Array, spread: Array, also: Others = None) -> Array:
        return layout.mean(lambda real, x: column_sums(keep(real, jax.vmap(self.kernel.source)(x))), x)

    def at(self, summary: Array, x: Array) -> tuple[Array, Array]:
        return with_diagonal_slopes(lambda point: self.kernel.target(point) @ summary, x)

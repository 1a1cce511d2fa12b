"""The mean field of linear and separable kernels, which a few means of the cloud determine."""

import jax.numpy as jnp
from jax import Array

from msbtm.model.terms import Args, Linear, Separable
from msbtm.solver.field.mean_field import MeanField
from msbtm.solver.layout import column_sums
from msbtm.solver.terms.term import Cloud, at_each, with_diagonal_slopes


class LinearField(MeanField):
    name, compact = "linear", True

    def __init__(self, kernel: Linear) -> None:
        self.kernel = kernel

    def summarise(self, args: Args, cloud: Cloud) -> Array:
        return cloud.layout.mean(lambda real, x: column_sums(x), cloud.position)

    def at(self, args: Args, summary: Array, x: Array) -> tuple[Array, Array]:
        return self.kernel(args, x, summary), jnp.broadcast_to(self.kernel.matrix(args).diagonal(), x.shape)


class SeparableField(MeanField):
    name, compact = "separable", True

    def __init__(self, kernel: Separable) -> None:
        self.kernel = kernel

    def summarise(self, args: Args, cloud: Cloud) -> Array:
        return cloud.layout.average(lambda x: at_each(self.kernel.source, args, x), cloud.position)

    def at(self, args: Args, summary: Array, x: Array) -> tuple[Array, Array]:
        return with_diagonal_slopes(lambda point: self.kernel.target(args, point) @ summary, x)

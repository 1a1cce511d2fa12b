"""The score network's layers, as flax modules. Their inputs and results have a column for each point.

Both recipes use them: `fast` with one layer of tanh units and an output layer that is solved for, and `paper` with
several layers that are all trained.
"""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jax import Array

from msbtm.solver.hardware import Hardware


class Dense(nn.Module):
    width: int
    hardware: Hardware

    @nn.compact
    def __call__(self, inputs: Array) -> Array:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (len(inputs), self.width))
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        return self.hardware.to_table(kernel.T, inputs) + bias[:, None]


class HiddenLayers(nn.Module):
    width: int
    depth: int
    activation: str
    hardware: Hardware

    @nn.compact
    def __call__(self, z: Array) -> tuple[Array, Array]:
        """The last layer's units, and their *rates*: the slopes of their activation."""
        units = z
        for number in range(self.depth):
            before = Dense(self.width, self.hardware, name=f"layer_{number}")(units)
            units, rates = jax.jvp(self.activate, (before,), (jnp.ones_like(before),))
        return units, rates

    @nn.nowrap
    def activate(self, before: Array) -> Array:
        return self.hardware.tanh(before) if self.activation == "tanh" else getattr(nn, self.activation)(before)


class OutputLayer(nn.Module):
    scores: int
    hardware: Hardware

    @nn.compact
    def __call__(self, linear_terms: Array, shares: Array, units: Array) -> Array:
        """Combine the features linearly. The `shares` in the clusters count as the first units."""
        constant = self.param("constant", nn.initializers.zeros, (self.scores,))
        linear = self.param("linear", nn.initializers.zeros, (len(linear_terms), self.scores))
        weights = self.param("units", nn.initializers.lecun_normal(), (len(shares) + len(units), self.scores))
        parts = (linear, linear_terms), (weights[: len(shares)], shares), (weights[len(shares) :], units)
        return sum((self.hardware.over_rows(own.T, rows) for own, rows in parts if len(rows)), constant[:, None])


class Perceptron(nn.Module):
    """The whole network, which maps whitened inputs z to the score."""

    hidden: HiddenLayers
    readout: OutputLayer
    linear_terms: int  # How many of the inputs reach the output layer directly

    def __call__(self, z: Array, shares: Array) -> tuple[Array, Array]:
        """The output, and the last hidden layer's rates."""
        units, rates = self.hidden(z)
        return self.readout(z[: self.linear_terms], shares, units), rates

"""The model of the log-density as a flax module."""

from typing import Any

import flax.linen as nn
from jax import Array


class LogDensity(nn.Module):
    """log ρ at the points x, which have a row each. Its parameters are the weights of the features and a constant."""

    features: Any  # The `Features` of `model.py`, which applies this module

    @nn.compact
    def __call__(self, basis: Any, x: Array) -> Array:
        table = self.features.table(basis, self.features.standard(basis, x))
        weights = self.param("weights", nn.initializers.zeros, (len(table),))
        constant = self.param("constant", nn.initializers.zeros, ())
        return weights @ table + constant + self.features.log_jacobian(basis, x)

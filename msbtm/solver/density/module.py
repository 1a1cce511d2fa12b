"""The model of the log-density as a flax module."""

import flax.linen as nn
from jax import Array

from msbtm.solver.density.model import Basis, Features


class LogDensity(nn.Module):
    """log ρ at the points x, which have a row each. Its parameters are the weights of the features and a constant."""

    features: Features

    @nn.compact
    def __call__(self, basis: Basis, x: Array) -> Array:
        table = self.features.table(basis, self.features.standard(basis, x))
        weights = self.param("weights", nn.initializers.zeros, (len(table),))
        constant = self.param("constant", nn.initializers.zeros, ())
        return weights @ table + constant + self.features.log_jacobian(basis, x)

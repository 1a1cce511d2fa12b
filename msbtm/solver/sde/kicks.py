"""Turn uniform draws into the noise of one step, for a block of paths."""

import jax.numpy as jnp
from jax import Array

from msbtm.solver.flow import Terms
from msbtm.solver.space import Kick


class Kicks:
    """Makes the `Kick` of each path. A *root* is a matrix R for which RRᵀ is the noise's covariance over the step."""

    def __init__(self, terms: Terms) -> None:
        self._form, self._in_all_coordinates = terms.diffusion.form, terms.diffusion.in_all_coordinates
        self._count, self._walled = len(terms.equation.diffusing), terms.space.walled
        self._uniform = not terms.equation.varying_diffusion and len(terms.score_terms) == 1
        self.columns = self._count * (1 + self._walled)  # How many uniform draws a path needs for one step

    def root(self, diffusion: Array, length: Array) -> Array:
        return self._form.root(diffusion, length, self._uniform)

    def of(self, root: Array, uniforms: Array, draws: Array) -> Kick:
        """`draws` are standard normal. Between walls, the second half of the `uniforms` sets each path's excursion."""
        variance, in_all = self._form.variances(root), self._in_all_coordinates
        excursion = in_all(-2 * variance * jnp.log(uniforms[:, self._count :])) if self._walled else None
        return Kick(in_all(self._form.flux(root, draws)), in_all(variance), excursion)

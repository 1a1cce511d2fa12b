"""Turn uniform draws into the noise of one step, for a block of paths."""

import jax.numpy as jnp
from jax import Array

from msbtm.solver.flow import Terms
from msbtm.solver.matrices import semidefinite_root
from msbtm.solver.space import Kick


class Kicks:
    """A *root* is that of the noise's covariance among the diffusing coordinates: a diagonal, or a triangle."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._count = terms, len(terms.equation.diffusing)
        self.columns = self._count * (2 if terms.space.bounds else 1)  # The uniforms that a path needs

    def root(self, diffusion: Array, length: Array) -> Array:
        equation = self._terms.equation
        if not equation.full_diffusion:
            return jnp.sqrt(2 * length * diffusion)
        uniform = not equation.varying_diffusion and len(self._terms.score_terms) == 1
        root = jnp.sqrt(2 * length) * semidefinite_root(diffusion[:1] if uniform else diffusion)
        return jnp.broadcast_to(root, diffusion.shape)

    def variance(self, covariance: Array) -> Array:
        """Along every coordinate."""
        return self._terms.diffusion.in_all_coordinates(self._terms.diffusion.diagonal(covariance))

    def of(self, root: Array, uniforms: Array, draws: Array) -> Kick:
        """`draws` are standard normal. The uniforms after as many tell how far a path strays towards a wall."""
        move, variance = root * draws if root.ndim == 2 else jnp.sum(root * draws[:, None], axis=2), root**2
        variance = variance if root.ndim == 2 else variance.sum(axis=2)
        spread_out = self._terms.diffusion.in_all_coordinates
        excursion = (
            spread_out(-2 * variance * jnp.log(uniforms[:, self._count :])) if self._terms.space.bounds else None
        )
        return Kick(spread_out(move), spread_out(variance), excursion)

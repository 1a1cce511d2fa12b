"""The velocity v = b − D s and its divergence, on a block of points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.solver.drift_slopes import drift_with_slopes
from msbtm.solver.field.mean_field import MeanField, with_diagonal_slopes
from msbtm.solver.score.network import Guide, Model, ScoreNetwork


class Drift(NamedTuple):
    """b = f − mean field, and what the flow needs of its derivatives."""

    value: Array  # (n, dim)
    divergence: Array  # (n,)
    guide: Guide | None


class Motion(NamedTuple):
    velocity: Array  # (n, dim)
    divergence: Array  # (n,)
    score: Array  # (n, scores)


class Flow:
    def __init__(self, equation: Equation, field: MeanField, network: ScoreNetwork, guided: bool) -> None:
        self.equation, self.field, self.network, self.guided = equation, field, network, guided
        self._everywhere = len(equation.diffusing) == equation.dim

    def drift(self, summary: Any, t: Array, x: Array) -> Drift:
        own, own_slopes = drift_with_slopes(self.equation, x.dtype)(t, x)
        field, field_slopes = self.field.at(summary, x)
        value, slopes = own - field, own_slopes - field_slopes
        guide = None
        if self.guided:
            diffusion, diffusion_slopes = self.diffusion(t, x)
            inverse = jnp.where(diffusion > 0, 1 / diffusion, 0)
            ratio = self._diffusing(value) * inverse
            guide = Guide(ratio, (self._diffusing(slopes) - ratio * diffusion_slopes) * inverse)
        return Drift(value, _row_sums(slopes), guide)

    def diffusion(self, t: Array, x: Array) -> tuple[Array, Array]:
        """D among the diffusing coordinates, and its divergence Σₖ ∂ₖDₖₗ."""
        equation = self.equation
        if not callable(equation.problem.diffusion):
            constant = equation.diffusion(t, x[0])
            return jnp.broadcast_to(constant, (len(x), *constant.shape)), jnp.zeros_like(self._diffusing(x))

        def at(point: Array) -> Array:
            return equation.diffusion(t, point)

        if equation.full_diffusion:
            return jax.vmap(at)(x), jnp.einsum("nklk->nl", jax.vmap(jax.jacfwd(at))(x))
        return with_diagonal_slopes(at, x)

    def motion(self, model: Model, t: Array, x: Array, drift: Drift) -> Motion:
        diffusion, diffusion_slopes = self.diffusion(t, x)
        if self.equation.full_diffusion:
            score, jacobian = self.network.jacobian(model, x)
            flux = jnp.einsum("nkl,nl->nk", diffusion, score)
            spreading = jnp.einsum("nkl,knl->nk", diffusion, jacobian)
        else:
            score, slopes = self.score(model, t, x, drift.guide)
            flux, spreading = diffusion * score, diffusion * slopes
        divergence = drift.divergence - _row_sums(spreading + diffusion_slopes * score)
        return Motion(drift.value - self.in_all_coordinates(flux), divergence, score)

    def score(self, model: Model, t: Array, x: Array, guide: Guide | None) -> tuple[Array, Array]:
        """The score and its diagonal slopes. A study of the integrators can override this with a known one."""
        return self.network.with_slopes(model, x, guide)

    def in_all_coordinates(self, diffusing: Array) -> Array:
        if self._everywhere:
            return diffusing
        return diffusing @ np.eye(self.equation.dim, dtype=diffusing.dtype)[self.equation.diffusing]

    def _diffusing(self, array: Array) -> Array:
        if self._everywhere:
            return array
        return jnp.stack([array[:, axis] for axis in self.equation.diffusing], axis=1)


def _row_sums(array: Array) -> Array:
    # Written out when short, so that it fuses with what surrounds it.
    return sum(array.T[1:], array[:, 0]) if array.shape[1] <= 4 else array.sum(axis=1)

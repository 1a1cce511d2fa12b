"""The diffusion's part of the velocity, and with it the rule that nothing crosses a bound.

Each component of the velocity is v = w(b − mn), for the network's output n. The window w falls to 0 at the
coordinate's bounds, so integrating by parts leaves no boundary term. The mobility m is the diffusion a little further
in, so that it does not vanish on an edge, times the warp's slope.

In open space w = 1 and m = D, so n is the score and v = b − Ds.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver.layout import row_sums
from msbtm.solver.matrices import solved
from msbtm.solver.score.network import LossTerms, Weighting
from msbtm.solver.space import Space
from msbtm.solver.terms.term import Cloud, ScoreValues, Term, with_diagonal_slopes


class WindowedDrift(NamedTuple):
    value: Array  # wb
    divergence: Array
    loss_terms: LossTerms | None
    withheld: Array | None  # b − wb along the diffusing coordinates, or None in open space


class Diffusion(Term):
    needs_score = True

    def __init__(self, equation: Equation, space: Space, equilibrium_feature: bool) -> None:
        self._equation, self._space, self._equilibrium_feature = equation, space, equilibrium_feature

    def summarise(self, args: Args, cloud: Cloud) -> Array:
        return cloud.shape.spread  # It sets the window's width.

    def velocity(self, args: Args, summary: Array, x: Array, score: ScoreValues) -> tuple[Array, Array]:
        """−wmn."""
        if self._space.windowed:
            (window, mobility, _), (window_slopes, mobility_slopes, _) = self._factors(args, summary, x)
            mobility, divergence = window * mobility, window_slopes * mobility + window * mobility_slopes
        else:
            mobility, divergence = self.coefficients(args, x)
        if mobility.ndim == 3:
            flux, slopes = (
                jnp.einsum("nkl,nl->nk", mobility, score.value),
                jnp.einsum("nkl,knl->nk", mobility, score.jacobian),
            )
        else:
            flux, slopes = mobility * score.value, mobility * score.slopes
        return -self.in_all_coordinates(flux), -(slopes + divergence * score.value)

    def sde(self, args: Args, summary: Array, x: Array) -> tuple[Array, Array]:
        diffusion, divergence = self.coefficients(args, x)
        return self.in_all_coordinates(divergence), diffusion

    def windowed(self, args: Args, summary: Array, x: Array, drift: Array, slopes: Array) -> WindowedDrift:
        """From b and the diagonal of its Jacobian."""
        own, own_slopes = self.of_diffusing(drift), self.of_diffusing(slopes)

        def equilibrium(mobility: Array, mobility_slopes: Array) -> tuple[Array, Array]:
            """b/m, and its slopes."""
            inverse = jnp.where(mobility > 0, 1 / mobility, 0) if self._equilibrium_feature else 0
            return own * inverse, (own_slopes - own * inverse * mobility_slopes) * inverse

        if not self._space.windowed:
            loss_terms = LossTerms(*equilibrium(*self.coefficients(args, x))) if self._equilibrium_feature else None
            return WindowedDrift(drift, row_sums(slopes), loss_terms, None)
        (window, mobility, directions), (window_slopes, mobility_slopes, spreading) = self._factors(args, summary, x)
        withheld = (1 - window) * own
        linear = window * withheld * jnp.where(mobility > 0, 1 / mobility, 0) + spreading
        return WindowedDrift(
            drift - self.in_all_coordinates(withheld),
            row_sums(slopes) + row_sums(window_slopes * own - (1 - window) * own_slopes),
            LossTerms(*equilibrium(mobility, mobility_slopes), Weighting(window, linear, directions)),
            withheld,
        )

    def score(self, args: Args, x: Array, drift: WindowedDrift, output: Array, own_velocity: Array) -> Array:
        """D⁻¹(b − v), from the network's output and this term's velocity."""
        if drift.withheld is None:
            return output
        flux, diffusion = drift.withheld - self.of_diffusing(own_velocity), self.coefficients(args, x)[0]
        return solved(diffusion, flux) if diffusion.ndim == 3 else jnp.where(diffusion > 0, flux / diffusion, 0)

    def coefficients(self, args: Args, x: Array) -> tuple[Array, Array]:
        """D among the diffusing coordinates, as diagonals or matrices, and its divergence Σₖ ∂ₖDₖₗ."""
        equation, at = self._equation, functools.partial(self._equation.diffusion, args)
        if not equation.varying_diffusion:
            return jnp.broadcast_to(constant := at(x[0]), (len(x), *constant.shape)), jnp.zeros_like(
                self.of_diffusing(x)
            )
        if equation.full_diffusion:
            return jax.vmap(at)(x), jnp.einsum("nklk->nl", jax.vmap(jax.jacfwd(at))(x))
        return with_diagonal_slopes(at, x)

    def diagonal(self, diffusion: Array) -> Array:
        return jnp.diagonal(diffusion, axis1=-2, axis2=-1) if self._equation.full_diffusion else diffusion

    def in_all_coordinates(self, diffusing: Array) -> Array:
        axes = np.eye(self._space.dim, dtype=diffusing.dtype)[self._equation.diffusing]
        return diffusing if len(axes) == self._space.dim else diffusing @ axes

    def of_diffusing(self, array: Array) -> Array:
        axes = self._equation.diffusing
        return array if len(axes) == self._space.dim else jnp.stack([array[:, axis] for axis in axes], axis=1)

    def _factors(self, args: Args, spread: Array, x: Array) -> tuple[Any, Any]:
        """w, m and wD/m, and then the slopes of the first two and the divergence of the last."""
        equation, space, diffusing = self._equation, self._space, self._equation.diffusing

        def factors(point: Array) -> tuple[Array, Array, Array]:
            window, inwards = space.window(spread, point)
            further_in = self.diagonal(equation.diffusion(args, point + inwards))
            mobility, acts = further_in * space.warp.slopes(point)[diffusing], further_in > 0
            window = jnp.where(acts, window[diffusing], 1)  # A coordinate with no noise follows its drift alone.
            scale = jnp.where(acts, window / jnp.where(acts, mobility, 1), 0)
            return (
                window,
                mobility,
                equation.diffusion(args, point) * (scale[:, None] if equation.full_diffusion else scale),
            )

        def with_slopes(point: Array) -> tuple[Any, Any]:
            values, push = jax.linearize(factors, point)
            window, mobility, directions = jax.vmap(push)(np.eye(space.dim, dtype=point.dtype)[diffusing])
            spreading = jnp.einsum("lkl->k", directions) if equation.full_diffusion else jnp.diagonal(directions)
            return values, (jnp.diagonal(window), jnp.diagonal(mobility), spreading)

        return jax.vmap(with_slopes)(x)

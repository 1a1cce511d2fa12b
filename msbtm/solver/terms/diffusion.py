"""The diffusion's part of the velocity, which also keeps the flow from crossing a bound.

In open space the network's output n is the score s, and the velocity is v = b − Ds.

With bounds or a warp, each component of the velocity is v = w(b − mn) instead. The *window* w falls to 0 at the
coordinate's bounds, so integrating the loss by parts leaves no boundary term. The *mobility* m is the diffusion a
little further from the bound, so that it does not vanish on an edge, times the warp's slope.

If D depends on the density, the flux D∇ρ is the gradient of a pressure P(ρ). Integrating by parts then puts P/ρ in D's
place, at the density of each point, and leaves no slope of ρ. The windowed form serves here too, with m taken at the
highest density. So the network fits Ds, which stays finite at a front, where the score has a pole.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver.layout import row_sums
from msbtm.solver.matrices import semidefinite_root, substituted
from msbtm.solver.score.network import LossTerms, Weighting
from msbtm.solver.space import Space
from msbtm.solver.terms.term import Cloud, ScoreValues, Term, with_diagonal_slopes


class WindowedDrift(NamedTuple):
    """The part of the velocity that needs no score, on a block of points."""

    value: Array  # wb
    divergence: Array
    loss_terms: LossTerms | None
    withheld: Array | None  # b − wb along the diffusing coordinates, or None in open space


class DiagonalForm:
    """The algebra of a diagonal D. A block holds a row (scores,) for each point, and so does D's root."""

    needs_jacobian = False  # Whether ∇·(Ds) needs the score's whole Jacobian

    def flux(self, diffusion: Array, vectors: Array) -> Array:
        """The product Dv at each point."""
        return diffusion * vectors

    def flux_slopes(self, diffusion: Array, score: ScoreValues) -> Array:
        """The slope of each component of Ds along its own coordinate, with D held fixed."""
        return diffusion * score.slopes

    def root(self, diffusion: Array, length: Array, uniform: bool) -> Array:
        """A root R of the noise's covariance over a step, RRᵀ = 2D·length. A `uniform` D is the same at all points."""
        return jnp.sqrt(2 * length * diffusion)

    def variances(self, root: Array) -> Array:
        """The diagonal of RRᵀ."""
        return root**2

    def diagonal(self, diffusion: Array) -> Array:
        return diffusion

    def solve(self, diffusion: Array, vectors: Any) -> Array:
        """D⁻¹v at each point, with 0 along any direction in which D vanishes."""
        return jnp.where(diffusion > 0, vectors / diffusion, 0)

    def dissipation(self, diffusion: Array, vectors: Array) -> Array:
        """The quadratic form v·D⁻¹v at each point, or NaN where D is singular."""
        return row_sums(jnp.where(diffusion > 0, vectors**2 / diffusion, jnp.nan))

    def units(self, lengths: Array) -> Array:
        """What D is divided by if its coordinates are measured in these lengths."""
        return lengths**2

    def divergence(self, slopes: Array) -> Array:
        """Σₗ ∂ₗDₖₗ at one point, from D's slopes along each coordinate l, stacked."""
        return jnp.diagonal(slopes)

    def with_divergence(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        """D and its divergence on a block, from D's function of one point."""
        return with_diagonal_slopes(function, x)


class MatrixForm(DiagonalForm):
    """The same for a full D. A block holds a matrix (scores, scores) for each point, and D's root is a triangle."""

    needs_jacobian = True

    def flux(self, diffusion: Array, vectors: Array) -> Array:
        return jnp.sum(diffusion * vectors[:, None], axis=2)

    def flux_slopes(self, diffusion: Array, score: ScoreValues) -> Array:
        return jnp.einsum("nkl,knl->nk", diffusion, score.jacobian)

    def root(self, diffusion: Array, length: Array, uniform: bool) -> Array:
        root = jnp.sqrt(2 * length) * semidefinite_root(diffusion[:1] if uniform else diffusion)
        return jnp.broadcast_to(root, diffusion.shape)

    def variances(self, root: Array) -> Array:
        return jnp.sum(root**2, axis=2)

    def diagonal(self, diffusion: Array) -> Array:
        return jnp.diagonal(diffusion, axis1=-2, axis2=-1)

    def solve(self, diffusion: Array, vectors: Any) -> Array:
        roots = semidefinite_root(diffusion)
        return substituted(roots.mT, substituted(roots, vectors, 0, upper=False), 0, upper=True)

    def dissipation(self, diffusion: Array, vectors: Array) -> Array:
        return jnp.sum(substituted(semidefinite_root(diffusion), vectors, jnp.nan, upper=False) ** 2, axis=1)

    def units(self, lengths: Array) -> Array:
        return jnp.outer(lengths, lengths)

    def divergence(self, slopes: Array) -> Array:
        return jnp.einsum("lkl->k", slopes)

    def with_divergence(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda point: (function(point), self.divergence(jax.jacfwd(function)(point))))(x)


class Diffusion(Term):
    """The equation's own D. Other terms add to it, and all use its `form` for their algebra with the sum."""

    needs_score = True

    def __init__(self, equation: Equation, space: Space, equilibrium_feature: bool) -> None:
        """With `equilibrium_feature`, b/D is one of the features from which the score is fitted."""
        self._equation, self._space, self._equilibrium_feature = equation, space, equilibrium_feature
        self.form = MatrixForm() if equation.full_diffusion else DiagonalForm()
        self.mobility_form = DiagonalForm() if space.windowed else self.form

    def summarise(self, args: Args, cloud: Cloud) -> Array:
        return cloud.shape.spread  # It sets the window's width.

    def velocity(self, args: Args, summary: Array, x: Array, score: ScoreValues) -> tuple[Array, Array]:
        """The velocity −wmn, and its slopes."""
        if self._space.windowed:
            (window, mobility, _), (window_slopes, mobility_slopes, _) = self._factors(args, summary, x)
            mobility, divergence = window * mobility, window_slopes * mobility + window * mobility_slopes
        else:
            mobility, divergence = self.coefficients(args, x)
        flux, slopes = self.mobility_form.flux(mobility, score.value), self.mobility_form.flux_slopes(mobility, score)
        return -self.in_all_coordinates(flux), -(slopes + divergence * score.value)

    def sde(self, args: Args, summary: Array, x: Array) -> tuple[Array, Array]:
        diffusion, divergence = self.coefficients(args, x)
        return self.in_all_coordinates(divergence), diffusion

    def rates(self, args: Args, cloud: Cloud, point: Array, partner: Array) -> tuple[int, Array]:
        return 0, self._equation.diffusion(args, point)

    def windowed(self, args: Args, summary: Array, x: Array, drift: Array, slopes: Array) -> WindowedDrift:
        """The drift times the window, and the terms of the score's loss. `slopes` is the diagonal of b's Jacobian."""
        own, own_slopes = self.of_diffusing(drift), self.of_diffusing(slopes)

        def equilibrium(mobility: Array, mobility_slopes: Array) -> tuple[Array, Array]:
            """The feature b/m, and its slopes."""
            inverse = self.mobility_form.solve(mobility, 1) if self._equilibrium_feature else 0
            return own * inverse, (own_slopes - own * inverse * mobility_slopes) * inverse

        if not self._space.windowed:
            loss_terms = LossTerms(*equilibrium(*self.coefficients(args, x))) if self._equilibrium_feature else None
            return WindowedDrift(drift, row_sums(slopes), loss_terms, None)
        (window, mobility, directions), (window_slopes, mobility_slopes, spreading) = self._factors(args, summary, x)
        withheld = (1 - window) * own
        linear = self.mobility_form.solve(mobility, window * withheld) + spreading
        return WindowedDrift(
            drift - self.in_all_coordinates(withheld),
            row_sums(slopes) + row_sums(window_slopes * own - (1 - window) * own_slopes),
            LossTerms(*equilibrium(mobility, mobility_slopes), Weighting(window, linear, directions)),
            withheld,
        )

    def score(self, args: Args, x: Array, drift: WindowedDrift, output: Array, own_velocity: Array) -> Array:
        """The score s = D⁻¹(b − v), from the network's output and this term's velocity."""
        if drift.withheld is None:
            return output

        def from_pressure(point: Array) -> Array:
            """D is the derivative of P, which is ρ times `diffusion`."""
            density, at = self._held(args, point).density, self._equation.diffusion
            return jnp.add(*jax.jvp(lambda own: at(args._replace(density=own), point), (density,), (density,)))

        diffusion = jax.vmap(from_pressure)(x) if self._equation.has_pressure else self.coefficients(args, x)[0]
        return self.form.solve(diffusion, drift.withheld - self.of_diffusing(own_velocity))

    def coefficients(self, args: Args, x: Array) -> tuple[Array, Array]:
        """D among the diffusing coordinates, as diagonals or matrices, and its divergence Σₖ ∂ₖDₖₗ."""
        at = functools.partial(self._equation.diffusion, args)

        def at_its_density(point: Array) -> Any:
            own = functools.partial(self._equation.diffusion, self._held(args, point))
            return tuple(part[0] for part in self.form.with_divergence(own, point[None]))

        if self._equation.has_pressure:
            return jax.vmap(at_its_density)(x)
        if self._equation.varying_diffusion:
            return self.form.with_divergence(at, x)
        constant = at(x[0])
        return jnp.broadcast_to(constant, (len(x), *constant.shape)), jnp.zeros_like(self.of_diffusing(x))

    def diagonal(self, diffusion: Array) -> Array:
        return self.form.diagonal(diffusion)

    def in_all_coordinates(self, diffusing: Array) -> Array:
        """Vectors along the diffusing coordinates, filled out with zeros along the others."""
        axes = np.eye(self._space.dim, dtype=diffusing.dtype)[self._equation.diffusing]
        return diffusing if len(axes) == self._space.dim else diffusing @ axes

    def of_diffusing(self, array: Array) -> Array:
        """The columns that belong to the diffusing coordinates."""
        axes = self._equation.diffusing
        return array if len(axes) == self._space.dim else jnp.stack([array[:, axis] for axis in axes], axis=1)

    def _held(self, args: Args, point: Array) -> Args:
        """With the density held at its value at this point, so that slopes in x leave it out."""
        return args._replace(density=args.density(args.t, point)) if self._equation.has_pressure else args

    def _factors(self, args: Args, spread: Array, x: Array) -> tuple[Any, Any]:
        """The values (w, m, wD/m), and then the slopes of w, the slopes of m and the divergence of wD/m."""
        equation, space, diffusing = self._equation, self._space, self._equation.diffusing

        at_peak = args._replace(density=jnp.exp(args.density.fit.highest)) if equation.has_pressure else args

        def factors(args: Args, point: Array) -> tuple[Array, Array, Array]:
            window, inwards = space.window(spread, point)
            further_in = self.diagonal(equation.diffusion(at_peak, point + inwards))
            mobility, acts = further_in * space.warp.slopes(point)[diffusing], further_in > 0
            window = jnp.where(acts, window[diffusing], 1)  # A coordinate with no noise follows its drift alone.
            scale = jnp.where(acts, window / jnp.where(acts, mobility, 1), 0)
            return window, mobility, (equation.diffusion(args, point).T * scale).T

        def with_slopes(point: Array) -> tuple[Any, Any]:
            values, push = jax.linearize(functools.partial(factors, self._held(args, point)), point)
            window, mobility, directions = jax.vmap(push)(np.eye(space.dim, dtype=point.dtype)[diffusing])
            return values, (jnp.diagonal(window), jnp.diagonal(mobility), self.form.divergence(directions))

        return jax.vmap(with_slopes)(x)

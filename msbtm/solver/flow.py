"""The velocity v = b − D s and its divergence, on a block of points, and the coefficients of the matching SDE."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.solver.drift_slopes import drift_with_slopes
from msbtm.solver.field.collisions import Collisions, Partners
from msbtm.solver.field.mean_field import MeanField, Others, with_diagonal_slopes
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.score.network import Guide, Model, ScoreNetwork


class Scene(NamedTuple):
    """All that the terms need to know beside a point."""

    given: Array
    field: Any  # The mean field's summary
    spread: Array
    partners: Partners | None = None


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
    def __init__(
        self, equation: Equation, field: MeanField, collisions: Collisions | None, network: ScoreNetwork, guided: bool
    ) -> None:
        self.equation, self.field, self.collisions = equation, field, collisions
        self.network, self.guided = network, guided
        self._everywhere = len(equation.diffusing) == equation.dim

    def scene(self, layout: Layout, given: Array, x: Array, spread: Array, also: Others = None) -> Scene:
        """Of these particles, whose means replace those in `given`. This is where devices communicate."""
        if statistics := self.equation.statistics:
            each = jax.vmap(statistics, (None, 0))
            means = layout.mean(lambda real, x: column_sums(keep(real, each(given, x))), x)
            given = given.at[-len(means) :].set(means)
        partners = self.collisions.partners(layout, x, spread) if self.collisions else None
        return Scene(given, self.field.summarise(layout, given, x, spread, also), spread, partners)

    def scored(self, scene: Scene, layout: Layout, model: Model, x: Array) -> Scene:
        """With the particles' scores, where the flow needs them."""
        if not self.collisions:
            return scene
        rows = jnp.hstack([x, layout.map(lambda x: self.network.score(model, x), x)])
        return scene._replace(partners=self.collisions.partners(layout, rows, scene.spread))

    def packed(self, scene: Scene) -> Array:
        """The few numbers of a scene that a state keeps: the means, then the field's summary if it is compact."""
        means = scene.given[len(scene.given) - self.equation.mean_count :]
        return jnp.append(means, scene.field) if self.field.compact else means

    def given(self, t: Array, numbers: Array, packed: Array) -> Array:
        return jnp.hstack([t, numbers, packed[: self.equation.mean_count]])

    def drift(self, scene: Scene, model: Model, x: Array) -> Drift:
        value, slopes = self._drift_with_slopes(scene, x)
        guide = None
        if self.guided:
            diffusion, diffusion_slopes = self.diffusion(scene.given, x)
            inverse = jnp.where(diffusion > 0, 1 / diffusion, 0)
            ratio = self.of_diffusing(value) * inverse
            guide = Guide(ratio, (self.of_diffusing(slopes) - ratio * diffusion_slopes) * inverse)
        return Drift(value, row_sums(slopes), guide)

    def diffusion(self, given: Array, x: Array) -> tuple[Array, Array]:
        """D among the diffusing coordinates, and its divergence Σₖ ∂ₖDₖₗ."""
        equation = self.equation
        if not equation.varying_diffusion:
            constant = equation.diffusion(given, x[0])
            return jnp.broadcast_to(constant, (len(x), *constant.shape)), jnp.zeros_like(self.of_diffusing(x))

        def at(point: Array) -> Array:
            return equation.diffusion(given, point)

        if equation.full_diffusion:
            return jax.vmap(at)(x), jnp.einsum("nklk->nl", jax.vmap(jax.jacfwd(at))(x))
        return with_diagonal_slopes(at, x)

    def motion(self, model: Model, scene: Scene, x: Array, drift: Drift) -> Motion:
        diffusion, diffusion_slopes = self.diffusion(scene.given, x)
        if self.equation.full_diffusion:
            score, jacobian = self.network.jacobian(model, x)
            flux = jnp.einsum("nkl,nl->nk", diffusion, score)
            spreading = jnp.einsum("nkl,knl->nk", diffusion, jacobian)
        else:
            score, slopes = self.score(model, scene.given[0], x, drift.guide)
            flux, spreading = diffusion * score, diffusion * slopes
        velocity = drift.value - self.in_all_coordinates(flux)
        divergence = drift.divergence - row_sums(spreading + diffusion_slopes * score)
        if self.collisions and scene.partners:
            more = self.collisions.motion(scene.partners, scene.given, x, score, jacobian)
            velocity, divergence = velocity + more[0], divergence + more[1]
        return Motion(velocity, divergence, score)

    def score(self, model: Model, t: Array, x: Array, guide: Guide | None) -> tuple[Array, Array]:
        """The score and its diagonal slopes. A study of the integrators can override this with a known one."""
        return self.network.with_slopes(model, x, guide)

    def plain_drift(self, scene: Scene, x: Array) -> Array:
        """b alone, at points that may be beyond the particles."""
        own = jax.vmap(self.equation.drift, (None, 0))(scene.given, x)
        return own - self.field.nearest(scene.field, scene.given, x)

    def noise_terms(self, scene: Scene, x: Array) -> tuple[Array, Array]:
        """What the matching SDE adds to b in Itô's form, and its diffusion."""
        diffusion, divergence = self.diffusion(scene.given, x)
        if self.collisions and scene.partners:
            more = self.collisions.as_sde(scene.partners, scene.given, x)
            return divergence + more[0], diffusion + more[1]
        return self.in_all_coordinates(divergence), diffusion

    def in_all_coordinates(self, diffusing: Array) -> Array:
        if self._everywhere:
            return diffusing
        return diffusing @ np.eye(self.equation.dim, dtype=diffusing.dtype)[self.equation.diffusing]

    def of_diffusing(self, array: Array) -> Array:
        if self._everywhere:
            return array
        return jnp.stack([array[:, axis] for axis in self.equation.diffusing], axis=1)

    def diagonal(self, diffusion: Array) -> Array:
        return jnp.diagonal(diffusion, axis1=-2, axis2=-1) if self.equation.full_diffusion else diffusion

    def _drift_with_slopes(self, scene: Scene, x: Array) -> tuple[Array, Array]:
        own, own_slopes = drift_with_slopes(self.equation, x.dtype)(scene.given, x)
        field, field_slopes = self.field.at(scene.field, scene.given, x)
        return own - field, own_slopes - field_slopes


def row_sums(array: Array) -> Array:
    # Written out when short, so that it fuses with what surrounds it.
    return sum(array.T[1:], array[:, 0]) if array.shape[1] <= 4 else array.sum(axis=1)

"""What a frame records about the whole cloud, including the evidence that it can be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.arrays import wrap
from msbtm.model.edge_probes import Edge
from msbtm.solver.field.direct import DirectField
from msbtm.solver.field.mesh import MeshField
from msbtm.solver.flow import Scene
from msbtm.solver.layout import AXIS, column_sums, keep
from msbtm.solver.matrices import inverse_form
from msbtm.solver.score import output_layer
from msbtm.solver.step import State, Stepper

_MISFIT_PARTICLES = 8192
_WAVES = 24
_CHECKED_PARTICLES = 16


def observe(stepper: Stepper, direct: DirectField | None, state: State, given: Array) -> dict[str, Array]:
    """`direct` is the exact sum against which a mesh is checked."""
    cloud, fit, now = state.cloud, state.fit, state.clock
    values = {**_moments(stepper, state), **_losses(stepper, state), "score_misfit": _misfit(stepper, state)}
    values |= _rates(stepper, state, given)
    values["mesh_error"] = (
        _mesh_error(
            stepper, direct, given, cloud.position, stepper.flow.network.geometry.in_space(fit.shape)[1], now.steps
        )
        if direct
        else jnp.zeros_like(now.last)
    )
    counts = {"updates": fit.updates, "steps": now.steps, "rejected_steps": now.rejected}
    return {
        **values,
        **counts,
        "step_size": now.last,
        "step_error": now.error * stepper.estimate.tolerance,
        "width": jnp.full_like(now.last, stepper.flow.network.width),
    }


def edge_gaps(stepper: Stepper, state: State, edges: tuple[Edge, ...]) -> Array:
    """How near the particles have come to each edge, in standard deviations."""
    bounds, x = stepper.flow.equation.bounds, state.cloud.position
    spread = stepper.flow.network.geometry.in_space(state.fit.shape)[1]
    gaps = [
        side * (x[:, axis] - float((bounds.low if side > 0 else bounds.high)[axis])) / spread[axis]
        for axis, side in edges
    ]
    return lax.pmin(jnp.where(stepper.layout.real(), jnp.stack(gaps), jnp.inf).min(axis=1), AXIS)


def _moments(stepper: Stepper, state: State) -> dict[str, Array]:
    cloud, near = state.cloud, stepper.flow.network.geometry.in_space(state.fit.shape)[0]

    def sums(real: Array, x: Array, log_density: Array, divergence: Array) -> tuple[Array, ...]:
        offsets = keep(real, x - near)
        return column_sums(offsets), offsets.T @ offsets, log_density.sum(), divergence.sum()

    mean, second, log_density, rate = stepper.layout.mean(
        sums, cloud.position, cloud.log_density, cloud.motion.divergence
    )
    covariance = second - jnp.outer(mean, mean)
    return {"mean": near + mean, "covariance": covariance, "entropy": -log_density, "entropy_rate": rate}


def _rates(stepper: Stepper, state: State, given: Array) -> dict[str, Array]:
    """The total current, the entropy production mean(v·D⁻¹v), and the rate mean(s·Ds) at which diffusion acts."""
    flow, cloud = stepper.flow, state.cloud
    equation, spread = flow.equation, flow.network.geometry.in_space(state.fit.shape)[1]
    scene = Scene(given, None, spread)
    if flow.collisions:  # The last rate is only a yardstick, so a few partners do.
        partners = flow.collisions.partners(stepper.layout, cloud.position, spread)
        scene = scene._replace(partners=partners._replace(rows=partners.rows[:_CHECKED_PARTICLES]))

    def sums(real: Array, x: Array, velocity: Array, score: Array) -> tuple[Array, ...]:
        diffusion = flow.noise_terms(scene, x)[1]
        if equation.full_diffusion:
            acting = jnp.einsum("nk,nkl,nl->n", score, diffusion, score)
        else:
            acting = jnp.sum(diffusion * score**2, axis=1)
        if len(equation.diffusing) < equation.dim or flow.collisions:
            produced = jnp.full_like(acting, jnp.nan)
        elif equation.full_diffusion:
            produced = inverse_form(diffusion, velocity)
        else:
            produced = jnp.sum(jnp.where(diffusion > 0, velocity**2 / diffusion, jnp.nan), axis=1)
        return column_sums(velocity), *(keep(real, part).sum() for part in (produced, acting))

    means = stepper.layout.mean(sums, cloud.position, cloud.motion.velocity, cloud.motion.score)
    return dict(zip(("total_current", "entropy_production", "diffusion_rate"), means, strict=True))


def _losses(stepper: Stepper, state: State) -> dict[str, Array]:
    fit, network, x = state.fit, stepper.flow.network, state.cloud.position
    unit = network.unit(fit.model)
    if fit.folds is None:

        def sums(real: Array, x: Array) -> Array:
            return keep(real, network.matching_losses(fit.model, x, None) / unit**2).sum()

        unknown = jnp.full((), jnp.nan, x.dtype)
        return {
            "loss": stepper.layout.mean(sums, x),
            "held_out_loss": unknown,
            "overfit": unknown,
            "ridge": unknown,
        }
    prior = stepper.learner.prior(fit)
    whole = output_layer.pooled(fit.folds)
    seen = output_layer.losses(whole, whole, prior)
    unseen = output_layer.held_out_losses(fit.folds, prior, stepper.branching)
    return {
        "loss": jnp.sum(seen / unit**2),
        "held_out_loss": jnp.sum(unseen.mean(axis=0) / unit**2),
        # One stray particle can spoil the half that it is in. Overfitting spoils both.
        "overfit": jnp.mean((unseen.min(axis=0) - seen) / jnp.maximum(jnp.abs(seen), 1)),
        "ridge": prior.ridge,
    }


def _misfit(stepper: Stepper, state: State) -> Array:
    """How badly the score describes the particles, as an error of their characteristic function.

    For the true score mean(ψs + ∇ψ) vanishes for every ψ. This tries waves that the network never saw.
    """
    geometry, diffusing = stepper.flow.network.geometry, stepper.flow.equation.diffusing
    shape, cloud = state.fit.shape, state.cloud
    directions = np.random.default_rng(0).normal(size=(geometry.inputs, _WAVES))
    waves = (directions / np.linalg.norm(directions, axis=0) * np.geomspace(1, 60, _WAVES)).astype(cloud.position.dtype)
    per_input = shape.whitening @ waves
    belongs = geometry.membership[:, diffusing].astype(waves.dtype)

    def sums(real: Array, x: Array, score: Array) -> tuple[Array, ...]:
        phase = geometry.whiten(shape, x) @ waves
        score, tangents = keep(real, geometry.tested(shape, x, score, diffusing))
        both = jnp.hstack([score, tangents]).T
        return both @ jnp.cos(phase), both @ jnp.sin(phase), column_sums(score**2), column_sums(tangents**2)

    batch = stepper.layout.batch(_MISFIT_PARTICLES, 0, stepper.learner.run)
    cosines, sines, fisher, tangent_squares = batch.mean(sums, *batch.take((cloud.position, cloud.motion.score)))
    scores = len(diffusing)
    real_part = cosines[:scores] - belongs.T @ (per_input * sines[scores:])
    imaginary_part = sines[:scores] + belongs.T @ (per_input * cosines[scores:])
    size = fisher[:, None] + belongs.T @ (per_input**2 * tangent_squares[:, None])
    return jnp.sqrt(jnp.max((real_part**2 + imaginary_part**2) / size))


def residuals(stepper: Stepper, state: State, layer: dict[str, Array]) -> Array:
    """For each trial unit ψ, mean(ψs + ∇ψ) along its direction, over what N independent samples would give by chance.

    That is about the error ratio that the score will cause in the particles' distribution along that direction.
    """
    geometry, shape, cloud = stepper.flow.network.geometry, state.fit.shape, state.cloud
    diffusing, weights = stepper.flow.equation.diffusing, shape.whitening @ layer["kernel"]
    belongs = geometry.membership[:, diffusing].astype(weights.dtype)
    directions = belongs.T @ weights * shape.spread[diffusing, None] ** 2
    # Nearly the unit's mean. Left in, it would add only noise that the constant term has removed.
    middle = jnp.tanh(layer["bias"] / jnp.sqrt(1 + jnp.sum(layer["kernel"] ** 2, axis=0)))

    def sums(real: Array, x: Array, score: Array) -> tuple[Array, Array]:
        units = jnp.tanh(geometry.whiten(shape, x) @ layer["kernel"] + layer["bias"])
        score, tangents = geometry.tested(shape, x, score, diffusing)
        slopes = (1 - units**2) * (tangents @ (weights * (belongs @ directions)))
        terms = keep(real, (units - middle) * (score @ directions) + slopes)
        return column_sums(terms), column_sums(terms**2)

    mean, square = stepper.layout.mean(sums, cloud.position, cloud.motion.score)
    return mean * jnp.sqrt(stepper.layout.total / (square + 1e-20))


def _mesh_error(stepper: Stepper, direct: DirectField, given: Array, x: Array, spread: Array, turn: Array) -> Array:
    """The mesh's error on a few particles, relative to the field's size."""
    layout, mesh = stepper.layout, stepper.flow.field
    assert isinstance(mesh, MeshField)
    count = min(_CHECKED_PARTICLES, layout.total)
    spacing = layout.total // count
    # An odd stride, because Sobol points a power of two apart are alike.
    targets = layout.gathered(turn % spacing + np.arange(count) * (spacing - 1 + spacing % 2), x)

    def sums(real: Array, sources: Array) -> tuple[Array, Array]:
        def one(target: Array) -> tuple[Array, Array]:
            terms = keep(real, jax.vmap(lambda source: direct.pair(given, target, source, sharpness))(sources))
            return column_sums(terms), column_sums(jnp.abs(terms))

        return lax.map(one, targets)

    sharpness = direct.softening.sharpness(layout.total, spread)
    exact, magnitude = layout.mean(sums, x)
    meshed, _ = mesh.at(mesh.summarise(layout, given, x, spread), given, wrap(targets, stepper.flow.equation.periods))
    # Where the pairs' forces cancel, as in a uniform state, the field itself is no yardstick.
    size = jnp.maximum(jnp.linalg.norm(exact / spread), 0.1 * jnp.linalg.norm(magnitude / spread))
    return jnp.linalg.norm((meshed - exact) / spread) / jnp.maximum(size, jnp.finfo(x.dtype).tiny)

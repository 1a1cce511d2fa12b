"""What a frame records about the whole cloud, including the evidence that it can be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.arrays import wrap
from msbtm.model.edge_probes import Edge
from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.field.direct import DirectField
from msbtm.solver.flow import Environment
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.matrices import inverse_form
from msbtm.solver.score.trust import in_window
from msbtm.solver.state import State


def observe(kernel: Kernel, direct: DirectField | None, state: State, args: Args) -> dict[str, Array]:
    """`direct` is the exact sum against which a mesh is checked."""
    cloud, fit, now = state.particles, state.fit, state.clock
    values = {
        **_moments(kernel, state),
        **kernel.score.losses(fit, cloud.position),
        "score_misfit": _misfit(kernel, state),
    }
    values |= _rates(kernel, state, args)
    values["mesh_error"] = _mesh_error(kernel, direct, state, args) if direct else jnp.zeros_like(now.last)
    counts = {"updates": fit.updates, "steps": now.steps, "rejected_steps": now.rejected}
    return {
        **values,
        **counts,
        "noise": state.noise.share,
        "step_size": now.last,
        "step_error": now.error,  # As a multiple of the tolerance
        "width": jnp.full_like(now.last, kernel.flow.network.width),
    }


def edge_gaps(kernel: Kernel, state: State, edges: tuple[Edge, ...]) -> Array:
    """How near the particles have come to each edge, in standard deviations."""
    bounds, x = kernel.flow.equation.bounds, state.particles.position
    spread = kernel.flow.network.geometry.in_space(state.fit.shape)[1]
    gaps = [
        side * (x[:, axis] - float((bounds.low if side > 0 else bounds.high)[axis])) / spread[axis]
        for axis, side in edges
    ]
    return kernel.layout.over_devices(lax.pmin, jnp.where(kernel.layout.real(), jnp.stack(gaps), jnp.inf).min(axis=1))


def _moments(kernel: Kernel, state: State) -> dict[str, Array]:
    cloud, near = state.particles, kernel.flow.network.geometry.in_space(state.fit.shape)[0]

    def sums(real: Array, x: Array, log_density: Array, divergence: Array) -> tuple[Array, ...]:
        offsets = keep(real, x - near)
        return column_sums(offsets), offsets.T @ offsets, log_density.sum(), divergence.sum()

    mean, second, log_density, rate = kernel.layout.mean(
        sums, cloud.position, cloud.log_density, cloud.motion.divergence
    )
    covariance = second - jnp.outer(mean, mean)
    return {"mean": near + mean, "covariance": covariance, "entropy": -log_density, "entropy_rate": rate}


def _rates(kernel: Kernel, state: State, args: Args) -> dict[str, Array]:
    """The total current, the entropy production mean(v·D⁻¹v), and the rate mean(s·Ds) at which diffusion acts."""
    flow, cloud, equation = kernel.flow, state.particles, kernel.flow.equation
    # The last rate is only a yardstick, so a few partners in a collision do.
    few = policy.SPOT_PARTICLES
    partners = flow.cloud(
        Layout(few, 1, 1, few, kernel.layout.hardware),
        kernel.layout.gathered(np.arange(few), cloud.position),
        state.fit.shape,
    )
    environment = Environment(args, {term: term.summarise(args, partners) for term in flow.score_terms})

    def sums(real: Array, x: Array, velocity: Array, score: Array) -> tuple[Array, ...]:
        diffusion = flow.sde_noise(environment, x)[1]
        if equation.full_diffusion:
            acting = jnp.einsum("nk,nkl,nl->n", score, diffusion, score)
        else:
            acting = jnp.sum(diffusion * score**2, axis=1)
        if len(equation.diffusing) < equation.dim or len(flow.score_terms) > 1:
            produced = jnp.full_like(acting, jnp.nan)
        elif equation.full_diffusion:
            produced = inverse_form(diffusion, velocity)
        else:
            produced = jnp.sum(jnp.where(diffusion > 0, velocity**2 / diffusion, jnp.nan), axis=1)
        return column_sums(velocity), *(keep(real, part).sum() for part in (produced, acting))

    means = kernel.layout.mean(sums, cloud.position, cloud.motion.velocity, cloud.motion.score)
    return dict(zip(("total_current", "entropy_production", "diffusion_rate"), means, strict=True))


def _misfit(kernel: Kernel, state: State) -> Array:
    """How badly the score describes the particles, as an error of their characteristic function.

    By Stein's identity, mean(ψs + ∇ψ) is zero up to sampling noise for any test function ψ, if s is the true score.
    This tries waves that the network never saw.
    """
    geometry, diffusing = kernel.flow.network.geometry, kernel.flow.equation.diffusing
    shape, cloud = state.fit.shape, state.particles
    directions = np.random.default_rng(0).normal(size=(geometry.space.inputs, policy.MISFIT_WAVES))
    waves = (
        directions / np.linalg.norm(directions, axis=0) * np.geomspace(1, policy.HIGHEST_WAVE, policy.MISFIT_WAVES)
    ).astype(cloud.position.dtype)
    per_input = shape.whitening @ waves
    belongs = geometry.space.membership[:, diffusing].astype(waves.dtype)

    def sums(real: Array, x: Array, score: Array) -> tuple[Array, ...]:
        phases = geometry.whiten(shape, x) @ waves
        score, window = keep(real, in_window(kernel.flow.network, shape, x, score))
        tangents = keep(real, geometry.space.tangents(x)) * window[:, geometry.space.owner]
        both = jnp.hstack([score, tangents]).T
        cosines, sines = both @ jnp.cos(phases), both @ jnp.sin(phases)
        return cosines, sines, column_sums(score**2), column_sums(tangents**2)

    batch = kernel.layout.batch(policy.MISFIT_PARTICLES, 0, kernel.score.consecutive)
    cosines, sines, fisher, tangent_squares = batch.mean(sums, *batch.take((cloud.position, cloud.motion.score)))
    scores = len(diffusing)
    real_part = cosines[:scores] - belongs.T @ (per_input * sines[scores:])
    imaginary_part = sines[:scores] + belongs.T @ (per_input * cosines[scores:])
    size = fisher[:, None] + belongs.T @ (per_input**2 * tangent_squares[:, None])
    return jnp.sqrt(jnp.max((real_part**2 + imaginary_part**2) / size))


def _mesh_error(kernel: Kernel, direct: DirectField, state: State, args: Args) -> Array:
    """The mesh's error on a few particles, relative to the field's size."""
    layout, mesh, x, turn = kernel.layout, kernel.flow.field, state.particles.position, state.clock.steps
    cloud, count = kernel.flow.cloud(layout, x, state.fit.shape), policy.SPOT_PARTICLES
    spread = cloud.spread
    spacing = layout.total // count
    # An odd stride, because Sobol points a power of two apart are alike.
    targets = layout.gathered(turn % spacing + np.arange(count) * (spacing - 1 + spacing % 2), x)

    def sums(real: Array, sources: Array) -> tuple[Array, Array]:
        def one(target: Array) -> tuple[Array, Array]:
            terms = keep(real, jax.vmap(lambda source: direct.pair(args, target, source, sharpness))(sources))
            return column_sums(terms), column_sums(jnp.abs(terms))

        return lax.map(one, targets)

    sharpness = direct.softening.sharpness(layout.total, spread)
    exact, magnitude = layout.mean(sums, x)
    meshed, _ = mesh.at(args, mesh.summarise(args, cloud), wrap(targets, kernel.flow.equation.periods))
    size = jnp.maximum(jnp.linalg.norm(exact / spread), policy.CANCELLING_FIELD * jnp.linalg.norm(magnitude / spread))
    return jnp.linalg.norm((meshed - exact) / spread) / jnp.maximum(size, jnp.finfo(x.dtype).tiny)

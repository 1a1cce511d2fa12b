"""What a frame records of the run's health and of the flow's rates. Its moments are in `moments.py`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.edge_probes import Edge
from msbtm.model.terms import Args
from msbtm.solver import moments, policy
from msbtm.solver.field.mean_field import MeanField, Part
from msbtm.solver.flow import Environment, Terms
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import ScoreNetwork
from msbtm.solver.state import State
from msbtm.solver.stepping.movers import FlowMover, Mover


def observe(mover: Mover, direct: MeanField | None, state: State, args: Args) -> dict[str, Any]:
    """A frame's diagnostics by name. `direct` is the exact sum against which a mesh is checked, if there is one."""
    terms, layout, fit, now = mover.terms, mover.layout, state.fit, state.clock
    values: dict[str, Any] = {}
    if isinstance(mover, FlowMover):
        kernel = mover.kernel
        values |= layout.in_turn(lambda: kernel.score.losses(fit, state.particles.position))
        values |= _rates(kernel, state, args)
        values["score_misfit"], values["updates"] = _misfit(kernel, state), fit.updates
        values["width"] = jnp.full_like(now.last, kernel.flow.network.width)
    return values | {
        "mesh_error": _mesh_error(terms, layout, direct, state, args) if direct else jnp.zeros_like(now.last),
        "steps": now.steps,
        "rejected_steps": now.rejected,
        "noise": state.noise.share,
        "step_size": now.last,
        "step_error": now.error,  # As a multiple of the tolerance
    }


def edge_gaps(terms: Terms, layout: Layout, state: State, edges: tuple[Edge, ...]) -> Array:
    """How near the particles have come to each edge, in standard deviations."""
    x, spread = state.particles.position, terms.geometry.in_space(state.fit.shape)[1]
    gaps = [terms.space.gap(x, axis, inwards) / spread[axis] for axis, inwards in edges]
    return layout.over_devices(lax.pmin, jnp.where(layout.real(), jnp.stack(gaps), jnp.inf).min(axis=1))


def _rates(kernel: Kernel, state: State, args: Args) -> dict[str, Array]:
    """The total current, the entropy production mean(v·D⁻¹v), and the rate mean(s·Ds) at which diffusion acts."""
    flow, cloud, form, few = kernel.flow, state.particles, kernel.flow.diffusion.form, policy.SPOT_PARTICLES
    # The last rate is only a yardstick, so a few particles are enough for the collisions' sum.
    sources = kernel.layout.gathered(np.arange(few), cloud.position)
    partners = flow.cloud(Layout.single(few, kernel.layout.hardware), sources, state.fit.shape)
    environment = Environment(args, {term: term.summarise(args, partners) for term in flow.score_terms})

    def sums(real: Array, x: Array, velocity: Array, score: Array) -> tuple[Array, ...]:
        diffusion = flow.sde_noise(environment, x)[1]
        acting = jnp.sum(score * form.flux(diffusion, score), axis=1)
        produced = form.dissipation(diffusion, velocity) if moments.produces_entropy(flow, state) else jnp.nan * acting
        return column_sums(velocity), *(keep(real, part).sum() for part in (produced, acting))

    means = kernel.layout.mean(sums, cloud.position, cloud.motion.velocity, cloud.motion.score)
    return dict(zip(("total_current", "entropy_production", "diffusion_rate"), means, strict=True))


def _misfit(kernel: Kernel, state: State) -> Array:
    """How badly the score describes the particles, as an error of their characteristic function.

    By Stein's identity, mean(ψs + ∇ψ) is zero up to sampling noise for any test function ψ, if s is the true score.
    This tries waves that the network never saw.
    """
    geometry, diffusing = kernel.flow.geometry, kernel.flow.equation.diffusing
    shape, cloud = state.fit.shape, state.particles
    directions = np.random.default_rng(0).normal(size=(geometry.space.inputs, policy.MISFIT_WAVES))
    waves = (
        directions / np.linalg.norm(directions, axis=0) * np.geomspace(1, policy.HIGHEST_WAVE, policy.MISFIT_WAVES)
    ).astype(cloud.position.dtype)
    per_input = shape.whitening @ waves
    belongs = geometry.space.membership[:, diffusing].astype(waves.dtype)

    def sums(real: Array, x: Array, score: Array) -> tuple[Array, ...]:
        phases = geometry.whiten(shape, x) @ waves
        cosine, sine = (
            each.reshape(phases.shape)
            for each in geometry.hardware.stored(state.clock.last, _cosine_and_sine, phases.ravel())
        )
        score, window = keep(real, _in_window(kernel.flow.network, shape, x, score))
        tangents = keep(real, geometry.space.tangents(x)) * window[:, geometry.space.owner]
        both = jnp.hstack([score, tangents]).T
        cosines, sines = both @ cosine, both @ sine
        if sphere := geometry.space.sphere:  # The identity then holds for the waves' tangent parts.
            normal = keep(real, sphere.normal(x))
            rows = jnp.pad(normal[:, diffusing].T, ((0, len(per_input)), (0, 0)))
            rises = normal @ per_input[: x.shape[1]]
            cosines -= rows @ (sphere.dim * cosine - rises * sine)
            sines -= rows @ (sphere.dim * sine + rises * cosine)
        return cosines, sines, column_sums(score**2), column_sums(tangents**2)

    batch = kernel.layout.batch(policy.MISFIT_PARTICLES, 0, kernel.score.consecutive)
    cosines, sines, fisher, tangent_squares = batch.mean(sums, *batch.take((cloud.position, cloud.motion.score)))
    scores = len(diffusing)
    real_part = cosines[:scores] - belongs.T @ (per_input * sines[scores:])
    imaginary_part = sines[:scores] + belongs.T @ (per_input * cosines[scores:])
    size = fisher[:, None] + belongs.T @ (per_input**2 * tangent_squares[:, None])
    return jnp.sqrt(jnp.max((real_part**2 + imaginary_part**2) / size))


def _cosine_and_sine(phases: Array) -> tuple[Any, Any]:
    """Both to 1e-4, by Taylor's series at half the angle. On a CPU, XLA's own would take most of a frame's time."""
    half = phases / 2 - np.pi * jnp.floor(phases / (2 * np.pi) + 0.5)
    cosine, sine = (
        sum((-1) ** (power // 2) / math.factorial(power) * half**power for power in range(first, 10, 2))
        for first in range(2)
    )
    return 1 - 2 * sine**2, 2 * sine * cosine


def _in_window(network: ScoreNetwork, shape: CloudShape, x: Array, scores: Array) -> tuple[Array, Array]:
    """The factors that multiply a test function and its slopes in Stein's identity.

    Between bounds the test function is multiplied by the window, so that no boundary term appears.
    """
    space = network.space

    def weight(x: Array) -> Array:
        # Where D fades, so does the harm that a misfit can do. So there the window is squared.
        return space.window(shape.spread, x)[0] ** np.where(space.fades, 2, 1).astype(x.dtype) / space.warp.slopes(x)

    window, slopes = jax.jvp(weight, (x,), (jnp.ones_like(x),))
    return scores * window[:, network.diffusing] + slopes[:, network.diffusing], window


def _mesh_error(terms: Terms, layout: Layout, direct: MeanField, state: State, args: Args) -> Array:
    """The largest error of any mesh on a few particles, relative to its field's size."""
    cloud = terms.cloud(layout, state.particles.position, state.fit.shape)
    pairs = zip(terms.field.parts(args, cloud), direct.parts(args, cloud), strict=True)
    errors = [
        _error_of(layout, own, exact.field, state.clock.steps) for own, exact in pairs if own.field.name == "mesh"
    ]
    return jnp.stack(errors).max() if errors else jnp.zeros_like(args.t)


def _error_of(layout: Layout, part: Part, direct: Any, turn: Array) -> Array:
    (mesh, args, cloud, x), count = part, policy.SPOT_PARTICLES
    spread, spacing = cloud.spread, layout.total // count
    # The stride is odd, because Sobol points a power of two apart are alike.
    targets = layout.gathered(turn % spacing + np.arange(count) * (spacing - 1 + spacing % 2), x)

    def sums(real: Array, sources: Array) -> tuple[Array, Array]:
        def one(target: Array) -> tuple[Array, Array]:
            pulls = keep(real, jax.vmap(lambda source: direct.pair(args, target, source, sharpness))(sources))
            return column_sums(pulls), column_sums(jnp.abs(pulls))

        return lax.map(one, targets)

    sharpness = direct.softening.sharpness(layout.total, spread)
    exact, magnitude = layout.mean(sums, cloud.position)
    meshed, _ = mesh.at(args, mesh.summarise(args, cloud), targets)
    size = jnp.maximum(jnp.linalg.norm(exact / spread), policy.CANCELLING_FIELD * jnp.linalg.norm(magnitude / spread))
    return jnp.linalg.norm((meshed - exact) / spread) / jnp.maximum(size, jnp.finfo(x.dtype).tiny)

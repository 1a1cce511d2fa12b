"""Particle systems to compare with: the matching SDE, and the same without noise. Each has its own mean field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.model.arrays import wrap
from msbtm.solver.flow import Flow
from msbtm.solver.layout import AXIS, Layout, column_sums, keep
from msbtm.solver.noise import kicks
from msbtm.solver.options import Time

# Euler's bias is about half the share of the cloud's relaxation time that a substep takes.
_SHARE_OF_RELAXATION = 0.01
_MOST_SUBSTEPS = 1000


class Span(NamedTuple):
    """One step of the flow, as the particles beside it need it."""

    t: Array
    size: Array  # 0 for a step that was rejected
    spread: Array
    key: Array


def advance(flow: Flow, layout: Layout, options: Time, x: Array, span: Span, *, noisy: bool) -> Array:
    """Cover one step of the flow in Euler-Maruyama substeps, since their order is lower than the flow's."""
    t, size, spread, key = span
    equation = flow.equation
    longest = size if options.step != "auto" else size / 4

    def forces(summary: Array, t: Array, x: Array) -> tuple[Array, Array]:
        drift = flow.drift(summary, t, x).value
        diffusion, divergence = flow.diffusion(t, x)
        diagonal = jnp.diagonal(diffusion, axis1=1, axis2=2) if equation.full_diffusion else diffusion
        return drift + noisy * flow.in_all_coordinates(divergence), diagonal

    def substep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, remaining, turn = carry
        now = t + (size - remaining)
        summary = flow.field.summarise(layout, x, spread)
        drift, diffusion = layout.map(lambda x: forces(summary, now, x), x)
        if options.baseline_step == "auto":
            rate = _relaxation_rate(layout, drift / spread, noisy * diffusion / spread[equation.diffusing] ** 2)
            wanted = jnp.clip(jnp.nan_to_num(_SHARE_OF_RELAXATION / rate, nan=jnp.inf), size / _MOST_SUBSTEPS, longest)
        else:
            wanted = jnp.asarray(options.baseline_step, x.dtype)
        count = jnp.maximum(jnp.ceil(remaining / wanted - 1e-3), 1)
        length = remaining / count
        x += length * drift
        if noisy:
            draw_key = jax.random.fold_in(key, turn)
            noise = layout.map(lambda x, at: kicks(flow, now, x, draw_key, at), carry[0], layout.indices())
            x += jnp.sqrt(2 * length) * noise
        return wrap(x, equation.periods), jnp.where(count > 1, remaining - length, 0), turn + 1

    return lax.while_loop(lambda carry: carry[1] > 0, substep, (x, size, jnp.zeros((), jnp.int32)))[0]


def _relaxation_rate(layout: Layout, drift: Array, diffusion: Array) -> Array:
    """How fast the cloud changes, from the drift and the diffusion in units of its spread."""
    mean, square, spreading = layout.mean(
        lambda real, drift, diffusion: tuple(map(column_sums, (drift, drift**2, diffusion))), drift, diffusion
    )
    # Far out in a steep trap one particle can be much stiffer than the rest.
    fastest = lax.pmax(jnp.abs(keep(layout.real(), drift - mean)).max(), AXIS)
    return jnp.maximum(jnp.sqrt(jnp.abs(square - mean**2).max()) + spreading.max(), fastest / 50)

"""Particle systems to compare with: the matching SDE, and the same without noise. Each has its own mean field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver.clock import Interval
from msbtm.solver.flow import Flow, Scene
from msbtm.solver.layout import AXIS, Layout, column_sums, keep
from msbtm.solver.noise import kicked, kicks
from msbtm.solver.options import Time

# Euler's bias is about half the share of the cloud's relaxation time that a substep takes.
_SHARE_OF_RELAXATION = 0.01


class Span(NamedTuple):
    """One step of the flow, as the particles beside it need it."""

    given: Array  # At its beginning
    size: Array  # 0 for a step that was rejected
    shortest: Array  # Of a substep. It bounds the work on paths that blow up.
    spread: Array
    key: Array
    interval: Interval

    def given_after(self, given: Array, delay: Array) -> Array:
        return self.interval.given_at(given, self.given[0] + delay)


def advance(flow: Flow, layout: Layout, options: Time, x: Array, span: Span, *, noisy: bool) -> Array:
    """Cover one step of the flow in Euler-Maruyama substeps, since their order is lower than the flow's."""
    given, size, shortest, spread, key, _ = span
    equation = flow.equation
    longest = size if options.step != "auto" else size / 4

    def forces(scene: Scene, x: Array) -> tuple[Array, Array]:
        added, diffusion = flow.noise_terms(scene, x)
        return flow.plain_drift(scene, x) + noisy * added, noisy * diffusion

    def substep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, remaining, turn = carry
        scene = flow.scene(layout, span.given_after(given, size - remaining), x, spread)
        drift, diffusion = layout.map(lambda x: forces(scene, x), x)
        if options.baseline_step == "auto":
            rate = _relaxation_rate(layout, drift / spread, flow.diagonal(diffusion) / spread[equation.diffusing] ** 2)
            wanted = jnp.clip(jnp.nan_to_num(_SHARE_OF_RELAXATION / rate, nan=jnp.inf), shortest, longest)
        else:
            wanted = jnp.asarray(options.baseline_step, x.dtype)
        count = jnp.maximum(jnp.ceil(remaining / wanted - 1e-3), 1)
        length = remaining / count

        def moved(x: Array, drift: Array, diffusion: Array, indices: Array) -> Array:
            if not noisy:
                return equation.moved(x, length * drift)
            return kicked(
                flow, x, length * drift, kicks(flow, diffusion, length, jax.random.fold_in(key, turn), indices)
            )

        return (
            layout.map(moved, x, drift, diffusion, layout.indices()),
            jnp.where(count > 1, remaining - length, 0),
            turn + 1,
        )

    return lax.while_loop(lambda carry: carry[1] > 0, substep, (x, size, jnp.zeros((), jnp.int32)))[0]


def _relaxation_rate(layout: Layout, drift: Array, diffusion: Array) -> Array:
    """How fast the cloud changes, from the drift and the diffusion in units of its spread."""
    mean, square, spreading = layout.mean(
        lambda real, drift, diffusion: tuple(map(column_sums, (drift, drift**2, diffusion))), drift, diffusion
    )
    # Far out in a steep trap one particle can be much stiffer than the rest.
    fastest = lax.pmax(jnp.abs(keep(layout.real(), drift - mean)).max(), AXIS)
    return jnp.maximum(jnp.sqrt(jnp.abs(square - mean**2).max()) + spreading.max(), fastest / 50)

"""The flow between walls and in heavy tails, where the network gives the velocity and not just the score.

Each component is v = w(b − mn), for the network's output n. The window w falls to 0 at that coordinate's bounds, so
nothing crosses them, and integrating by parts leaves no boundary term. The mobility m is the diffusion a little
further in, so it does not vanish on an edge, times the warp's slope. Away from walls and warps, n is the score.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver.flow import Flow, Motion, Scene, row_sums
from msbtm.solver.matrices import solved
from msbtm.solver.score.network import Guide, Model, Weighting


class WindowedDrift(NamedTuple):
    value: Array  # wb
    divergence: Array
    guide: Guide
    withheld: Array  # b − wb, along the diffusing coordinates
    mobility: Array  # wm
    mobility_slopes: Array


class WindowedFlow(Flow):
    def drift(self, scene: Scene, model: Model, x: Array) -> Any:
        value, slopes = self._drift_with_slopes(scene, x)
        own, own_slopes = self.of_diffusing(value), self.of_diffusing(slopes)
        factors, (window_slopes, mobility_slopes, spreading) = jax.vmap(lambda x: self._factors(scene, model, x))(x)
        window, mobility, directions = factors
        inverse = jnp.where(mobility > 0, 1 / mobility, 0)
        ratio, withheld = own * inverse, (1 - window) * own
        guide = (ratio, (own_slopes - ratio * mobility_slopes) * inverse) if self.guided else (0 * own, 0 * own)
        return WindowedDrift(
            value - self.in_all_coordinates(withheld),
            row_sums(slopes) + row_sums(window_slopes * own - (1 - window) * own_slopes),
            Guide(guide[0], guide[1], Weighting(window, window * withheld * inverse + spreading, directions)),
            withheld,
            window * mobility,
            window_slopes * mobility + window * mobility_slopes,
        )

    def motion(self, model: Model, scene: Scene, x: Array, drift: Any) -> Motion:
        output, slopes = self.network.with_slopes(model, x, drift.guide)
        divergence = drift.divergence - row_sums(drift.mobility * slopes + drift.mobility_slopes * output)
        flux, diffusion = drift.withheld + drift.mobility * output, self.diffusion(scene.given, x)[0]
        score = (
            solved(diffusion, flux) if self.equation.full_diffusion else jnp.where(diffusion > 0, flux / diffusion, 0)
        )
        return Motion(drift.value - self.in_all_coordinates(drift.mobility * output), divergence, score)

    def _factors(self, scene: Scene, model: Model, point: Array) -> tuple[Any, Any]:
        """w, m and wD/m at a point, and the slopes of the first two and the divergence of the last."""
        equation, geometry, diffusing = self.equation, self.network.geometry, self.equation.diffusing

        def factors(point: Array) -> tuple[Array, Array, Array]:
            window, inwards = geometry.windows(model.shape, point)
            further_in = self.diagonal(equation.diffusion(scene.given, point + inwards))
            mobility, diffusion = (
                further_in * geometry.warp.slopes(point)[diffusing],
                equation.diffusion(scene.given, point),
            )
            # A coordinate with no noise follows its drift alone.
            window, acts = jnp.where(further_in > 0, window[diffusing], 1), further_in > 0
            scale = jnp.where(acts, window / jnp.where(acts, mobility, 1), 0)
            return window, mobility, diffusion * (scale[:, None] if equation.full_diffusion else scale)

        values, push = jax.linearize(factors, point)
        window, mobility, directions = jax.vmap(push)(np.eye(equation.dim, dtype=point.dtype)[diffusing])
        spreading = jnp.einsum("lkl->k", directions) if equation.full_diffusion else jnp.diagonal(directions)
        return values, (jnp.diagonal(window), jnp.diagonal(mobility), spreading)

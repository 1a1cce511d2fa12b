"""SDE paths whose weights have the density as their mean, whatever the score that guides them.

With any field s and v = b − Ds, a path that starts at x at time T and goes back in time follows

    dY = (−v + Ds + ∇·D) dτ + √(2D) dW,    log w = log ρ₀(Y_end) − ∫(∇·v + s·v) dτ − ∫s ∘ dY.

By the formulas of Feynman, Kac and Girsanov the mean of w is ρ(T, x). For the true score w has no variance. A path of
the SDE itself, forwards in time, has the same weight at its end. Growth adds its integral to log w, and exits the
logarithm of the chance that the path has touched none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.flow import Environment
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import Layout, normal_draws, row_sums
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import ScoreParameters
from msbtm.solver.sde.bridges import Segments
from msbtm.solver.sde.draws import independent_uniforms
from msbtm.solver.sde.kicks import Kicks
from msbtm.solver.sde.population import fates

_NO_INDEX = 2**31  # Folded into a key, it gives a stream that is no path's own.


class Walkers(NamedTuple):
    """The paths where they now stand. Given the first two fields, a step of no length finds the others."""

    position: Array
    log_weight: Array  # It leaves out log ρ₀, and is NaN once the path has run away.
    score: Array
    thinning: Array  # ∇·v + s·v
    drift: Array
    diffusion: Array
    owed: Array  # Heun's correction to the last move. Adding it to the next move spares an evaluation.


class Guide(NamedTuple):
    """The flow at one time, with a score that is blended from two stored ones."""

    time: Any
    numbers: Any
    shape: CloudShape
    thetas: ScoreParameters  # An earlier score and a later one, stacked
    shares: Any  # The weight of each of the two in the blend
    sources: Any  # The particles, or None without a mean field


class Stride(NamedTuple):
    """One step of the paths."""

    length: Any
    departure: Any  # The time at its start
    sense: Any  # 1 forwards in time, and −1 backwards
    key: Any
    # The noise is a sum of these `amounts` of two numbered `draws`, so that one long stride can follow the path of
    # two short ones.
    draws: Any
    amounts: Any


class WeightedPaths:
    def __init__(self, kernel: Kernel, layout: Layout) -> None:
        """`layout` is that of the paths. The kernel's own is that of the mean field's sources, on one device."""
        self._flow, self._sources, self.layout = kernel.flow, kernel.layout, layout
        self._kicks = Kicks(kernel.flow)

    def step(self, walkers: Walkers, stride: Stride, guide: Guide) -> Walkers:
        """Move the paths by one stride, and update their weights. `guide` is the flow at the stride's end."""
        flow, environment, h = self._flow, self._environment(guide), stride.length
        keys = [jax.random.fold_in(jax.random.wrap_key_data(stride.key), number) for number in stride.draws]
        of_walls, of_exits = (jax.random.fold_in(keys[0], _NO_INDEX + number) for number in range(2))
        spread = flow.geometry.in_space(guide.shape)[1]

        def on_block(old: Walkers, indices: Array) -> Walkers:
            def noise(number: int) -> Array:
                return stride.amounts[number] * normal_draws(keys[number], indices, old.score.shape[1], h.dtype)

            draws = noise(0) + self.layout.hardware.choose(
                stride.amounts[1] > 0, lambda: noise(1), jnp.zeros_like(old.score)
            )
            root, drifting = self._kicks.root(old.diffusion, h), h * old.drift + old.owed
            uniforms = independent_uniforms(indices, self._kicks.columns, of_walls, h.dtype)
            x = flow.space.reflect(old.position, drifting, self._kicks.of(root, uniforms, draws))
            score, thinning, drift, diffusion = self._at(environment, guide, stride.sense, x)
            # The trapezoid rule gives Stratonovich's integral, and spares it the noise of Itô's.
            move = flow.diffusion.of_diffusing(flow.space.between(old.position, x))
            rise = (stride.sense * row_sums((old.score + score) * move) - h * (old.thinning + thinning)) / 2
            departure, segments = environment.at(stride.departure).args, Segments(old.position, x, drifting, root)
            found, rises = fates(flow, departure, environment.args, h, segments, of_exits, indices)
            rise += row_sums(rises) / 2 + (jnp.log1p(-jnp.minimum(sum(found.chances), 1)) if found else 0)
            owed = h / 2 * (drift - old.drift)
            lost = row_sums((owed / spread) ** 2) > policy.RUNAWAY**2 * flow.space.dim
            log_weight = jnp.where(lost, jnp.nan, old.log_weight + rise)
            return Walkers(x, log_weight, score, thinning, drift, diffusion, owed)

        return self.layout.map(on_block, walkers, self.layout.indices())

    def _environment(self, guide: Guide) -> Environment:
        flow, x = self._flow, guide.sources
        if x is None:
            return flow.recalled(guide.time, guide.numbers, jnp.zeros(0, guide.time.dtype), guide.shape)
        low, high = x[: self._sources.total].min(axis=0), x[: self._sources.total].max(axis=0)
        corners = (low + high) / 2 + policy.MESH_WIDENING * jnp.stack([low - high, high - low]) / 2
        cloud = flow.cloud(self._sources, x, guide.shape)._replace(corners=corners)
        return flow.environment(flow.args(guide.time, guide.numbers), cloud)

    def _at(self, environment: Environment, guide: Guide, sense: Array, x: Array) -> tuple[Array, ...]:
        """The `score`, `thinning`, `drift` and `diffusion` of `Walkers` at x."""
        flow = self._flow
        drift = flow.drift(environment, x)

        def motion(theta: ScoreParameters) -> Any:
            # Both scores move along with the cloud. On a circle, a shift of the inputs would be no such move.
            centre = jnp.where(flow.space.periodic, theta.shape.centre, guide.shape.centre)
            return flow.motion(environment, theta._replace(shape=theta.shape._replace(centre=centre)), x, drift)

        velocity, divergence, score = (
            guide.shares[0] * earlier + guide.shares[1] * later for earlier, later in lax.map(motion, guide.thetas)
        )
        added, diffusion = flow.sde_noise(environment, x)
        flux = flow.diffusion.form.flux(diffusion, score)
        thinning = divergence + row_sums(score * flow.diffusion.of_diffusing(velocity))
        return score, thinning, sense * velocity + flow.diffusion.in_all_coordinates(flux) + added, diffusion

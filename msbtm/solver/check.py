"""The run's check: SDE paths in the flow's mean field, and the observables on which the two are compared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import drive
from msbtm.solver.baselines import Span
from msbtm.solver.branching import Branching
from msbtm.solver.drift_slopes import drift_with_slopes
from msbtm.solver.flow import Flow
from msbtm.solver.layout import AXIS, Layout, column_sums
from msbtm.solver.noise import kicked, kicks
from msbtm.solver.score.geometry import Shape

_MOST_COORDINATES = 32
_PRINCIPAL_AXES = 4
_SQUARED_MOVE_AT_WALLS = 0.2


class Check:
    """The paths take stochastic Heun steps. Those are of weak order 2, or of order 1 in a diffusion that varies."""

    def __init__(self, flow: Flow, particles: Layout, paths: Layout, branching: Branching) -> None:
        self._flow, self._particles, self.layout, self._branching = flow, particles, paths, branching
        # A substep's bias is under half of (rate × length)ᵒʳᵈᵉʳ, and the paths' own noise is 1/√count.
        self._noise = paths.total**-0.5

    def advance(self, paths: Array, substep: Array, midway: Array, span: Span) -> tuple[Array, Array, Array]:
        """The paths after one step of the flow, the substep to try next, and what the step has `_missed` in time.

        `midway` are the flow's particles.
        """
        flow, layout = self._flow, self.layout
        halfway = span.given_after(span.given, span.size / 2)
        scene = flow.scene(self._particles, halfway, midway, span.spread, (layout.real(), paths))
        missed = self._missed(paths, scene.given, span)

        def forces(delay: Array, middle: Array, x: Array) -> tuple[Array, Array]:
            now, halfway = (scene._replace(given=span.given_after(scene.given, each)) for each in (delay, middle))
            added, diffusion = flow.noise_terms(halfway, x)
            return flow.plain_drift(now, x) + added, diffusion

        def heun(x: Array, indices: Array, delay: Array, length: Array, key: Array) -> tuple[Array, Array]:
            first, diffusion = forces(delay, delay + length / 2, x)
            kick = kicks(flow, diffusion, length, key, indices)
            last, later_diffusion = forces(delay + length, delay + length / 2, kicked(flow, x, length * first, kick))
            move = length * first + kick.move
            parts = (last - first) / span.spread, move / span.spread, later_diffusion - diffusion, diffusion
            squares = jnp.stack([jnp.sum(part.reshape(len(x), -1) ** 2, axis=1) for part in parts], axis=1)
            return kicked(flow, x, length / 2 * (first + last), kick), jnp.nan_to_num(squares, posinf=0)

        def once(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, wanted, _, remaining, turn = carry
            count = jnp.maximum(jnp.ceil(remaining / jnp.maximum(wanted, span.shortest) - 0.1), 1)
            length, delay, key = remaining / count, span.size - remaining, jax.random.fold_in(span.key, turn)
            x, squares = layout.map(lambda x, indices: heun(x, indices, delay, length, key), x, layout.indices())
            # The higher moment lets a few stiff paths far out in a trap shorten the step.
            stiffness = squares[:, 0] / (squares[:, 1] + squares[:, 1].dtype.type(1e-12))
            own = column_sums(jnp.column_stack([squares, jnp.minimum(stiffness * length**2, 100) ** 4]))
            sums = lax.psum(jnp.append(own, missed), AXIS)  # Together, since each reduction is a wait.
            wanted = jnp.minimum(self._longest(sums[:-2], length), 2 * jnp.maximum(wanted, length))
            return x, wanted, sums[-2:], jnp.where(count > 1, remaining - length, 0), turn + 1

        substep = jnp.where(substep > 0, substep, span.size / 16)
        first: Any = paths, substep, jnp.zeros_like(missed), span.size, jnp.zeros((), jnp.int32)
        paths, substep, (total, moment) = self._branching.repeat(lambda carry: carry[3] > 0, once, first)[:3]
        when = span.given[0] + moment / jnp.where(total > 0, total, 1)
        return paths, substep, jnp.stack([total / layout.total * span.size, when])

    def _missed(self, paths: Array, given: Array, span: Span) -> Array:
        """Each path looks at the terms at a time of its own, so together they see a pulse that fits inside the step.

        Returns this device's sum of their departures from the step's chord, and of those times the delay.
        """
        equation, layout = self._flow.equation, self.layout
        if not equation.timed:
            return jnp.zeros(2, paths.dtype)
        offset = jax.random.uniform(jax.random.fold_in(span.key, 2**31), dtype=paths.dtype)

        def departures(x: Array, indices: Array) -> Array:
            own = span.size * (indices + offset) / layout.total
            delays = jnp.column_stack([0 * own, 0 * own + span.size, own])
            times = jnp.clip(span.given[0] + delays, span.interval.earliest, span.interval.latest)
            found = drive.departures(equation, given, x, indices, span.spread, times)
            return jnp.column_stack([found, found * own])

        return column_sums(layout.map(departures, paths, layout.indices()))

    def _longest(self, sums: Array, length: Array) -> Array:
        """From the squared changes of drift, position and diffusion, the squared diffusion, and the stiffness."""
        drift, move, change, diffusion, stiffest = sums + jnp.finfo(length.dtype).tiny
        limits = [
            self._noise**0.5 * jnp.sqrt(move / drift),
            length / stiffest**0.125,
            self._noise * length * diffusion / change,
        ]
        if self._flow.equation.bounds:  # No path may meet two opposite walls in one substep.
            limits.append(_SQUARED_MOVE_AT_WALLS * length * self.layout.total / move)
        return jnp.min(jnp.stack(limits))

    @property
    def names(self) -> list[str]:
        equation = self._flow.equation
        return [
            *equation.names[:_MOST_COORDINATES],
            *(f"principal axis {number + 1}" for number in range(self._axes)),
            "the distance from the centre",
            "the drift's divergence",
            "the drift's size",
            *equation.observables,
        ]

    @property
    def _axes(self) -> int:
        return min(_PRINCIPAL_AXES, self._flow.equation.dim - 1)

    def observables(self, given: Array, shape: Shape, *clouds: tuple[Layout, Array]) -> list[Array]:
        """For each cloud, a column for each of `names`. Random directions would be nearly blind in many dimensions."""
        equation, geometry = self._flow.equation, self._flow.network.geometry
        # The directions of the strongest correlations, as seen from the whitened inputs
        scaled = shape.whitening * shape.spread[geometry.owner][:, None]
        axes = jnp.linalg.eigh(scaled.T @ scaled)[1][:, : self._axes]

        def on_block(x: Array) -> Any:
            z = geometry.whiten(shape, x)
            drift, slopes = drift_with_slopes(equation, x.dtype)(given, x)
            own = [jax.vmap(function, (None, 0))(given, x) for function in equation.observables.values()]
            sizes = jnp.linalg.norm(z, axis=1), slopes.sum(axis=1), jnp.linalg.norm(drift / spread, axis=1)
            return jnp.column_stack([x[:, :_MOST_COORDINATES] - near, z @ axes, *sizes, *own])

        centre, spread = geometry.in_space(shape)
        near = centre[:_MOST_COORDINATES]
        return [layout.map(on_block, x) for layout, x in clouds]

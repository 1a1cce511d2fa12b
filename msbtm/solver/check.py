"""The run's check: SDE paths in the flow's mean field, and the observables on which the two are compared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.flow import Terms
from msbtm.solver.layout import Layout, column_sums
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.sde.stepper import Sde
from msbtm.solver.state import Paths, State
from msbtm.solver.stepping import drive
from msbtm.solver.stepping.clock import Step


class SdeCheck:
    def __init__(self, flow: Terms, particles: Layout, paths: Layout) -> None:
        self._flow, self._particles, self.layout, self._sde = (
            flow,
            particles,
            paths,
            Sde(flow, paths, paths.total**-0.5 / 2),
        )
        self._axes = min(policy.CHECKED_AXES, flow.equation.dim - 1)

    def advance(self, state: State, midway: Array, step: Step, shortest: Array, once: bool) -> Paths:
        """The paths after one step of the flow. `midway` are the flow's particles half way through it."""
        flow, layout, paths = self._flow, self.layout, state.paths
        cloud = flow.cloud(self._particles, midway, state.fit.shape)._replace(others=(layout.real(), paths.check))
        environment = flow.environment(flow.args(step.time_after(step.size / 2), state.numbers), cloud)
        total, moment = self._departures(environment.args, paths.check, cloud.spread, step)
        x, substep, _ = self._sde.through(
            state, paths.check, lambda x, t: environment.at(t), step, paths.substep, shortest, once=once
        )
        missed = jnp.stack([total / layout.total * step.size, step.start + moment / jnp.where(total > 0, total, 1)])
        return paths._replace(
            check=x, substep=substep, missed=jnp.where(missed[0] > paths.missed[0], missed, paths.missed)
        )

    def _departures(self, args: Args, paths: Array, spread: Array, step: Step) -> Array:
        """Each path looks at the terms at a time of its own, so together they see a pulse that fits inside the step.

        Returns the sum of their departures from the step's chord, and of those times the delay.
        """
        equation, layout = self._flow.equation, self.layout
        if not equation.timed:
            return jnp.zeros(2, paths.dtype)
        offset = jax.random.uniform(step.key, dtype=paths.dtype)

        def on_block(x: Array, indices: Array) -> Array:
            shares, partners = (indices + offset) / layout.total, drive.partners_of(x, indices, spread)
            found = jax.vmap(lambda *own: drive.departure(equation, args, step, spread, *own))(x, partners, shares)
            return jnp.column_stack([found, found * shares * step.size])

        return layout.over_devices(jax.lax.psum, column_sums(layout.map(on_block, paths, layout.indices())))

    @property
    def names(self) -> list[str]:
        equation = self._flow.equation
        return [
            *equation.names[: policy.CHECKED_COORDINATES],
            *(f"principal axis {number + 1}" for number in range(self._axes)),
            "the distance from the centre",
            "the drift's divergence",
            "the drift's size",
            *equation.observables,
        ]

    def observables(self, args: Args, shape: CloudShape, *clouds: tuple[Layout, Array]) -> list[Array]:
        """For each cloud, a column for each of `names`. Random directions would be nearly blind in many dimensions."""
        flow, geometry = self._flow, self._flow.geometry
        centre, spread = geometry.in_space(shape)
        # The directions of the strongest correlations, as seen from the whitened inputs
        scaled = shape.whitening * shape.spread[flow.space.owner][:, None]
        axes = jnp.linalg.eigh(scaled.T @ scaled)[1][:, : self._axes]

        def on_block(x: Array) -> Any:
            z, (drift, slopes) = geometry.whiten(shape, x), flow.f.velocity(args, None, x, None)
            own = [jax.vmap(function, (None, 0))(args, x) for function in flow.equation.observables.values()]
            sizes = jnp.linalg.norm(z, axis=1), slopes.sum(axis=1), jnp.linalg.norm(drift / spread, axis=1)
            return jnp.column_stack([(x - centre)[:, : policy.CHECKED_COORDINATES], z @ axes, *sizes, *own])

        return [layout.map(on_block, x) for layout, x in clouds]

"""Paths of the matching SDE, dx = (b + ∇·D) dt + √(2D) dW, in substeps that cover one step of the flow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.flow import Environment, Flow
from msbtm.solver.layout import Layout, column_sums, keep, normal_draws, row_sums
from msbtm.solver.matrices import semidefinite_root
from msbtm.solver.options import Time
from msbtm.solver.space import Kick
from msbtm.solver.state import State
from msbtm.solver.stepping.clock import Step

OTHER_STREAM = 2**31  # Folded into a key, it is no particle's index and no substep's number.


class Move(NamedTuple):
    """One step of the particles themselves."""

    position: Array
    midway: Array
    error: Array  # As a multiple of the tolerance
    drift: Array  # At its start
    before: Environment
    after: Environment


class Sde:
    """`step` has size 0 if the flow rejected it. No substep is shorter than `shortest`."""

    def __init__(self, flow: Flow, layout: Layout) -> None:
        self._flow, self._layout = flow, layout

    def euler(self, state: State, x: Array, step: Step, shortest: Array, options: Time, noisy: bool) -> Array:
        """Euler-Maruyama, for particles in their own mean field. Without noise they follow b alone."""
        flow, layout = self._flow, self._layout
        longest = step.size if options.step != "auto" else step.size / 4  # Its order is lower than the flow's.

        def substep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, remaining, turn = carry
            environment = self.own_field(state, x, step.time_after(step.size - remaining))
            drift, diffusion = layout.map(lambda x: self._coefficients(environment, environment, x, noisy), x)
            wanted: Any = options.baseline_step
            if wanted == "auto":
                rate = self._relaxation_rate(drift, diffusion, self._spread(state))
                wanted = jnp.clip(jnp.nan_to_num(policy.SHARE_OF_RELAXATION / rate, nan=jnp.inf), shortest, longest)
            length, remaining = _next_of(remaining, wanted, policy.EULER_STRETCH)

            def moved(x: Array, drift: Array, diffusion: Array, indices: Array) -> Array:
                if not noisy:
                    return flow.space.move(x, length * drift)
                kick = self.kick(diffusion, length, jax.random.fold_in(step.key, turn), indices)
                return flow.space.reflect(x, length * drift, kick)

            return layout.map(moved, x, drift, diffusion, layout.indices()), remaining, turn + 1

        return lax.while_loop(lambda carry: carry[1] > 0, substep, (x, step.size, jnp.zeros((), jnp.int32)))[0]

    def heun(
        self,
        environment: Environment,
        spread: Array,
        x: Array,
        substep: Array,
        step: Step,
        shortest: Array,
        also: Array,
        just_one: bool,
    ) -> tuple[Array, Array, Array]:
        """Stochastic Heun, in a given mean field. Its weak order is 2, or 1 in a diffusion that varies.

        `substep` is the length to try first, unless `just_one` is enough. Returns the paths, the length to try next,
        and the sum of `also` over the devices, which rides on a reduction that is needed anyway.
        """
        flow, layout = self._flow, self._layout

        def moved(x: Array, indices: Array, delay: Array, length: Array, key: Array) -> tuple[Array, Array]:
            before, midway, after = (environment.at(step.time_after(delay + share * length)) for share in (0, 0.5, 1))
            first, diffusion = self._coefficients(before, midway, x)
            kick = self.kick(diffusion, length, key, indices)
            later = self._coefficients(after, midway, flow.space.reflect(x, length * first, kick))
            return self._corrected(x, first, later, kick, length, spread)

        def once(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, wanted, _, remaining, turn = carry
            delay, key = step.size - remaining, jax.random.fold_in(step.key, turn)
            length, remaining = _next_of(remaining, jnp.maximum(wanted, shortest), policy.SUBSTEP_STRETCH)
            x, squares = layout.map(lambda x, indices: moved(x, indices, delay, length, key), x, layout.indices())
            own = column_sums(squares)
            sums, total = jnp.split(layout.over_devices(lax.psum, jnp.append(own, also)), [len(own)])
            return (
                x,
                jnp.minimum(self._longest(sums, length, layout.total**-0.5), 2 * jnp.maximum(wanted, length)),
                total,
                remaining,
                turn + 1,
            )

        substep = jnp.where(substep > 0, substep, step.size / policy.FIRST_SUBSTEPS)
        wanted = jnp.maximum(substep, step.size) if just_one else substep
        first = x, wanted, jnp.zeros_like(also), step.size, jnp.zeros((), jnp.int32)
        return layout.hardware.repeat(lambda carry: carry[3] > 0, once, first, int(just_one))[:3]

    def own_field_heun(self, state: State, draws: Array, step: Step, tolerance: float) -> Move:
        """One such step for the particles themselves, with these standard normal draws."""
        flow, layout, x, length = self._flow, self._layout, state.particles.position, step.size

        def predicted(x: Array, draws: Array, indices: Array) -> Any:
            first, diffusion = self._coefficients(before, before.at(step.time_after(length / 2)), x)
            kick = self.kick(diffusion, length, step.key, indices, draws)
            half = Kick(kick.move / 2**0.5, *jax.tree.map(lambda part: part / 2, kick[1:]))
            return (
                first,
                kick,
                flow.space.reflect(x, length * first, kick),
                flow.space.reflect(x, length / 2 * first, half),
            )

        def corrected(x: Array, first: Array, kick: Kick, guess: Array) -> tuple[Array, Array]:
            later = self._coefficients(after, after.at(step.time_after(length / 2)), guess)
            return self._corrected(x, first, later, kick, length, self._spread(state))

        before = self.own_field(state, x, step.time_after(0))
        first, kick, guess, midway = layout.map(predicted, x, draws, layout.indices())
        after = self.own_field(state, guess, step.time_after(length))
        x, squares = layout.map(corrected, x, first, kick, guess)
        sums = layout.over_devices(lax.psum, column_sums(squares))
        return Move(x, midway, (length / self._longest(sums, length, 2 * tolerance)) ** 2, first, before, after)

    def once(self, environment: Environment, x: Array, length: Array, key: Array, indices: Array, noisy: bool) -> Array:
        """One step of Euler-Maruyama, for a block of points."""
        drift, diffusion = self._coefficients(environment, environment, x, noisy)
        return self._flow.space.reflect(x, length * drift, self.kick(diffusion, length, key, indices))

    def own_field(self, state: State, x: Array, t: Array) -> Environment:
        flow = self._flow
        return flow.environment(flow.args(t, state.numbers), flow.cloud(self._layout, x, state.fit.shape))

    def _spread(self, state: State) -> Array:
        return self._flow.network.geometry.in_space(state.fit.shape)[1]

    def _corrected(self, x: Array, first: Array, later: Any, kick: Kick, length: Array, spread: Array) -> Any:
        """Heun's step, and the squares that `_longest` sums. `later` are the coefficients at the end of Euler's."""
        diffusion = self._flow.diffusion
        change = 2 * length * diffusion.in_all_coordinates(diffusion.diagonal(later[1])) - kick.variance
        typical = jnp.sqrt((length * first) ** 2 + kick.variance)  # A short move by chance is no sign of stiffness.
        parts = (later[0] - first) / spread, typical / spread, change / spread**2, kick.variance / spread**2
        squares = [jnp.nan_to_num(row_sums(part**2), posinf=0) for part in parts]
        stiffness = jnp.minimum(squares[0] / (squares[1] + 1e-12) * length**2, policy.MOST_STIFFNESS)
        new = self._flow.space.reflect(x, length / 2 * (first + later[0]), kick)
        return new, jnp.column_stack([*squares, stiffness ** (policy.STIFFNESS_POWER // 2)])

    def _coefficients(self, of_drift: Environment, of_noise: Environment, x: Array, noisy: bool = True) -> Any:
        added, diffusion = self._flow.sde_noise(of_noise, x)
        return self._flow.sde_drift(of_drift, x) + noisy * added, noisy * diffusion

    def kick(self, diffusion: Array, length: Array, key: Array, indices: Array, draws: Array | None = None) -> Kick:
        flow, count = self._flow, diffusion.shape[1]
        draws = normal_draws(key, indices, count, length.dtype) if draws is None else draws
        variances = 2 * length * flow.diffusion.diagonal(diffusion)
        if flow.equation.full_diffusion:
            uniform = not flow.equation.varying_diffusion and len(flow.score_terms) == 1
            root = semidefinite_root(diffusion[:1] if uniform else diffusion)
            move = jnp.sqrt(2 * length) * jnp.sum(root * draws[:, None, :], axis=-1)
        else:
            move = jnp.sqrt(variances) * draws
        excursion = None
        if flow.space.bounds:  # The sum of two squared normals is twice an exponential.
            squares = normal_draws(jax.random.fold_in(key, OTHER_STREAM), indices, 2 * count, length.dtype) ** 2
            excursion = variances * (squares[:, ::2] + squares[:, 1::2])
        return jax.tree.map(flow.diffusion.in_all_coordinates, Kick(move, variances, excursion))

    def _relaxation_rate(self, drift: Array, diffusion: Array, spread: Array) -> Array:
        """How fast the cloud changes, from the drift and the diffusion in its standard deviations."""
        layout, drift = self._layout, drift / spread
        diffusion = self._flow.diffusion.diagonal(diffusion) / spread[self._flow.equation.diffusing] ** 2
        mean, square, spreading = layout.mean(
            lambda real, drift, diffusion: tuple(map(column_sums, (drift, drift**2, diffusion))), drift, diffusion
        )
        fastest = layout.over_devices(lax.pmax, jnp.abs(keep(layout.real(), drift - mean)).max())
        return jnp.maximum(
            jnp.sqrt(jnp.abs(square - mean**2).max()) + spreading.max(), fastest / policy.STIFFEST_PARTICLE
        )

    def _longest(self, sums: Array, length: Array, noise: float) -> Array:
        """From the summed squares of the changes of drift, position and diffusion, of the diffusion, and the stiffness.

        A substep's bias is under half of (rate × length)ᵒʳᵈᵉʳ, and must stay below the sampling `noise`.
        """
        drift, move, change, diffusion, stiffest = sums + jnp.finfo(length.dtype).tiny
        limits = [jnp.sqrt(noise * move / drift), length / stiffest ** (1 / policy.STIFFNESS_POWER)]
        limits.append(noise * length * diffusion / change)
        if (space := self._flow.space).bounds or self._flow.equation.changes_mass:
            allowed = policy.SQUARED_MOVE_AT_WALLS * (1 if space.bounds else space.dim)
            limits.append(allowed * length * self._layout.total / move)
        return jnp.min(jnp.stack(limits))


def _next_of(remaining: Array, wanted: Any, stretch: float) -> tuple[Array, Array]:
    """The length of equal substeps that cover what remains, and what remains after one."""
    count = jnp.maximum(jnp.ceil(remaining / wanted - stretch), 1)
    return remaining / count, jnp.where(count > 1, remaining - remaining / count, 0)

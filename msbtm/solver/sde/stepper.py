"""The one stepper of the matching SDE, dx = (b + ∇·D) dt + √(2D) dW.

It is the stochastic Heun scheme, whose weak order is 2, or 1 if the diffusion varies in space. It moves the particles
of the `samples` recipe, the flow's particles in its steps of noise, the companion and the baselines.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.flow import Environment, Terms
from msbtm.solver.layout import GROUP, Layout, column_sums, finite_or_zero, keep, row_sums
from msbtm.solver.sde.bridges import Segments
from msbtm.solver.sde.curve import along_curve, axes_of_curves
from msbtm.solver.sde.draws import independent_uniforms, normals, scrambling_words, sorted_uniforms
from msbtm.solver.sde.kicks import Kicks
from msbtm.solver.sde.ledger import felt
from msbtm.solver.sde.population import Population, Renewal, longest_squared_move
from msbtm.solver.space import Kick
from msbtm.solver.state import Ensemble, State
from msbtm.solver.stepping.clock import Step
from msbtm.solver.terms.term import at_each


class Move(NamedTuple):
    """The result of one step of the SDE."""

    position: Array
    error: Array  # It is a multiple of the tolerance, and grows as the square of the step.
    speed: Array  # The rate at which the cloud changes, from which a first step is chosen
    environment: Environment  # At the step's end
    renewal: Renewal | None  # What exits and growth have done
    lag: Array | None  # For a group of the companion: the means from which `_bias_after` finds the step's bias


@dataclass(frozen=True)
class Sde:
    terms: Terms
    layout: Layout
    tolerance: float
    noise: Literal["sorted", "independent", "none"] = "sorted"
    grouped: bool = False  # Whether the paths are one of the groups along the axis `GROUP`

    @cached_property
    def _kicks(self) -> Kicks:
        return Kicks(self.terms)

    def environment(self, state: State, x: Array, t: Array) -> Environment:
        """The environment of paths at x. They feel one another's mean field, and not that of the run's particles."""
        terms, cloud = self.terms, self.terms.cloud(self.layout, x, state.fit.shape)
        if self.grouped:  # One mesh covers all the groups, so that they can share the kernel's FFT.
            counted = self.layout.real()[:, None] & jnp.isfinite(x)
            below, above = (lax.pmax(jnp.where(counted, side * x, -jnp.inf).max(axis=0), GROUP) for side in (-1, 1))
            cloud = cloud._replace(corners=jnp.stack([jnp.where(below > -jnp.inf, -below, jnp.nan), above]))
        return terms.environment(terms.args(t, state.numbers, None, state.density), cloud)

    def step(self, state: State, x: Array, step: Step, carried: Any = None, scores: Any = None) -> Move:
        """One step from x. `carried` and `scores` are as for `Population.renewed`."""
        terms, layout, h = self.terms, self.layout, step.size
        centre, spread = terms.geometry.in_space(state.fit.shape)
        of_noise, of_mass = jax.random.split(step.key) if terms.equation.changes_mass else [step.key] * 2
        in_turn = partial(layout.in_turn, inner_axes=self.grouped)
        order, uniforms = in_turn(lambda: self._drawn(lax.stop_gradient(x), of_noise))

        def kicked(x: Array, uniforms: Array, draws: Array) -> tuple[Array, Kick, Array | None]:
            drifting, root = self._coefficients(before, x, step)
            return drifting, self._kicks.of(root, uniforms, draws), root if terms.equation.exits else None

        def predicted(x: Array, uniforms: Array) -> Any:
            """Euler's step. The terms may be undefined beyond an exit, so a guess that lands there is put back."""
            # As one long row, the draws fill whole vectors whatever the dimension.
            draws = stored(normals, uniforms[:, : len(terms.equation.diffusing)].ravel()).reshape(len(x), -1)
            drifting, kick, root = stored(kicked, x, uniforms, draws)
            guess = terms.space.reflect(x, drifting, kick)
            stays = terms.inside(before.at(step.time_after(h)).args, guess)
            return root, drifting, kick, stays, jnp.where(stays[:, None], guess, x)

        def at_the_end(guess: Array) -> tuple[Array, Array]:
            drift, diffusion = self._at(after, after.at(step.time_after(h / 2)), guess)
            return drift, terms.diffusion.in_all_coordinates(terms.diffusion.diagonal(2 * diffusion))

        def corrected(x: Array, drifting: Array, kick: Kick, stays: Array, guess: Array) -> Any:
            """Heun's step, and each path's part in the estimates of the error and the bias."""
            drift, spreading = stored(at_the_end, guess)
            change, added = keep(stays & (h > 0), (h * drift - drifting, h * spreading - kick.variance))
            speed = row_sums(jnp.abs(drift) / spread + spreading / spread**2) / len(spread)
            lengths = [each / spread for each in (x - centre, drifting, change, terms.space.between(x, guess))]
            variances = [each / spread**2 for each in (kick.variance, added)]
            squares = [*self._squares(*lengths, *variances), speed]
            parts_of_bias = lengths[2], *(row_sums(each) for each in (lengths[2] ** 2, lengths[1] ** 2, variances[0]))
            lag = finite_or_zero(jnp.column_stack(parts_of_bias)) if self.grouped else None
            return terms.space.reflect(x, drifting, kick, change), lax.stop_gradient(squares), lag

        def sums(real: Array, squares: list[Array], lag: Array | None) -> Any:
            return jnp.stack([finite_or_zero(each).sum() for each in squares]), jax.tree.map(column_sums, lag)

        before, stored = self.environment(state, x, step.time_after(0)), partial(layout.hardware.stored, h)
        root, *parts, guess = in_turn(lambda: layout.map(predicted, x, uniforms))
        after = self.environment(self._with_mass_ahead(state, before, x, h), guess, step.time_after(h))
        new, squares, lag = in_turn(lambda: layout.map(corrected, x, *parts, guess))
        (*means, speed), lag = layout.mean(sums, squares, lag)
        error, renewal = self._error(*means), None
        if terms.equation.exits or terms.equation.growth:
            segments, own = Segments(x, new, parts[0], root), step._replace(key=of_mass)
            arguments = state, segments, before, after, order, own, self._rest_of_step, carried, scores
            renewal = in_turn(lambda: Population(terms, layout, self.tolerance).renewed(*arguments))
            new, error = renewal.position, jnp.maximum(error, renewal.error)
        return Move(new, layout.of_species(error).max(), speed, after, renewal, lag)

    def _with_mass_ahead(self, state: State, before: Environment, x: Array, length: Array) -> State:
        """With Euler's guess of the mass at the step's end, without which a term that feels it would lag."""
        terms, exits = self.terms, len(self.terms.equation.exit_names)
        if not (state.ledger and terms.equation.feels_mass):
            return state
        leaving = state.numbers[:exits].sum() * (not terms.equation.resets)
        rate = -leaving / (state.numbers[exits] + jnp.finfo(x.dtype).tiny)
        if growth := terms.equation.growth:
            rate += self.layout.average(lambda x: finite_or_zero(at_each(growth, before.args, x)), x)
        return state._replace(numbers=state.numbers.at[exits].multiply(jnp.exp(length * rate)))

    def through(
        self, state: State, paths: Ensemble, step: Step, shortest: Any, fixed: bool = False, once: bool = False
    ) -> Ensemble:
        """Take the paths through `step` in substeps, none shorter than `shortest`. A rejected step has size 0.

        With `fixed` the substeps' length does not adapt. With `once` the caller knows that one substep is enough.
        """

        def attempt(carry: tuple[Ensemble, Array, Array]) -> tuple[Ensemble, Array, Array]:
            old, remaining, turn = carry
            stretch = policy.FIXED_STRETCH if fixed else policy.SUBSTEP_STRETCH
            count = 1 if once else jnp.fmax(jnp.ceil(remaining / old.substep - stretch), 1)
            number = turn * policy.GROUPS + lax.axis_index(GROUP) if self.grouped else turn
            length, key = remaining / count, jax.random.fold_in(step.key, number)
            own = state._replace(departures=None, ledger=old.ledger)
            if self.grouped and old.ledger:  # A group feels its own exit rates.
                own = own._replace(numbers=felt(old.ledger, state.numbers, length))
            substep = step._replace(start=step.start + (step.size - remaining), size=length, key=key)
            move = self.step(own, old.position, substep)
            error, bias = move.error, old.bias
            if move.lag is not None:  # This mean lets one stiff path count as it would in one large cloud.
                error = lax.pmean(jnp.nan_to_num(error) ** 4, GROUP) ** (1 / 4)
                bias = self.layout.of_species(self._bias_after(bias, error, lax.pmean(move.lag, GROUP))).max()
            rejected = (error > policy.REJECTED_SUBSTEP) & (old.substep > shortest) & (not fixed and not once)
            longest = jnp.fmin(policy.SAFETY * length / jnp.sqrt(error), 2 * jnp.maximum(old.substep, length))
            new = Ensemble(move.position, move.renewal and move.renewal.ledger, old.substep, bias)
            new = jax.tree.map(partial(jnp.where, rejected), old, new)
            return (
                new
                if fixed
                else new._replace(substep=jnp.where(length > 0, jnp.maximum(longest, shortest), old.substep)),
                jnp.where(rejected, remaining, jnp.where(count > 1, remaining - length, 0)),
                turn + 1,
            )

        def unfinished(carry: tuple[Ensemble, Array, Array]) -> Array:
            """A group that can lose mass takes even a step of no length, to remove what lies beyond an exit."""
            return (carry[1] > 0) | ((carry[2] == 0) & (self.grouped and bool(paths.ledger)))

        if not fixed:
            paths = paths._replace(
                substep=jnp.where(paths.substep > 0, jnp.maximum(paths.substep, shortest), step.size)
            )
        return self.layout.hardware.repeat(unfinished, attempt, (paths, step.size, jnp.int32(0)), int(once))[0]

    def _bias_after(self, bias: Array, error: Array, lag: Array) -> Array:
        """The bias of a mean after one more step, in standard deviations.

        The cloud's shape has a bias of about half the step's error. Its centre also lags, by the term that Heun's
        scheme omits: ωh/6 times the change of the drift's move. Those lags add up until diffusion has blurred them.
        """
        change, (squared_change, squared_drift, variance) = lag[:-3], lag[-3:]
        turn = jnp.sqrt(jnp.nan_to_num(squared_change / (squared_drift + variance)))
        carried = bias * jnp.exp(-variance / (2 * len(change))) + jnp.abs(change).max() * turn / 6
        return jnp.maximum(carried, jnp.minimum(error, policy.REJECTED_SUBSTEP) * self.tolerance / 2)

    def _drawn(self, x: Array, key: Array) -> tuple[Array, Array]:
        """The paths' order along the first Hilbert curve, and each path's uniform draws for this step."""
        layout, equation, columns = self.layout, self.terms.equation, self._kicks.columns
        count, (axes, noisy) = len(equation.diffusing), axes_of_curves(equation.dim, equation.diffusing)
        tables = jnp.stack([self.terms.space.warp(x)[:, own] for own in axes])
        if self.noise != "sorted":
            uniforms = layout.map(lambda own: independent_uniforms(own, columns, key, x.dtype), layout.indices())
            return along_curve(layout, tables[0]), uniforms

        def along(table: Array, words: Array) -> tuple[Array, Array]:
            order = along_curve(layout, table)
            return order, sorted_uniforms(order, words, x.dtype)

        words = scrambling_words(layout, len(axes), columns // count * noisy, key)
        orders, uniforms = layout.hardware.each(lambda own: along(*own), (tables, words))
        # Between walls each coordinate has a second uniform, and those come after all the first.
        uniforms = uniforms.reshape(len(axes), layout.rows, -1, noisy).transpose(1, 2, 0, 3)
        return orders[0], uniforms.reshape(layout.rows, columns // count, -1)[..., :count].reshape(layout.rows, columns)

    def _at(self, of_drift: Environment, of_noise: Environment, x: Array) -> tuple[Array, Array]:
        """The drift in Itô's form, and the diffusion. The terms of each kind have their own environment."""
        (added, diffusion), noisy = self.terms.sde_noise(of_noise, x), self.noise != "none"
        return self.terms.sde_drift(of_drift, x) + noisy * added, noisy * diffusion

    def _coefficients(self, before: Environment, x: Array, step: Step) -> tuple[Array, Array]:
        """Euler's move by the drift, and the root of the noise's covariance. Both are 0 for a path that has left."""
        terms, midway = self.terms, before.at(step.time_after(step.size / 2))
        moves = terms.inside(before.args, x) & (step.size > 0)
        drift, diffusion = self._at(before, midway, x)
        drifting = keep(moves, step.size * drift)
        if terms.equation.varying_diffusion and self.noise != "none":
            # Where the drift alone leads half way, D is right to second order and still independent of the noise.
            ahead = terms.space.move(x, drifting / 2)
            ahead = jnp.where(terms.inside(midway.args, ahead)[:, None], ahead, x)
            diffusion += (
                terms.diffusion.coefficients(midway.args, ahead)[0] - terms.diffusion.coefficients(midway.args, x)[0]
            )
        return drifting, keep(moves, self._kicks.root(diffusion, step.size))

    def _rest_of_step(self, after: Environment, x: Array, shares: Array, step: Step, indices: Array) -> Array:
        """Euler's move for a block of paths that have been reset with these shares of the step still to go."""
        drifting, root = self._coefficients(after, x, step)
        drifting, root = drifting * shares[:, None], (root.T * jnp.sqrt(shares)).T
        uniforms = independent_uniforms(indices, self._kicks.columns, step.key, x.dtype)
        return self.terms.space.reflect(
            x, drifting, self._kicks.of(root, uniforms, normals(uniforms[:, : root.shape[1]]))
        )

    def _squares(self, z: Array, drifting: Array, change: Array, moved: Array, variance: Array, added: Array) -> Any:
        """Each path's part in the step's error. All are in the cloud's standard deviations, and z is from its centre.

        `change` and `added` are by how much the drift's move and the variance differ at the step's end.
        """
        moves, changes = drifting**2 + variance, row_sums(change**2)
        # With ω for the rate at which the drift changes along the move, these are (ωh)². A move counts only so far, or
        # a narrow coordinate that travels quickly would hide its own error and those of the others.
        bend, stiffness = (
            changes / (row_sums(jnp.minimum(moves, most)) + self.tolerance**4) for most in (policy.USUAL_MOVE, 1 + z**2)
        )
        # Only a drift that pulls back can make the step unstable. One that runs away errs on few paths, and briefly.
        stiffness = jnp.where(row_sums(change * moved) < 0, jnp.minimum(stiffness, policy.MOST_STIFFNESS), 0)
        # No path may meet two opposite walls or exits in one step, and no cloud may leap over a sink.
        has_rates = self.terms.equation.growth or self.terms.equation.switching
        stride = jnp.minimum(row_sums(moves if has_rates else variance), self.terms.space.dim)
        return jnp.minimum(bend, 1), stiffness**4, stride, row_sums(added**2), row_sums(variance**2)

    def _error(self, bend: Array, stiffness: Array, stride: Array, added: Array, variance: Array) -> Array:
        """The step's error as a multiple of the tolerance, from the means of `_squares` over the paths."""
        tolerance = self.tolerance
        is_closed = self.terms.space.walled or self.terms.space.sphere
        longest = policy.SQUARED_MOVE_AT_WALLS if is_closed else longest_squared_move(self.terms)
        of_noise = added / (2 * tolerance * (variance + tolerance**2))
        of_stiffness = (self.layout.total * stiffness) ** (1 / 4)
        return jnp.stack([bend / (2 * tolerance), of_stiffness, of_noise**2, (stride / longest) ** 2]).max()

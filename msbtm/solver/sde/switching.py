"""Species that turn into one another. Half a step of that comes before each move, and half after (Strang's splitting).

The masses change by the mean chances of switching, with no random draw. Each species then draws its particles from all
the clouds, in proportion to the mass that each particle leaves it. So most keep their places.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.layout import SPECIES
from msbtm.solver.sde.curve import along_curve
from msbtm.solver.sde.population import Renewal
from msbtm.solver.sde.resampling import resampled, systematic
from msbtm.solver.sde.stepper import Move, Sde
from msbtm.solver.state import State
from msbtm.solver.stepping.clock import Step
from msbtm.solver.terms.term import at_each


@dataclass(frozen=True)
class SwitchingSde(Sde):
    def step(self, state: State, x: Array, step: Step, carried: Any = None, scores: Any = None) -> Move:
        """As `Sde.step`. The rows of `carried` do not follow a particle to another species, so they lose their use."""
        of_first, of_move, of_last = jax.random.split(step.key, 3)
        state, x, first = self._switched(state, x, step._replace(key=of_first), step.size / 4)
        move = super().step(state, x, step._replace(key=of_move), carried)
        zero = jnp.zeros_like(step.size)
        assert state.ledger
        renewal = move.renewal or Renewal(x, carried, 0 * x[:, 0], zero, zero, state.ledger, None)
        state = self._with_log_mass(state._replace(ledger=renewal.ledger), renewal.ledger.log_mass)
        state, x, last = self._switched(state, move.position, step._replace(key=of_last), 3 * step.size / 4)
        # A species' velocity changes at these rates, so they count as the drift's rate of change does.
        error = self.layout.of_species((first + last) ** 2).max() / (2 * self.tolerance)
        assert state.ledger
        renewal = renewal._replace(position=x, ledger=state.ledger)
        after = self.environment(state, x, step.time_after(step.size))
        return move._replace(position=x, error=jnp.maximum(move.error, error), environment=after, renewal=renewal)

    def _switched(self, state: State, x: Array, step: Step, delay: Array) -> tuple[State, Array, Array]:
        """The state and positions after half a step of switching, and the mean number of switches of a particle."""
        layout, equation, own = self.layout, self.terms.equation, lax.axis_index(SPECIES)
        args = self.environment(state, x, step.time_after(delay)).args
        rates, count = equation.switching, len(equation.species)
        assert rates and state.ledger
        chances, switches = layout.map(lambda x: _chances(at_each(rates, args, x), own, step.size / 2), x)
        order = along_curve(layout, self.terms.space.warp(x)[:, : policy.CURVE_AXES])
        clouds = layout.of_species((x, order, chances, state.ledger.log_mass))
        # Each species lists the clouds from its own on, and takes the chances that lead to it.
        x, order, chances, log_masses = (part[(own + np.arange(count)) % count] for part in clouds)
        weights = jnp.exp(log_masses - log_masses.max())[:, None] * chances[..., own]
        # The own weights are nearly their mass, and a plain sum would lose their last digits.
        stays = jnp.exp(log_masses[0] - log_masses.max())
        mean = stays + layout.average(lambda own: own.sum(axis=1) - stays, weights.T)
        log_mass = log_masses.max() + jnp.log(jnp.maximum(mean, jnp.finfo(x.dtype).tiny))
        if not (equation.exits or equation.growth):  # Rounding must not add up.
            log_mass += float(np.log(equation.masses.sum())) - jax.nn.logsumexp(layout.of_species(log_mass))
        offset = jax.random.bits(step.key, (), jnp.uint32)
        order += layout.rows * np.arange(count, dtype=np.uint32)[:, None]
        unmoved = np.arange(count)[:, None] == 0
        expected = jnp.where(mean > 0, weights / mean, unmoved * layout.real())
        copies = systematic(layout, expected.ravel(), order.ravel(), offset)
        new = resampled(layout, copies, x.reshape(-1, x.shape[2]), offset)
        return self._with_log_mass(state, log_mass), new, layout.average(lambda own: own, switches)

    def _with_log_mass(self, state: State, log_mass: Array) -> State:
        assert state.ledger
        numbers = state.numbers.at[len(self.terms.equation.exit_names)].set(jnp.exp(log_mass))
        return state._replace(ledger=state.ledger._replace(log_mass=log_mass), numbers=numbers)


def _chances(rates: Array, own: Array, length: Array) -> tuple[Array, Array]:
    """The chance that a particle of the species `own` is each species after this time, and its number of switches.

    A second switch has half the time on average. That makes the chances right to second order, and never negative.
    """
    rates = jnp.where(rates < 0, jnp.nan, rates)  # A negative rate stops the run.
    total = rates.sum(axis=2)
    leads_to = rates / jnp.where(total > 0, total, 1)[..., None]
    switches = length * total[:, own]
    first = -jnp.expm1(-switches)[:, None] * leads_to[:, own]
    again = first * -jnp.expm1(-length / 2 * total)
    stayed = jnp.exp(-switches)[:, None] * (np.arange(rates.shape[1]) == own)
    return stayed + first - again + jnp.sum(again[..., None] * leads_to, axis=1), switches

"""The companion: a second cloud, of independent groups of SDE paths with sorted noise, each in its own mean field.

The scatter among the groups is the companion's own error. So it gives the error bars, shows how far the flow has
strayed, and can take the flow's place. It never acts on the cloud before that switch.

Its positions have the shape (group, particle, coordinate). Each group is divided among the devices as a cloud is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver import policy
from msbtm.solver.layout import GROUP, Layout, keep
from msbtm.solver.sde.curve import along_curve
from msbtm.solver.sde.stepper import Sde
from msbtm.solver.state import Comparison, Ensemble, State
from msbtm.solver.stepping.clock import Step

_BY_GROUP: Any = Ensemble(position=0, ledger=0, substep=None, bias=None)  # All groups take the same substeps.
# A sign for each group. Adding these gives the groups a scatter of 1, and leaves their mean.
SIGNS = np.resize([1, -1], policy.GROUPS).astype(np.int8)


@dataclass(frozen=True)
class Companion:
    sde: Sde  # The stepper of one group
    of_particles: Layout  # The layout of the run's own cloud

    @property
    def layout(self) -> Layout:
        return self.sde.layout

    @property
    def size(self) -> int:
        return policy.GROUPS * self.layout.total

    def added_to(self, state: State) -> State:
        """The state with a companion whose paths are still to be placed, and with a comparison due at once."""
        x, none = state.particles.position, jnp.zeros((), jnp.int32)
        comparison = Comparison(none, none > 0, none, *[jnp.zeros((), x.dtype)] * 4)
        blank = jnp.zeros((policy.GROUPS, self.layout.rows, x.shape[1]), x.dtype)
        return state._replace(companion=self._groups_at(state, blank), comparison=comparison)

    def _groups_at(self, state: State, x: Array) -> Ensemble:
        """Make groups with the positions x, each with a copy of the cloud's ledger."""
        zero = jnp.zeros((), x.dtype)
        return Ensemble(x, jax.tree.map(lambda part: jnp.stack([part] * policy.GROUPS), state.ledger), zero, zero)

    def advance(self, state: State, step: Step, stages: Any, once: bool) -> Ensemble:
        """The groups after a step of the cloud's that had so many stages. With `once`, one substep is enough."""
        shortest = policy.shortest_substep(step.size, stages)

        def through(group: Ensemble) -> Ensemble:
            return self.sde.through(state, group, step, shortest, once=once)

        return jax.vmap(through, (_BY_GROUP,), _BY_GROUP, axis_name=GROUP)(state.companion)

    def each(self, function: Callable[[Array], Any], state: State) -> Any:
        """Apply a function to each group's positions, and stack the results."""
        return jax.vmap(function, axis_name=GROUP)(state.companion.position)

    def dealt(self, state: State, at_random: Array) -> State:
        """The state with a companion whose paths are copies of the cloud's particles.

        If they are dealt out in turn along a space-filling curve, the groups share whatever error the cloud has. If
        they are drawn `at_random`, the groups scatter as independent samples do, which stands for an unknown error.
        """
        whole, (of_draws, of_rounds) = (
            self.of_particles.whole(state.particles.position),
            jax.random.split(jax.random.key(0)),
        )
        order = self._order(replace(self.of_particles, devices=1, blocks=1, block=len(whole)), whole)
        drawn = jax.random.randint(of_draws, (self.size,), 0, len(whole))
        chosen = jnp.where(at_random, drawn, order[_evenly(self.size, self.size, len(whole))])
        rounds = chosen.reshape(self.layout.total, policy.GROUPS)
        # Every second round goes backwards, or the first group would always get the lowest point. They are then
        # shuffled, so that each device holds a fair sample.
        rounds = jax.random.permutation(of_rounds, rounds.at[1::2].set(rounds[1::2, ::-1]))
        groups = self._groups_at(state, jax.vmap(self.layout.own_share, 1)(whole[rounds]))
        if ledger := groups.ledger:
            scatter = at_random * jnp.sqrt(jnp.abs(ledger.log_mass) / self.layout.total) * SIGNS
            groups = groups._replace(ledger=ledger._replace(log_mass=ledger.log_mass + scatter))
        return state._replace(companion=groups)

    def taking_over(self, state: State) -> Array:
        """The cloud's positions after the switch.

        Each device orders its particles and its paths along a space-filling curve. A particle goes to the path of its
        own rank, and so moves little.
        """
        own, x = self.of_particles, state.particles.position
        pooled = state.companion.position.swapaxes(0, 1).reshape(-1, x.shape[1])  # So the padding comes last.
        layout = replace(self.layout, total=self.size, blocks=1, block=len(pooled))
        order, available = self._order(own, x), layout.real().sum()
        ranked = pooled[self._order(layout, pooled)[_evenly(own.rows, own.real().sum(), available)]]
        # A particle stays where it is if its path has turned non-finite, or its device holds none.
        usable = jnp.isfinite(ranked).all(axis=1, keepdims=True) & (available > 0)
        return keep(own.real(), x.at[order].set(jnp.where(usable, ranked, x[order])))

    def _order(self, layout: Layout, x: Array) -> Array:
        return along_curve(layout, self.sde.terms.space.warp(x)[:, : policy.CURVE_AXES])


def _evenly(rows: int, count: Any, available: Any) -> Array:
    """Ranks for so many rows, of which the first `count` are evenly spread from 0 to `available`."""
    ranks = jnp.arange(rows, dtype=jnp.int32)
    # Only the shift is rounded, so equal counts repeat no rank however large they are.
    shifts = jnp.floor((ranks + 0.5) * ((available - count) / jnp.maximum(count, 1)) + 0.5)
    return (ranks + shifts.astype(jnp.int32)).clip(0, available - 1)

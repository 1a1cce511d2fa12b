"""The companion: a second cloud, of independent groups of SDE paths with sorted noise, each in its own mean field.

The scatter among the groups is the companion's own error. So it gives the error bars, shows how far the flow has
strayed, and can take the flow's place. It never acts on the run's particles until then.

Its positions have the shape (group, particle, coordinate). Each group is divided among the devices as a cloud is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.layout import GROUP, Layout
from msbtm.solver.sde.curve import along_curve
from msbtm.solver.sde.stepper import Sde
from msbtm.solver.state import Ensemble, State
from msbtm.solver.stepping.clock import Step

_BY_GROUP: Any = Ensemble(position=0, ledger=0, substep=None, bias=None)  # All groups take the same substeps.


@dataclass(frozen=True)
class Companion:
    sde: Sde  # For one group
    of_particles: Layout  # The run's own

    @property
    def layout(self) -> Layout:
        return self.sde.layout

    @property
    def size(self) -> int:
        return policy.GROUPS * self.layout.total

    def at_start(self, state: State, x: Array) -> Ensemble:
        """Groups at x, each with the run's mass."""
        zero = jnp.zeros((), x.dtype)
        return Ensemble(x, jax.tree.map(lambda part: jnp.stack([part] * policy.GROUPS), state.ledger), zero, zero)

    def advance(self, state: State, step: Step, shortest: Array, once: bool) -> Ensemble:
        """The groups after one step of the run, in substeps of their own. The arguments are those of `Sde.through`."""

        def through(group: Ensemble) -> Ensemble:
            own = step._replace(key=jax.random.fold_in(step.key, lax.axis_index(GROUP)))
            return self.sde.through(state, group, own, shortest, once=once)

        return jax.vmap(through, (_BY_GROUP,), _BY_GROUP, axis_name=GROUP)(state.companion)

    def each(self, function: Callable[[Array], Any], state: State) -> Any:
        """A function of each group's positions, stacked."""
        return jax.vmap(function, axis_name=GROUP)(state.companion.position)

    def dealt(self, x: Array, at_random: Array) -> Array:
        """Groups of the run's particles x. Dealt in turn along the curve, they share whatever error those have.

        Drawn `at_random`, they scatter as independent samples do, which stands for an error that is not known.
        """
        whole = self.of_particles.whole(x)
        drawn = jax.random.randint(jax.random.key(0), (self.size,), 0, len(whole))
        chosen = whole[jnp.where(at_random, drawn, self._order(whole)[_evenly(self.size, len(whole))])]
        rounds = chosen.reshape(self.layout.total, policy.GROUPS, -1)
        # Every second round goes backwards, or the first group would always get the lowest point.
        return jax.vmap(self.layout.own_share, 1)(rounds.at[1::2].set(rounds[1::2, ::-1]))

    def taking_over(self, state: State) -> Array:
        """The companion's positions for the run's particles. Each gets that of its own rank along the curve."""
        own = self.of_particles.whole(state.particles.position)
        pooled = self.each(self.layout.whole, state).reshape(self.size, -1)
        # The few paths that may have turned non-finite stay with the particles that were there.
        ranked, order = pooled[self._order(pooled)[_evenly(len(own), self.size)]], self._order(own)
        ranked = jnp.where(jnp.isfinite(ranked).all(axis=1, keepdims=True), ranked, own[order])
        return self.of_particles.own_share(own.at[order].set(ranked))

    def _order(self, whole: Array) -> Array:
        on_one_device = Layout(len(whole), 1, 1, len(whole), self.layout.hardware)
        return along_curve(on_one_device, self.sde.terms.space.warp(whole)[:, : policy.CURVE_AXES])


def _evenly(count: int, available: int) -> Array:
    """So many ranks, evenly spread over those available. Only the shift is rounded, so equal counts repeat none."""
    ranks = jnp.arange(count, dtype=jnp.int32)
    return (ranks + jnp.floor((ranks + 0.5) * (available / count - 1) + 0.5).astype(jnp.int32)).clip(0, available - 1)

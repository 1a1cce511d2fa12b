"""Measure a frame: the cloud's moments, what their error bars need of the companion, and the run's health."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.edge_probes import Edge
from msbtm.solver import diagnostics, moments, policy
from msbtm.solver.companion import Companion
from msbtm.solver.field.mean_field import MeanField
from msbtm.solver.state import State
from msbtm.solver.stepping.movers import Mover


@dataclass(frozen=True)
class Observer:
    mover: Mover
    companion: Companion | None  # None if the run has no error bars
    direct: MeanField | None  # The exact sum against which a mesh is checked, if there is a mesh
    sticky_edges: tuple[Edge, ...]  # The edges on which mass may collect, where it has no density
    shown_paths: int  # How many of the companion's paths a frame keeps

    def values(self, state: State, t: Array) -> dict[str, Any]:
        """The frame's values, by name.

        Most are its variables, but the host derives others from "scatter" and "ledgers".
        """
        terms, layout, companion = self.mover.terms, self.mover.layout, self.companion
        args = terms.args(t, state.numbers, state.averages, state.density)
        values = diagnostics.observe(self.mover, self.direct, state, args)
        values |= moments.of_the_run(terms, layout, companion, state, args)
        values["step_error"] *= float(self.mover.options.tolerance)
        if self.sticky_edges:
            values["edge_gaps"] = diagnostics.edge_gaps(terms, layout, state, self.sticky_edges)
        if state.density:
            values["felt_density_error"] = jnp.hypot(state.density.misfit, state.audits.felt_error)
        if state.ledger:
            values["ledgers"] = state.ledger, state.companion.ledger, state.baselines.log_masses
        if companion and self.shown_paths:
            first = np.arange(-(-self.shown_paths // policy.GROUPS))
            paths = companion.each(lambda x: companion.layout.gathered(first, x), state)
            values["check_position"] = paths.reshape(-1, paths.shape[-1])[: self.shown_paths]
        return values

    def reset(self, state: State) -> State:
        """Zero what accumulates from one frame to the next: the largest error of a step, and the exited mass."""

        def cleared(ledger: Any) -> Any:
            return ledger and ledger._replace(exited=jnp.zeros_like(ledger.exited))

        return state._replace(
            clock=state.clock._replace(error=jnp.zeros_like(state.clock.error)),
            ledger=cleared(state.ledger),
            companion=state.companion._replace(ledger=cleared(state.companion.ledger)),
        )

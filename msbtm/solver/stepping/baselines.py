"""The baselines: particles from the cloud's own start that follow the SDE with independent noise, or with none."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from msbtm.solver import policy
from msbtm.solver.state import Baselines, Ensemble, State
from msbtm.solver.stepping.clock import Step
from msbtm.solver.stepping.movers import Mover
from msbtm.solver.stepping.streams import Stream, drawing


def at_start(state: State, names: Any) -> Baselines:
    masses = dict.fromkeys(names, state.ledger.log_mass) if state.ledger else None
    return Baselines(dict.fromkeys(names, state.particles.position), dict.fromkeys(names, state.clock.last), masses)


def advanced(mover: Mover, state: State, step: Step, stages: Any) -> Baselines:
    """After a step of the cloud's that had so many stages, which each covers in substeps of its own."""
    before, chosen = state.baselines, mover.options.baseline_step
    positions, substeps, masses = {}, {}, dict[str, Any]()
    for name, x in before.positions.items():
        sde = dataclasses.replace(mover.sde, noise="independent" if name == "sde" else "none")
        ledger = state.ledger._replace(log_mass=before.log_masses[name]) if state.ledger and before.log_masses else None
        paths = Ensemble(x, ledger, before.substeps[name] if chosen == "auto" else jnp.full_like(step.size, chosen))
        shortest = policy.shortest_substep(step.size, stages)
        paths = sde.through(state, paths, drawing(step, state, Stream.BASELINES), shortest, fixed=chosen != "auto")
        positions[name], substeps[name], masses[name] = paths.position, paths.substep, ledger and paths.ledger.log_mass
    return Baselines(positions, substeps, before.log_masses and masses)

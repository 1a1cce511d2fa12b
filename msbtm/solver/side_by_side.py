"""Many small runs as one program: each device takes a few whole runs, and no device talks to another."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.compilation.functions import Compiled
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mapped
from msbtm.solver.program import SHARDED
from msbtm.solver.sde.ledger import has_run_out
from msbtm.solver.species import STATE_AXES, for_each_species
from msbtm.solver.state import State
from msbtm.solver.step import Solver
from msbtm.solver.stepping.advancing import advance
from msbtm.solver.stepping.clock import Interval


def side_by_side(assembly: Assembly, mesh: Any, cells: int) -> Compiled:
    """Compile `_through` for many runs of one structure. Its arguments and results get a first axis over the runs."""
    solver = assembly.solver(1, cells)

    def each(*runs: Any) -> Any:
        return assembly.hardware.each(lambda own: _through(solver, *own), runs)

    key, use = ("side by side", assembly.structure, cells), assembly.use_of_steps(cells)
    return mapped(each, mesh, SHARDED, SHARDED, assembly.platform, use, key, donate_argnums=0)


def _through(
    solver: Solver, state: State, intervals: Interval, count: Array, budget: Array
) -> tuple[State, Array, Array]:
    """Step through the first `count` of a table of intervals, in at most `budget` attempts.

    Returns the state, the number of intervals that it has passed, and a row for each: the mass that has left by each
    exit until its end, and last the mass that remains. With species it has such a row for each.
    """
    equation = solver.mover.terms.equation
    advanced = for_each_species(equation, partial(advance, solver), (STATE_AXES, None, None), STATE_AXES)

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before, passed, masses, budget, _ = carry
        interval = jax.tree.map(lambda column: column[passed], intervals)
        state = advanced(before, interval, budget)
        now, arrived = state.clock, state.due.arrival
        if ledger := state.ledger:
            arrived |= has_run_out(equation, ledger)
            row = jnp.concatenate([ledger.exited, jnp.exp(ledger.log_mass)[..., None]], axis=-1)
            masses = masses.at[passed].set(row)
        budget -= now.steps + now.rejected - before.clock.steps - before.clock.rejected
        return state, passed + arrived, masses, budget, arrived

    masses = jnp.zeros(
        (len(intervals.start), *state.numbers.shape[:-1], len(equation.exit_names) + 1), intervals.start.dtype
    )
    first = state, jnp.zeros_like(count), masses, budget, True
    return lax.while_loop(lambda carry: carry[4] & (carry[1] < count), turn, first)[:3]

"""Repeat a solver's moves on the device, until the host has something to do."""

from functools import partial
from typing import Any

from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.sde.ledger import has_run_out
from msbtm.solver.state import State
from msbtm.solver.step import Solver
from msbtm.solver.stepping.clock import RUNNING, Interval
from msbtm.solver.stepping.movers import FlowMover

_Carry = tuple[State, Array]  # With the attempts that are left


def advance(solver: Solver, state: State, interval: Interval, budget: Any) -> State:
    """Move until the interval ends, a comparison is due or `budget` attempts are spent. No result depends on it."""

    def unfinished(carry: _Carry) -> Array:
        due = carry[0].due
        return (due.refresh | ~due.arrival) & ~due.comparison & can_go_on(solver, carry[0]) & (carry[1] > 0)

    def moves(wanted: Any, move: Any, carry: _Carry) -> _Carry:
        return lax.while_loop(wanted, lambda carry: (move(carry[0], interval), carry[1] - 1), carry)

    def in_turns(carry: _Carry) -> _Carry:
        """A GPU waits for the host at every turn of a loop, so the usual steps have a form with no loop inside."""
        is_usual = partial(_is_usual, solver, interval)
        carry = moves(lambda now: unfinished(now) & is_usual(now[0]), partial(solver.move, usual=True), carry)
        # At least one, lest the two loops round that test differently and both stand still.
        return moves(lambda now: unfinished(now) & ((now[1] == carry[1]) | ~is_usual(now[0])), solver.move, carry)

    # An arrival is the last interval's, unless a refresh has still to complete it.
    first = state._replace(due=state.due._replace(arrival=state.due.arrival & state.due.refresh)), budget
    if solver.mover.layout.hardware.branch_free and has_unusual_steps(solver):
        return lax.while_loop(unfinished, in_turns, first)[0]
    return moves(unfinished, solver.move, first)[0]


def can_go_on(solver: Solver, state: State) -> Array:
    """False once a step has failed, or the mass has run out."""
    mover = solver.mover
    has_mass = ~has_run_out(mover.terms.equation, mover.layout.of_species(state.ledger)) if state.ledger else True
    return (state.clock.status == RUNNING) & has_mass


def has_unusual_steps(solver: Solver) -> bool:
    """Whether any step may need a loop: over more than two stages, or over the companion's substeps."""
    return isinstance(solver.mover, FlowMover) or solver.companion is not None


def _is_usual(solver: Solver, interval: Interval, state: State) -> Array:
    plan = solver.mover.plan(state, interval)[1]
    size = plan.step.size * solver.needs_companion(state)
    in_one = size <= (1 + policy.SUBSTEP_STRETCH) * state.companion.substep if solver.companion else True
    return (plan.is_noisy | (plan.scheme.stages <= 2)) & in_one

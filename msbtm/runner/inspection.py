"""What a run asks of each frame: is its log-density right, and do its particles agree with the companion?"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msbtm.model import ties
from msbtm.runner import health, remedies, team
from msbtm.runner.density_keeper import DensityKeeper
from msbtm.runner.verdict import compare, verdict_of
from msbtm.solver.program import Program
from msbtm.solver.state import State
from msbtm.storage.progress import Progress

Warn = Callable[[dict[str, str]], None]  # Takes messages by their kind


def audit(
    program: Program, state: State, progress: Progress, values: dict[str, Any], last: bool, blur: Any, warn: Warn
) -> tuple[State, State]:
    """The state to go on from, and the one that the frame shows. The frame's values are corrected in place.

    `blur` gives what the start's equal values needed.
    """
    keeper, t = DensityKeeper(program, progress.density, lambda own: team.gathered(own)[0]), float(values["time"])
    state = keeper.settle(state, values)
    doubts, shown = keeper.warnings(), keeper.parting(state, values) if last else state
    for kind in ("ties", "last density"):  # The run may have been extended.
        progress.warnings.pop(kind, None)
    if progress.blur_left:
        error = np.hypot(values["density_error"], ties.ripple(blur(), np.array(progress.blur_left)))
        values["density_error"] = program.assembly.dtype.type(error)
        warn(health.tie_warnings(t, float(error)) if t >= program.assembly.options.time.end else {})
    elif doubts or "density" in progress.warnings:
        warn(doubts)
    elif doubt := keeper.warnings().get("density"):
        warn({"last density": doubt})
    return state, shown


def check(program: Program, state: State, progress: Progress, t: float, warn: Warn, due: bool = True) -> bool:
    """Compare the particles with the companion, and return whether that should take over.

    A comparison that is not `due` is the last frame's own. It is kept only if it finds fault, and apart, so that an
    extended run equals an unbroken one.
    """
    assembly, record = program.assembly, copy.copy(progress.check)
    found, steps, share = jax.device_get(
        (program.compared(state, assembly.dtype.type(t)), state.clock.steps, state.noise.share)
    )
    # While noise parts the start's equal values, there is no flow yet.
    may_yield = due and assembly.options.flow.noise == "auto" and share < 1 and not progress.blur_left
    takes_over = compare(assembly, record, (t, int(steps), float(share)), found, bool(may_yield))
    # Processors may round differently, so the first process decides for all.
    takes_over, was_worse, wait = team.gathered([takes_over, record.was_worse, record.next_step - steps])[0]
    record.was_worse, record.next_step = bool(was_worse), int(steps + wait)
    if record.doubt_from is not None and not record.remedy:
        record.remedy = remedies.for_disagreement(assembly, progress.warnings)
    verdict, kind = verdict_of(assembly, record), "check" if due or "check" in progress.warnings else "last check"
    if finds_fault := verdict["state"] not in ("agrees", "off"):
        warn({kind: verdict["text"]})
        progress.warnings[kind] = verdict["text"]  # It names the worst comparison so far.
    if due:
        progress.check = record
    elif finds_fault:
        progress.last_check = record
    return bool(takes_over)

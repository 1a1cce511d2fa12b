"""What a run asks of each frame: is its log-density right, and do its particles agree with the SDE?"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msbtm.model import ties
from msbtm.runner import health, remedies, team
from msbtm.runner.density_keeper import DensityKeeper
from msbtm.runner.verdict import compare, verdict_of
from msbtm.solver import policy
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


def check(program: Program, state: State, progress: Progress, values: dict[str, Any], last: bool, warn: Warn) -> None:
    """Adds the latest comparison to the frame's values."""
    if not (sde := program.stepper.check):
        return
    assembly, steps, t = program.assembly, int(values["steps"]), float(values["time"])
    if (due := steps >= progress.check.next_step) or last:
        record, observed = copy.copy(progress.check), program.compared(state, assembly.dtype.type(t))
        record.latest = compare(assembly, record, sde.names, t, *jax.device_get(observed))
        record.next_step = steps + min(steps, policy.CHECK_WAIT)
        # The last frame's own leaves no trace unless it finds fault, so that an extended run equals an unbroken one.
        if due or verdict_of(assembly, record)["state"] != "agrees":
            progress.check = record
    record = progress.check
    values |= {name: assembly.dtype.type(value) for name, value in record.latest.items()}
    if record.doubt_from is not None and not record.remedy:
        record.remedy = remedies.for_disagreement(assembly, progress.warnings)
    if (verdict := verdict_of(assembly, record))["state"] != "agrees":
        warn({"check": verdict["text"]})
        progress.warnings["check"] = verdict["text"]  # It names the worst frame so far.

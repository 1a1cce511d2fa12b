"""What a run asks of each frame: is its log-density right, and do its particles agree with the SDE?"""

from collections.abc import Callable
from typing import Any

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
    program: Program, state: State, progress: Progress, values: dict[str, Any], blur: Any, warn: Warn
) -> tuple[State, State]:
    """The state to go on from, and the one that the frame shows. The frame's values are corrected in place.

    `blur` gives what the start's equal values needed.
    """
    keeper, t = DensityKeeper(program, progress.density, lambda own: team.gathered(own)[0]), float(values["time"])
    state = keeper.settle(state, values)
    shown = keeper.parting(state, values) if t >= program.assembly.options.time.end else state
    progress.warnings.pop("ties", None)  # The run may have been extended.
    if progress.blur_left:
        error = np.hypot(values["density_error"], ties.ripple(blur(), np.array(progress.blur_left)))
        values["density_error"] = program.assembly.dtype.type(error)
        warn(health.tie_warnings(t, float(error)) if t >= program.assembly.options.time.end else {})
    else:
        warn(keeper.warnings())
    return state, shown


def check(program: Program, progress: Progress, values: dict[str, Any], observed: list[Any], warn: Warn) -> None:
    """Adds to the frame's values. `observed` are the observables on the particles and on the paths."""
    if not (sde := program.stepper.check):
        return
    assembly, record = program.assembly, progress.check
    values |= compare(assembly, record, sde.names, float(values["time"]), *observed)
    if record.doubt_from is not None and not record.remedy:
        record.remedy = remedies.for_disagreement(assembly, progress.warnings)
    if (verdict := verdict_of(assembly, record))["state"] != "agrees":
        warn({"check": verdict["text"]})
        progress.warnings["check"] = verdict["text"]  # It names the worst frame so far.

"""Report what the solver's audits and comparisons have found: in a frame's variables, the verdict and warnings."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msbtm.model import ties
from msbtm.runner import health, remedies
from msbtm.runner.verdict import note, verdict_of
from msbtm.solver.assembly import Assembly
from msbtm.solver.density.audit import corrected
from msbtm.solver.program import Program
from msbtm.solver.state import State
from msbtm.storage.progress import Progress

Warn = Callable[[dict[str, str]], None]  # Takes messages by their kind


def report_density(
    program: Program, state: State, progress: Progress, values: dict[str, Any], last: bool, warn: Warn
) -> State:
    """Correct a frame's `values` by the audits' record, and return the state that the frame is to show.

    If the last frame falls between two audits, it gets one of its own. That is made on a copy, so that extending the
    run gives the same bits as running straight through.
    """
    assembly, t, steps = program.assembly, float(values["time"]), values["steps"]
    record, blur = jax.device_get((state.audits, state.blur))
    values |= corrected(record, steps)
    error = float(record.error.max())  # That of the worst species, if there are several
    progress.audited = {"error": error if np.isfinite(error) else None, "fitted": bool(record.is_renewed.any())}
    doubts = health.density_warnings(assembly, t, error)
    for kind in ("ties", "last density"):  # The run may have been extended.
        progress.warnings.pop(kind, None)
    if last and record.error_growth.any() and record.last_step.min() < steps:
        fresh = jax.device_get((audited := program.audit(state)).audits)
        if ((fresh.renewed_step == steps) | ~record.is_renewed).all():
            state, error = audited, float(fresh.error.max())
            values |= corrected(fresh, steps) | {"entropy_rate": values["entropy_rate"]}
    if blur is not None and blur.any():
        ripple = ties.ripple(np.array(assembly.blur), blur)
        values["density_error"] = assembly.dtype.type(np.hypot(values["density_error"], ripple))
        warn(health.tie_warnings(t, values["density_error"].max()) if t >= assembly.options.time.end else {})
    elif doubts or "density" in progress.warnings:
        warn(doubts)
    else:
        warn({f"last {kind}": doubt for kind, doubt in health.density_warnings(assembly, t, error).items()})
    return state


def report_comparison(
    assembly: Assembly, state: State, progress: Progress, t: float, warn: Warn, due: bool = True
) -> None:
    """Add the comparison that the state holds to the run's verdict.

    One that was not `due` is the last frame's own. It is kept only if it finds fault, and apart from the others, so
    that an extended run equals an unbroken one.
    """
    found, share, switches = jax.device_get((state.comparison, state.noise.share, state.due.switch))
    note(assembly, record := copy.copy(progress.check), t, float(share), found, due and bool(switches))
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

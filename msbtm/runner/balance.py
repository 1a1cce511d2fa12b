"""The mass of a run with exits or growth, as its frames show it."""

from typing import Any

import numpy as np

from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.state import Ledger
from msbtm.storage.progress import Progress


def add_to_frame(values: dict[str, Any], progress: Progress, span: float) -> dict[str, Any]:
    """Turn a frame's "ledgers", if it has any, into its variables. Returns those of the companion's groups.

    The ledgers count the exits since the frame before, which was `span` earlier. `progress` keeps their totals.
    """
    if "ledgers" not in values:
        return {}
    own, groups, baselines = values.pop("ledgers")
    values |= _variables(own, progress.exited, span)
    with np.errstate(over="ignore"):
        values |= {f"{name}_mass": np.exp(np.float64(each)) for name, each in baselines.items()}
    of_groups = _variables(groups, progress.exited_groups, span) if groups else {}
    progress.exited, progress.exited_groups = (
        np.array(each.get("exited", [])).tolist() for each in (values, of_groups)
    )
    return of_groups


def _variables(ledger: Ledger, exited_before: list[Any], span: float) -> dict[str, Any]:
    """A frame's variables for one ledger, or for a stack of several.

    They are in float64, since the mass may be far below float32's range.
    """
    log_mass, exited = np.asarray(ledger.log_mass, float), np.asarray(ledger.exited, float)
    with np.errstate(over="ignore"):
        values = {"log_mass": log_mass, "mass": np.exp(log_mass)}
    if not exited.size:
        return values
    return values | {"exited": exited + (exited_before or 0), "exit_rate": exited / (span or np.inf)}


def warnings(assembly: Assembly, ledger: Ledger, progress: Progress, t: float) -> dict[str, str]:
    found, particles, exited = {}, assembly.options.particles, sum(progress.exited) + ledger.exited.sum()
    if ledger.strays > 0:
        found["reset"] = (
            f"By t = {t:.6g} the reset has put mass beyond an exit, where it left again at once and was counted "
            "again. Make it return a point where every exit's function is positive."
        )
    if ledger.unresolved > policy.UNRESOLVED_SHARE * (exited + 1 / particles):
        found["small exit"] = (
            f"By t = {t:.6g} paths have met an exit that is too small or too thin for the steps, so the mass that has "
            "left may be far off. Write its function as the distance from it, or set a far smaller time.step."
        )
    if ledger.growth_bias > particles**-0.5 / 2:
        found["thin sink"] = (
            f"By t = {t:.6g} the growth rate has changed too much within the steps, as across a thin sink, so the "
            f"log-mass may be off by {ledger.growth_bias:.2g}. Widen it, or use more particles or a smaller time.step."
        )
    return found

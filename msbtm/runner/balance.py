"""The mass of a run with exits or growth, as its frames show it."""

from typing import Any

import numpy as np

from msbtm.model.equation import Equation
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.state import Ledger
from msbtm.storage.progress import Progress


def frame_values(equation: Equation, ledger: Ledger, baselines: dict[str, Any], progress: Progress) -> dict[str, Any]:
    """In float64, since the mass may be far below float32's range. It adds the ledger's exits to the totals."""
    with np.errstate(over="ignore"):
        values: dict[str, Any] = {"log_mass": np.float64(ledger.log_mass), "mass": np.exp(np.float64(ledger.log_mass))}
        values |= {f"{name}_mass": np.exp(np.float64(each)) for name, each in baselines.items()}
    if not equation.exits:
        return values
    exited, t = np.asarray(ledger.exited, float), progress.target_time
    progress.exited = (exited + (progress.exited or 0)).tolist()
    return values | {"exited": np.array(progress.exited), "exit_rate": exited / (t - progress.frame_time or np.inf)}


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

"""The mass of a run with exits, growth or species, as its frames show it."""

from typing import Any

import numpy as np

from msbtm.model.equation import Equation
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.state import Ledger
from msbtm.storage.progress import Progress


def add_to_frame(equation: Equation, values: dict[str, Any], progress: Progress, span: float) -> dict[str, Any]:
    """Turn a frame's "ledgers", if it has any, into its variables.

    Returns those of the companion's groups, with the "bias" that the steps have left in the log-mass.
    The ledgers count the exits since the frame before, which was `span` earlier. `progress` keeps their totals.
    """
    if "ledgers" not in values:
        values |= {"log_mass": np.log(equation.masses), "mass": equation.masses} if equation.species else {}
        return {}
    own, groups, baselines = values.pop("ledgers")
    values |= _variables(own, progress.exited, span)
    with np.errstate(over="ignore"):
        values |= {f"{name}_mass": np.exp(np.float64(each)) for name, each in baselines.items()}
    of_groups = _variables(groups, progress.exited_groups, span) | {"bias": own.growth_bias} if groups else {}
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


def early_end(equation: Equation, ledger: Ledger, t: float) -> dict[str, str]:
    """A warning if one species has ended the run while others still had mass."""
    if not equation.species or ledger.log_mass.max() <= np.log(policy.LEAST_MASS):
        return {}
    return {
        "emptied": f"The run ends at t = {t:.6g}, where the species '{equation.species[ledger.log_mass.argmin()]}' has "
        "no mass left. To go on, start a run without it from the last frame's particles."
    }


def warnings(assembly: Assembly, ledger: Ledger, progress: Progress, t: float) -> dict[str, str]:
    found, particles, exited = {}, assembly.options.particles, np.sum(progress.exited) + ledger.exited.sum()
    if ledger.strays.any():
        found["reset"] = (
            f"By t = {t:.6g} the reset has put mass beyond an exit, where it left again at once and was counted "
            "again. Make it return a point where every exit's function is positive."
        )
    if ledger.unresolved.sum() > policy.UNRESOLVED_SHARE * (exited + 1 / particles):
        found["small exit"] = (
            f"By t = {t:.6g} paths have met an exit that is too small or too thin for the steps, so the mass that has "
            "left may be far off. Write its function as the distance from it, or set a far smaller time.step."
        )
    if (bias := ledger.growth_bias.max()) > particles**-0.5 / 2:
        found["thin sink"] = (
            f"By t = {t:.6g} the growth rate has changed too much within the steps, as across a thin sink, so the "
            f"log-mass may be off by {bias:.2g}. Widen it, or use more particles or a smaller time.step."
        )
    return found

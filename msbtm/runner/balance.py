"""The mass of a run with exits or growth, as its frames show it."""

from typing import Any

import numpy as np

from msbtm.model.equation import Equation
from msbtm.solver.state import Ledger
from msbtm.storage.progress import Progress


def frame_values(equation: Equation, ledger: Ledger, baselines: dict[str, Any], progress: Progress) -> dict[str, Any]:
    """In float64, since the mass may be far below float32's range. It adds the ledger's exits to the totals."""
    with np.errstate(over="ignore"):
        values: dict[str, Any] = {"log_mass": np.float64(ledger.log_mass), "mass": np.exp(np.float64(ledger.log_mass))}
        values |= {f"{name}_mass": np.exp(np.float64(each)) for name, each in baselines.items()}
    # The flow's divergence is no longer all that changes the entropy.
    values |= dict.fromkeys(("entropy_rate", "entropy_production"), ledger.span.dtype.type(np.nan))
    if not equation.exits:
        return values
    exited, t = np.asarray(ledger.exited, float), progress.target_time
    progress.exited = (exited + (progress.exited or 0)).tolist()
    return values | {"exited": np.array(progress.exited), "exit_rate": exited / (t - progress.frame_time or np.inf)}


def warnings(ledger: Ledger, t: float) -> dict[str, str]:
    if not ledger.strays > 0:
        return {}
    return {
        "reset": f"By t = {t:.6g} the reset has put mass beyond an exit, where it left again at once and was counted "
        "again. Make it return a point where every exit's function is positive."
    }

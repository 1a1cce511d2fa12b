"""Sum up a run's comparisons of the cloud with the companion as a verdict, in numbers and in words."""

from typing import Any

import numpy as np

from msbtm.solver.assembly import Assembly
from msbtm.solver.comparison import names_of
from msbtm.solver.policy import DOUBTFUL_RATIO, LOST_PATHS, has_flow
from msbtm.solver.state import Comparison
from msbtm.storage.progress import CheckRecord


def note(assembly: Assembly, record: CheckRecord, t: float, share: float, found: Comparison, switches: bool) -> None:
    """Add a comparison at time t to the record.

    `share` is the SDE's share of the time. A comparison that ends in a switch raises no doubt.
    """
    gap, ratio, resolution = (float(each) for each in (found.gap, found.ratio, found.resolution))
    if record.lost_from is None and not found.lost < LOST_PATHS:
        record.lost_from = t
    is_finite = np.isfinite(gap + resolution)
    latest = {"check_gap": gap, "check_ratio": ratio, "check_resolution": resolution}
    record.latest = latest if is_finite else dict.fromkeys(latest, np.nan)
    record.resolution = resolution if is_finite else record.resolution
    if switches or not is_finite:
        return
    if (ratio, gap) > (record.ratio, record.gap):
        record.ratio, record.gap, record.time = ratio, gap, t
        record.observable = names_of(assembly.equation)[found.worst]
    # Between two clouds of the SDE with like steps, the small groups are the likelier to err. The bars then widen.
    if (share < 1 or assembly.steps_coarsely) and ratio > DOUBTFUL_RATIO and record.doubt_from is None:
        record.doubt_from = t


def verdict_of(assembly: Assembly, record: CheckRecord) -> dict[str, Any]:
    if not assembly.checks:
        return {
            "state": "off",
            "text": "The check is off, so there are no error bars, and nothing vouches for the run.",
        }
    apart = f"{record.gap:.2g} standard deviations apart, in {record.observable} at t = {record.time:.6g}"
    own = "flow" if has_flow(assembly.options, assembly.equation) and record.noise_from is None else "cloud"
    seen = f"The check would see a shift of {record.resolution:.2g}."
    if record.lost_from is not None and (record.doubt_from is None or record.doubt_from >= record.lost_from):
        state, text = (
            "inconclusive",
            f"At t = {record.lost_from:.6g} the check's SDE paths turned non-finite, so nothing vouches for the "
            "particles or their error bars from then on. Define the equation wherever noise can reach, or give it "
            "`bounds`.",
        )
    elif record.doubt_from is None:
        state, text = "agrees", f"The {own} agrees with {assembly.paths:,} SDE paths. They were {apart}. {seen}"
    else:
        remedy = record.remedy or "Compare with a run of more particles."
        state, text = (
            "in doubt",
            f"The answer is in doubt from t = {record.doubt_from:.6g}. The {own} and {assembly.paths:,} SDE paths were "
            f"{apart}: {record.ratio:.2g} times the error of exact samples. {seen} {remedy}",
        )
    numbers = {name: getattr(record, name) for name in ("gap", "ratio", "observable", "resolution", "doubt_from")}
    return {"state": state, "text": text, "paths": assembly.paths, **numbers}

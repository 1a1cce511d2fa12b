"""The check's verdict: the flow against SDE paths, in numbers and in words."""

from typing import Any

import numpy as np

from msbtm.estimation.two_samples import distances, least_shift
from msbtm.solver.assembly import Assembly
from msbtm.solver.policy import COPIES, DOUBTFUL_RATIO, LOST_PATHS
from msbtm.storage.progress import CheckRecord


def compare(
    assembly: Assembly, record: CheckRecord, names: list[str], t: float, flow: np.ndarray, paths: np.ndarray
) -> dict[str, float]:
    """Add a frame to the record, and return its variables. The samples have a row for each named observable."""
    copies = COPIES if assembly.equation.changes_mass else 1
    found, root = distances(flow, paths, copies), assembly.options.particles**0.5
    ratios = [each.certain * root / max(each.sampling, 1e-30) for each in found]
    worst = int(np.argmax(ratios) if max(ratios) else np.argmax([each.gap for each in found]))
    gap, ratio = found[worst].gap, ratios[worst]
    resolution = max(
        least_shift((flow.shape[1] / copies, paths.shape[1] / copies)), DOUBTFUL_RATIO * found[0].sampling / root
    )
    if (ratio, gap) > (record.ratio, record.gap):
        record.ratio, record.gap, record.observable, record.time = ratio, gap, names[worst], t
    if ratio > DOUBTFUL_RATIO and record.doubt_from is None:
        record.doubt_from = t
    if record.lost_from is None and not np.isfinite(paths[0]).mean() > 1 - LOST_PATHS:
        record.lost_from = t
    record.resolution = resolution
    return {"check_gap": gap, "check_ratio": ratio, "check_resolution": resolution}


def verdict_of(assembly: Assembly, record: CheckRecord) -> dict[str, Any]:
    if not assembly.paths and not assembly.options.has_score:
        return {"state": "off", "text": "The particles are paths of the SDE, so there is no flow to check against it."}
    if not assembly.paths:
        return {"state": "off", "text": "The check against the SDE is off, so nothing vouches for the particles."}
    apart = f"{record.gap:.2g} standard deviations apart, in {record.observable} at t = {record.time:.6g}"
    own = "flow" if assembly.options.has_score else "cloud"
    seen = f"The check would see a shift of {record.resolution:.2g}."
    if record.lost_from is not None and (record.doubt_from is None or record.doubt_from >= record.lost_from):
        state, text = (
            "inconclusive",
            f"At t = {record.lost_from:.6g} the check's SDE paths turned non-finite, so nothing vouches for the "
            "particles from then on. Define the equation wherever noise can reach, or give it `bounds`.",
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

"""The check's verdict: the particles against the companion, in numbers and in words."""

from typing import Any

import numpy as np

from msbtm.estimation.distance import distance
from msbtm.solver.assembly import Assembly
from msbtm.solver.distributions import names_of
from msbtm.solver.policy import (
    DOUBTFUL_RATIO,
    EDGE_BIAS,
    LEAST_WAIT,
    LOST_PATHS,
    NEARLY_WORSE,
    has_flow,
    next_comparison,
)
from msbtm.storage.progress import CheckRecord


def compare(
    assembly: Assembly, record: CheckRecord, now: tuple[float, int, float], found: Any, may_yield: bool
) -> bool:
    """Add what `Program.compared` has `found` to the record. `now` has the time, the step and the share of noise.

    If the flow `may_yield` to the companion, returns whether it should.
    """
    (t, steps, share), (own, groups, lost, bias) = now, (np.asarray(part, float) for part in found)
    if record.lost_from is None and not lost < LOST_PATHS:
        record.lost_from = t
    record.next_step = next_comparison(steps)
    if not (np.isfinite(own).all() and np.isfinite(groups).all()):
        record.latest = dict.fromkeys(("check_gap", "check_ratio", "check_resolution"), np.nan)
        return False
    bias = bias + EDGE_BIAS * bool(assembly.traits.fading_edges) / assembly.paths**0.5
    apart = distance(own, groups, (assembly.options.particles, assembly.paths), float(bias), share >= 1)
    record.latest = {"check_gap": apart.gap, "check_ratio": apart.ratio, "check_resolution": apart.resolution}
    record.resolution, may_yield = apart.resolution, may_yield and bool(lost < LOST_PATHS)
    if may_yield and (apart.ratio > DOUBTFUL_RATIO or (apart.excess > 1 and record.was_worse)):
        return True
    record.was_worse = bool(may_yield and apart.excess > 1)
    if may_yield and apart.excess > NEARLY_WORSE:
        record.next_step = steps + LEAST_WAIT
    if (apart.ratio, apart.gap) > (record.ratio, record.gap):
        record.ratio, record.gap, record.time = apart.ratio, apart.gap, t
        record.observable = names_of(assembly.equation)[apart.worst]
    # Between two clouds of the SDE with like steps, the small groups are the likelier to err. The bars then widen.
    can_err = share < 1 or assembly.steps_coarsely
    if can_err and apart.ratio > DOUBTFUL_RATIO and record.doubt_from is None:
        record.doubt_from = t
    return False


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

"""The density at some points by backward paths, which are added until each point's error is small enough."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp

from msbtm.analysis.walking import Walk
from msbtm.estimation import policy
from msbtm.estimation.weights import LogMean, log_mean
from msbtm.runner.watchers import Watcher

_POINTS_AT_ONCE = 256  # Each keeps all its weights.
_BUDGETS_OVER_SPARE_PATHS = 4


@dataclass
class _Tally:
    """One point's paths."""

    position: np.ndarray
    has_exits: bool
    stages: int = 1  # They are resampled between one and the next.
    refinement: int = 0  # How often their time step has been halved
    spent: int = 0  # With those of longer steps, which no longer count
    wanted: int = 1  # Further groups
    log_weights: list[np.ndarray] = field(default_factory=list)
    plain: list[np.ndarray] | None = None  # The log-weights without resampling, while that is on trial
    has_tried: bool = False  # Resampling, which rare weights may call for only after many paths

    @property
    def estimate(self) -> LogMean:
        fine, coarse = np.concatenate(self.log_weights, axis=1)
        return log_mean(fine, coarse, self.has_exits)

    def plan(self, tolerance: float, budget: int) -> None:
        """Decide on more paths, or on new ones with half the time step."""
        if not (self.has_tried or self.refinement) and budget >= policy.FEWEST_GROUPS * policy.GROUP:
            self._try_resampling()
        groups, left = len(self.log_weights), (budget - self.spent) // policy.GROUP
        if groups < (fewest := 1 if self.stages == 1 else policy.FEWEST_GROUPS):
            self.wanted = min(fewest - groups, left)
            return
        found = self.estimate
        biased = abs(found.bias) - 2 * found.bias_noise > policy.MATERIAL_SHARE * tolerance
        if biased and self.refinement < policy.MOST_REFINEMENTS and left >= fewest:
            self.refinement, self.log_weights, self.wanted = self.refinement + 1, [], fewest
        elif found.is_skewed(tolerance):
            self.wanted = groups
        elif found.error <= tolerance or not np.isfinite(found.value) or (biased and found.noise < abs(found.bias) / 2):
            self.wanted = 0
        else:  # A first estimate of the variance is rough, so their number at most triples.
            self.wanted = int(np.ceil(groups * min((found.error / tolerance) ** 2 - 1, 2)))
        self.wanted = min(self.wanted, left)

    def _try_resampling(self) -> None:
        """Along one path the weights' variance grows exponentially, and with resampling only linearly.

        But resampling needs a rough density, which may be too rough. So each point tries both, and the paths of the
        loser are not counted.
        """
        plain = self.plain or self.log_weights
        variance = _variance(np.concatenate(plain, axis=1)[0], of_groups=False)
        if not self.plain:
            self.stages = _stages(variance)
            if self.stages > 1:
                self.plain, self.log_weights, self.spent = plain, [], 0
        elif len(self.log_weights) >= policy.FEWEST_GROUPS:
            if not _resampling_pays(variance, _variance(np.concatenate(self.log_weights, axis=1)[0], of_groups=True)):
                self.stages, self.log_weights, self.spent = 1, plain, len(plain) * policy.GROUP
            self.plain, self.has_tried = None, True


def by_paths(
    walk: Walk, x: np.ndarray, inside: np.ndarray, tolerance: float, budget: int, watcher: Watcher
) -> dict[str, np.ndarray]:
    """The variables of `msbtm.density`. `budget` is the most paths for one point. Only those `inside` get any."""
    rows = list[Any]()
    points = walk.assembly.equation.bounds.inside(x[inside].astype(walk.assembly.dtype))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        tallies = [_Tally(each, bool(walk.assembly.equation.exits)) for each in points[first : first + _POINTS_AT_ONCE]]
        while waiting := [tally for tally in tallies if tally.wanted]:
            done = first + len(tallies) - len(waiting)
            watcher.advanced(0, done, len(points), 0, f"{done:,} of {len(points):,} points")
            for tally in _send_a_batch(walk, waiting, budget):
                tally.plan(tolerance, budget)
        for tally in tallies:
            found = tally.estimate
            skewed = found.is_skewed(tolerance)
            reached, trusted = found.error <= tolerance and not skewed, np.isfinite(found.error) and not skewed
            rows.append((found.value, found.error, tally.spent, found.pareto_k, reached, trusted))
    beyond_bounds: dict[str, Any] = {"log_density": -np.inf, "standard_error": 0.0, "paths": 0, "pareto_k": np.nan}
    beyond_bounds |= {"converged": True, "trusted": True}
    variables = {name: np.full(len(x), value) for name, value in beyond_bounds.items()}
    for array, values in zip(variables.values(), zip(*rows, strict=True), strict=False):
        array[inside] = values
    return variables


def _send_a_batch(walk: Walk, waiting: list[_Tally], budget: int) -> list[_Tally]:
    """For the first points, which it returns.

    Any room that is left goes to them too, but takes only a part of their budget. Or a point that had a batch to
    itself would have no paths left for a shorter time step.
    """
    room, kind = walk.size // policy.GROUP, (waiting[0].refinement, waiting[0].stages)
    alike = [tally for tally in waiting if (tally.refinement, tally.stages) == kind]
    owners = [tally for tally in alike for _ in range(min(tally.wanted, room))][:room]
    served = list({id(tally): tally for tally in owners}.values())
    owners += (served * room)[: room - len(owners)]
    x = np.repeat([tally.position for tally in owners], policy.GROUP, axis=0)
    groups = np.split(walk.backwards(x, *kind), room, axis=1)
    for tally, log_weights in zip(owners, groups, strict=True):
        if tally.wanted > 0 or tally.spent + policy.GROUP <= budget // _BUDGETS_OVER_SPARE_PATHS:
            tally.log_weights.append(log_weights)
            tally.spent, tally.wanted = tally.spent + policy.GROUP, tally.wanted - 1
    return served


def _stages(variance: float) -> int:
    """For that variance of the plain log-weights. It is a power of two, so that many points can share a batch."""
    wanted = min(variance / policy.STAGE_VARIANCE, policy.MOST_STAGES)
    return 1 if wanted < 2 else 2 ** round(np.log2(wanted + 0.5))


def _resampling_pays(of_paths: float, of_groups: float) -> bool:
    """From the variances of the plain log-weights and of the resampled groups'."""
    return bool(policy.GROUP * np.expm1(of_groups) < np.expm1(of_paths))


def _variance(log_weights: np.ndarray, of_groups: bool) -> float:
    """That of the logarithm of lognormal weights which are as noisy, where lost paths count too.

    For single paths it comes from the weights' mean over their median, so that tiny weights do no harm.
    """
    if len(kept := log_weights[np.isfinite(log_weights)]) < 2:
        return np.inf
    spread = kept.var(ddof=1) if of_groups else 2 * (logsumexp(kept) - np.log(len(kept)) - np.median(kept))
    return float(spread + np.log(len(log_weights) / len(kept)))

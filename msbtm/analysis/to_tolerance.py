"""Find the density at some points by backward paths, which are added until each error is small or the budget is spent.

Each point's paths come in groups of `GROUP`. Groups of many points share a batch, which has one size.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp

from msbtm.analysis.walking import Walk
from msbtm.analysis.weights import (
    FEWEST_GROUPS,
    GROUP,
    MATERIAL_SHARE,
    MOST_REFINEMENTS,
    MOST_STAGES,
    STAGE_VARIANCE,
    LogMean,
    log_mean,
)
from msbtm.runner.watchers import Watcher

# A point's budget, unless the user gives `max_paths`. A long run's paths have many strides, so it gets fewer of them.
DEFAULT_PATHS, DEFAULT_STRIDES = 2**15, 2**22
_POINTS_AT_ONCE = 256  # Each keeps all its weights in memory.
_SPARE_SHARE = 1 / 4  # Paths that only fill up a batch may take this share of a point's budget.


@dataclass
class _Tally:
    """The paths that one point has had so far, and what it needs next."""

    position: np.ndarray
    has_exits: bool
    most_paths: int
    most_work: float
    stages: int = 1  # The paths are resampled between one stage and the next.
    refinement: int = 0  # How often the time step has been halved
    paths: int = 0  # Includes those with a longer time step, which were dropped, but not those that lost the trial
    work: int = 0  # The strides of all paths without exception, in units of one unrefined path
    wanted: int = 1  # How many more groups to send
    log_weights: list[np.ndarray] = field(default_factory=list)  # An array for each group
    plain: list[np.ndarray] | None = None  # The log-weights without resampling, while resampling is on trial
    has_tried: bool = False  # Whether that trial is over. Rare weights may call for it only after many paths.

    @property
    def estimate(self) -> LogMean:
        fine, coarse = np.concatenate(self.log_weights, axis=1)
        return log_mean(fine, coarse, self.has_exits)

    def groups_left(self, refinement: int, share: float = 1) -> int:
        """Count the further groups, of that refinement, that fit into a share of the budget."""
        paths = min(share * self.most_paths - self.paths, (share * self.most_work - self.work) / 2**refinement)
        return max(int(paths // GROUP), 0)

    def add(self, log_weights: np.ndarray) -> None:
        """Take in one group."""
        self.log_weights.append(log_weights)
        self.paths += GROUP
        self.work += GROUP << self.refinement
        self.wanted -= 1

    def plan(self, tolerance: float) -> None:
        """Decide whether to stop, to send more paths, or to begin again with half the time step."""
        if not (self.has_tried or self.refinement):
            self._try_resampling()
        groups, fewest = len(self.log_weights), 1 if self.stages == 1 else FEWEST_GROUPS
        if groups < fewest:  # The budget had room for these when the trial or the refinement began.
            self.wanted = fewest - groups
            return
        found = self.estimate
        biased = abs(found.bias) - 2 * found.bias_noise > MATERIAL_SHARE * tolerance
        if biased and self.refinement < MOST_REFINEMENTS and self.groups_left(self.refinement + 1) >= fewest:
            self.refinement, self.log_weights, self.wanted = self.refinement + 1, [], fewest
        elif found.is_skewed(tolerance):
            self.wanted = groups
        elif found.error <= tolerance or not np.isfinite(found.value) or (biased and found.noise < abs(found.bias) / 2):
            self.wanted = 0
        else:  # A first estimate of the variance is rough, so the number of groups at most triples.
            self.wanted = int(np.ceil(groups * min((found.error / tolerance) ** 2 - 1, 2)))
        self.wanted = min(self.wanted, self.groups_left(self.refinement))

    def _try_resampling(self) -> None:
        """Begin or judge a trial of resampling, if the weights vary enough to need it and the budget allows it.

        Without resampling the weights' variance grows exponentially along the paths, and with it only linearly. But
        resampling needs a rough density, which may be too rough. So a point tries both, and keeps the better paths.
        """
        plain = self.plain or self.log_weights
        variance = _variance(np.concatenate(plain, axis=1)[0], of_groups=False)
        if not self.plain:
            affordable = min(self.most_paths, self.most_work - self.work) >= FEWEST_GROUPS * GROUP
            if affordable and (stages := _stages(variance)) > 1:
                self.stages, self.plain, self.log_weights, self.paths = stages, plain, [], 0
        elif len(self.log_weights) >= FEWEST_GROUPS:
            if not _resampling_pays(variance, _variance(np.concatenate(self.log_weights, axis=1)[0], of_groups=True)):
                self.stages, self.log_weights, self.paths = 1, plain, len(plain) * GROUP
            self.plain, self.has_tried = None, True


def by_paths(
    walk: Walk, x: np.ndarray, inside: np.ndarray, tolerance: float, budget: int | None, watcher: Watcher
) -> dict[str, np.ndarray]:
    """Compute the variables of `msbtm.density` at the points `x`. Those that are not `inside` have no density.

    `budget` is the most paths for one point. With None, both `DEFAULT_PATHS` and `DEFAULT_STRIDES` limit it. A point
    always gets its first group, without which it would have no value.
    """
    limits = (budget, np.inf) if budget else (DEFAULT_PATHS, DEFAULT_STRIDES / max(walk.strides, 1))
    equation = walk.assembly.equation
    rows = list[Any]()
    points = equation.bounds.inside(x[inside].astype(walk.assembly.dtype))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        tallies = [_Tally(each, bool(equation.exits), *limits) for each in points[first : first + _POINTS_AT_ONCE]]
        while waiting := [tally for tally in tallies if tally.wanted]:
            done = first + len(tallies) - len(waiting)
            watcher.advanced(0, done, len(points), 0, f"{done:,} of {len(points):,} points")
            for tally in _send_a_batch(walk, waiting):
                tally.plan(tolerance)
        for tally in tallies:
            found = tally.estimate
            skewed = found.is_skewed(tolerance)
            reached, trusted = found.error <= tolerance and not skewed, np.isfinite(found.error) and not skewed
            rows.append((found.value, found.error, tally.paths, found.pareto_k, reached, trusted))
    beyond_bounds: dict[str, Any] = {"log_density": -np.inf, "standard_error": 0.0, "paths": 0, "pareto_k": np.nan}
    beyond_bounds |= {"converged": True, "trusted": True}
    variables = {name: np.full(len(x), value) for name, value in beyond_bounds.items()}
    for array, values in zip(variables.values(), zip(*rows, strict=True), strict=False):
        array[inside] = values
    return variables


def _send_a_batch(walk: Walk, waiting: list[_Tally]) -> list[_Tally]:
    """Send one batch of paths from the first waiting points that can share it, and return those points.

    Any room that is left goes to them too, but takes only a part of their budget. Otherwise a point that had a batch
    to itself would have nothing left for a shorter time step.
    """
    room, kind = walk.size // GROUP, (waiting[0].refinement, waiting[0].stages)
    alike = [tally for tally in waiting if (tally.refinement, tally.stages) == kind]
    owners = [tally for tally in alike for _ in range(min(tally.wanted, room))][:room]
    served = list({id(tally): tally for tally in owners}.values())
    owners += (served * room)[: room - len(owners)]
    x = np.repeat([tally.position for tally in owners], GROUP, axis=0)
    groups = np.split(walk.backwards(x, *kind), room, axis=1)
    for tally, log_weights in zip(owners, groups, strict=True):
        if tally.wanted > 0 or tally.groups_left(tally.refinement, _SPARE_SHARE):
            tally.add(log_weights)
    return served


def _stages(variance: float) -> int:
    """Choose the stages for that variance of the plain log-weights. A power of two lets many points share a batch."""
    wanted = min(variance / STAGE_VARIANCE, MOST_STAGES)
    return 1 if wanted < 2 else 2 ** round(np.log2(wanted + 0.5))


def _resampling_pays(of_paths: float, of_groups: float) -> bool:
    """Tell whether a resampled group is less noisy than as many plain paths, from their log-weights' variances."""
    return bool(GROUP * np.expm1(of_groups) < np.expm1(of_paths))


def _variance(log_weights: np.ndarray, of_groups: bool) -> float:
    """Estimate the variance of the log-weights as if the weights were lognormal. Lost paths add to it.

    For single paths it comes from the weights' mean over their median, so that tiny weights do no harm.
    """
    if len(kept := log_weights[np.isfinite(log_weights)]) < 2:
        return np.inf
    spread = kept.var(ddof=1) if of_groups else 2 * (logsumexp(kept) - np.log(len(kept)) - np.median(kept))
    return float(spread + np.log(len(log_weights) / len(kept)))

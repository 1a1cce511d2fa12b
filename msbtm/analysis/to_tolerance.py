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


@dataclass
class _Tally:
    """One point's paths."""

    position: np.ndarray
    refinement: int = 0  # How often their time step has been halved
    spent: int = 0  # With those of longer steps, which no longer count
    wanted: int = 1  # Further groups
    log_weights: list[np.ndarray] = field(default_factory=list)

    @property
    def estimate(self) -> LogMean:
        return log_mean(*np.concatenate(self.log_weights, axis=1))

    def plan(self, tolerance: float, budget: int, fewest: int) -> None:
        """Decide on more paths, or on new ones with half the time step."""
        found, groups, left = self.estimate, len(self.log_weights), (budget - self.spent) // policy.GROUP
        biased = abs(found.bias) - 2 * found.bias_noise > policy.MATERIAL_SHARE * tolerance
        if groups < fewest:
            self.wanted = fewest - groups
        elif biased and self.refinement < policy.MOST_REFINEMENTS and left >= fewest:
            self.refinement, self.log_weights, self.wanted = self.refinement + 1, [], fewest
        elif found.is_skewed(tolerance):
            self.wanted = groups
        elif found.error <= tolerance or not np.isfinite(found.value) or (biased and found.noise < abs(found.bias) / 2):
            self.wanted = 0
        else:  # A first estimate of the variance is rough, so their number at most triples.
            self.wanted = int(np.ceil(groups * min((found.error / tolerance) ** 2 - 1, 2)))
        self.wanted = min(self.wanted, left)


def by_paths(
    walk: Walk, x: np.ndarray, inside: np.ndarray, tolerance: float, budget: int, watcher: Watcher
) -> dict[str, np.ndarray]:
    """The variables of `msbtm.density`. `budget` is the most paths for one point. Only those `inside` get any."""
    rows, stages = list[Any](), 0
    points = walk.assembly.equation.bounds.inside(x[inside].astype(walk.assembly.dtype))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        tallies = list(map(_Tally, points[first : first + _POINTS_AT_ONCE]))
        stages = stages or _stages(walk, points, budget)
        while waiting := [tally for tally in tallies if tally.wanted]:
            done = first + len(tallies) - len(waiting)
            watcher.advanced(0, done, len(points), 0, f"{done:,} of {len(points):,} points")
            for tally in _send_a_batch(walk, waiting, stages, budget):
                tally.plan(tolerance, budget, 1 if stages == 1 else policy.FEWEST_GROUPS)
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


def _send_a_batch(walk: Walk, waiting: list[_Tally], stages: int, budget: int) -> list[_Tally]:
    """For the first points, which it returns. Any room that is left goes to them too, within their budget."""
    room, alike = walk.size // policy.GROUP, [tally for tally in waiting if tally.refinement == waiting[0].refinement]
    owners = [tally for tally in alike for _ in range(min(tally.wanted, room))][:room]
    served = list({id(tally): tally for tally in owners}.values())
    owners += (served * room)[: room - len(owners)]
    x = np.repeat([tally.position for tally in owners], policy.GROUP, axis=0)
    groups = np.split(walk.backwards(x, waiting[0].refinement, stages), room, axis=1)
    for tally, log_weights in zip(owners, groups, strict=True):
        if tally.spent + policy.GROUP <= budget:
            tally.log_weights.append(log_weights)
            tally.spent += policy.GROUP
    return served


def _stages(walk: Walk, points: np.ndarray, budget: int) -> int:
    """Along one path the weights' variance grows exponentially, and with resampling only linearly.

    But resampling needs a rough density, which may be too rough. So both are tried, on a few of the points.
    """
    few = points[np.linspace(0, len(points) - 1, 4).astype(int)]
    x = np.repeat(few, walk.size // len(few), axis=0)

    def variance(log_weights: np.ndarray) -> float:
        """From the weights' mean over their median, as if they were lognormal. Tiny weights then do no harm."""
        rows = log_weights[0].reshape(len(few), -1)
        gaps = logsumexp(rows, axis=1) - np.log(rows.shape[1]) - np.median(rows, axis=1)
        return float(2 * np.median(np.nan_to_num(gaps, posinf=policy.MOST_STAGES)))

    if (
        budget < policy.FEWEST_GROUPS * policy.GROUP
        or (plain := variance(walk.backwards(x, 0))) < 2 * policy.STAGE_VARIANCE
    ):
        return 1
    stages = min(int(np.ceil(plain / policy.STAGE_VARIANCE)), policy.MOST_STAGES)
    of_groups = np.median(walk.backwards(x, 0, stages)[0].reshape(len(few), -1).var(axis=1, ddof=1))
    return stages if policy.GROUP * np.expm1(of_groups) < np.expm1(plain) else 1

"""The log-density next to an edge where the diffusion vanishes, from the score.

There the flow squeezes the particles into a layer thinner than the network resolves. The equation would smooth that
layer at once, but the particles keep whatever ripples it had when they arrived, and so does their log-density. The
score has none. So it is integrated towards the edge from further in.
"""

from collections.abc import Callable

import numpy as np

from msbtm.estimation.audit import Sample
from msbtm.estimation.ridges import Chart, Ridges

# The log-density at points, and whether each is trusted
Estimate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_DEPTH = 0.6  # In standard deviations. The score alone counts in the outer third, and the particles in the inner one.
_SHARE_OF_REACH = 0.3  # Of D′t, the depth that the equation has had time to smooth
_TERMS, _ANCHORS = 4, 6
_PARTICLES_A_WEIGHT = 8


class NearEdge:
    """The score across the edge is regressed on a pole and a polynomial in the distance, which vary along the edge."""

    def __init__(
        self, inner: Estimate, sample: Sample, periods: np.ndarray, axis: int, score: int, end: float, reach: float
    ) -> None:
        """`score` is the axis's column among the scores, and `reach` is D′t for the diffusion's slope D′."""
        self._inner, self._axis, self._end, x = inner, axis, end, sample.position
        self._side = np.sign(x[0, axis] - end)
        gaps = self._side * (x[:, axis] - end)
        self._depth = min(_DEPTH * gaps.std(), float(np.median(gaps)), _SHARE_OF_REACH * reach)
        layer = (gaps < self._depth) & np.isfinite(sample.score[:, score])
        spare = int(layer.sum()) // (_PARTICLES_A_WEIGHT * _TERMS) - 1
        self._weights, self._ridges = None, None
        if (along := np.delete(x[layer], axis, 1)).size and spare >= 0:
            chart = Chart.of(along, np.delete(periods, axis))
            self._ridges = Ridges.through(chart, chart.standard(along), min(spare, 32), np.zeros((along.shape[1], 0)))
        if spare < (self._ridges.plain if self._ridges else 0):
            return  # Too few particles are there to have left a ripple.
        shares = gaps[layer] / self._depth
        design = (shares[:, None] ** np.arange(_TERMS))[:, :, None] * self._along(x[layer])[:, None]
        target = self._side * sample.score[layer, score] * gaps[layer]
        self._weights = np.linalg.lstsq(design.reshape(len(shares), -1), target, rcond=1e-5)[0].reshape(_TERMS, -1)
        self._least = shares.min()

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, trusted = self._inner(points)
        shares = self._side * (points[:, self._axis] - self._end) / self._depth
        if self._weights is None or not (near := trusted & np.isfinite(values) & (shares < 2 / 3)).any():
            return values, trusted
        x, shares = points[near], shares[near]
        weights, offsets = self._along(x) @ self._weights.T, []
        for share in np.linspace(1 / 3, 1, _ANCHORS):
            x[:, self._axis] = self._end + self._side * share * self._depth
            there, known = self._inner(x)
            offsets.append(np.where(known, there - _integral(weights, np.full(len(x), share)), np.nan))
        smooth = np.mean(offsets, axis=0) + _integral(weights, np.maximum(shares, self._least / 10))
        values[near] += np.clip(2 - 3 * shares, 0, 1) * np.nan_to_num(smooth - values[near])
        return values, trusted

    def _along(self, x: np.ndarray) -> np.ndarray:
        if self._ridges is None:
            return np.ones((len(x), 1))
        u = self._ridges.chart.standard(np.delete(x, self._axis, 1))
        return np.column_stack([np.ones(len(x)), self._ridges.values(u)])


def _integral(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    powers = np.arange(1, _TERMS)
    return weights[:, 0] * np.log(shares) + np.sum(weights[:, 1:] * shares[:, None] ** powers / powers, axis=1)

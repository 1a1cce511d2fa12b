"""The log-density next to an edge where the diffusion vanishes, from the score.

There the flow squeezes the particles into a layer thinner than the network resolves. The equation would smooth that
layer at once, but the particles keep whatever ripples it had when they arrived, and so does their log-density. The
score has none. So it is integrated towards the edge from further in.
"""

from collections.abc import Callable

import numpy as np

from msbtm.estimation import policy
from msbtm.estimation.audit import Sample
from msbtm.estimation.basis import Basis, Chart

# From points (n, d) to the log-density at each, and whether it is trusted
Estimate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class NearEdge:
    """An `Estimate` that corrects another in the layer next to one edge.

    With h the distance from the edge over the layer's depth, h ∂log ρ/∂h is regressed on a polynomial in h, whose
    coefficients vary along the edge. Its constant term is a power law of the density.

    Args:
        inner: the estimate to correct.
        sample: the particles.
        periods: each coordinate's period, or 0 if it is open.
        axis: the coordinate that ends at the edge.
        score: that coordinate's column in the sample's scores.
        end: its value on the edge.
        reach: D′t, for the diffusion's slope D′ on the edge. The equation has had time to smooth about this far.
    """

    def __init__(
        self, inner: Estimate, sample: Sample, periods: np.ndarray, axis: int, score: int, end: float, reach: float
    ) -> None:
        side, gaps = np.sign(sample.position[0, axis] - end), np.abs(sample.position[:, axis] - end)
        depth = policy.layer_depth(gaps, reach)
        self._inner, self._axis, self._end, self._signed_depth = inner, axis, end, side * depth
        self._coefficients: np.ndarray | None = None
        layer = (gaps < depth) & np.isfinite(sample.score[:, score])
        # The features, besides a constant, that the layer has particles for. With too few there is no ripple either.
        if (affordable := int(layer.sum()) // (policy.PARTICLES_A_WEIGHT * policy.EDGE_TERMS) - 1) < 0:
            return
        along = np.delete(sample.position[layer], axis, 1)
        chart, units = Chart.of(along, np.delete(periods, axis)), min(affordable, policy.EDGE_UNITS) * bool(along.size)
        self._basis = Basis.random(chart, chart.standard(along), units, hints=np.empty(0))
        if affordable < self._basis.first_unit:
            return
        h, features = gaps[layer] / depth, self._features(sample.position[layer])
        design = np.hstack([h[:, None] ** power * features for power in range(policy.EDGE_TERMS)])
        target = side * sample.score[layer, score] * gaps[layer]
        self._coefficients = np.linalg.lstsq(design, target, policy.EDGE_RCOND)[0].reshape(policy.EDGE_TERMS, -1)
        self._least = h.min() / policy.POLE_RANGE

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density at `points`, (n, d), and whether it is trusted."""
        values, trusted = self._inner(points)
        h = (points[:, self._axis] - self._end) / self._signed_depth
        if self._coefficients is None or not (near := trusted & np.isfinite(values) & (h < policy.BLEND_END)).any():
            return values, trusted
        x, h = points[near], h[near]
        # The constant of integration makes it agree with the inner estimate further in, on average.
        coefficients, constants = self._features(x) @ self._coefficients.T, []
        for anchor in np.linspace(policy.SCORE_ONLY, 1, policy.ANCHORS):
            x[:, self._axis] = self._end + anchor * self._signed_depth
            there, known = self._inner(x)
            constants.append(np.where(known, there - _integral(coefficients, np.full(len(x), anchor)), np.nan))
        smooth = np.mean(constants, axis=0) + _integral(coefficients, np.maximum(h, self._least))
        blend = np.interp(h, [policy.SCORE_ONLY, policy.BLEND_END], [1, 0])
        values[near] += blend * np.nan_to_num(smooth - values[near])
        return values, trusted

    def _features(self, x: np.ndarray) -> np.ndarray:
        """A constant, and the basis in the coordinates along the edge, of which there are none on a line."""
        u = self._basis.chart.standard(np.delete(x, self._axis, 1))
        return np.column_stack([np.ones(len(x)), self._basis.values(u)])


def _integral(coefficients: np.ndarray, h: np.ndarray) -> np.ndarray:
    """∫ Σₖ cₖ hᵏ dh/h, with a row of coefficients for each h."""
    powers = np.arange(1, policy.EDGE_TERMS)
    return coefficients[:, 0] * np.log(h) + np.sum(coefficients[:, 1:] * h[:, None] ** powers / powers, axis=1)

"""Take the ripples out of the log-density that particles carry.

The flow stirs the carried errors into streaks finer than the network, which the equation would diffuse away and the
flow cannot. The score has none. So each particle takes a mean of the log-density at points around it, each brought
back to the particle by the integral of the score.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import KDTree

from msbtm.estimation import policy
from msbtm.estimation.audit import Sample
from msbtm.estimation.basis import Basis, Chart, in_blocks, regressed
from msbtm.model.bounds import Bounds


def smoothed(
    sample: Sample, periods: np.ndarray, diffusing: np.ndarray, bounds: Bounds, error: float
) -> tuple[Sample, float]:
    """The sample with a smoother log-density, and what is left of that one's mean `error`."""
    x, chart = sample.position, Chart.of(sample.position, periods)
    u, fitted = chart.standard(x), slice(policy.REGRESSED_POINTS)
    basis = Basis.random(chart, u, policy.regression_units(x.shape[1], len(x)), np.empty(0))
    features, tree = in_blocks(basis.values, u), KDTree(chart.inputs(u))
    rungs = np.linspace(-policy.SMOOTHING_REACH, policy.SMOOTHING_REACH, policy.SMOOTHING_RUNGS)
    widths = policy.smoothing_width(error) / np.sqrt(np.mean(sample.score**2, axis=0) + x[:, diffusing].var(0) ** -1)

    known = np.column_stack([sample.log_density, sample.score])
    weights = regressed(features[fitted], known[fitted], policy.REGRESSION_RIDGE)[0]
    residuals = known - features @ weights

    def along(number: int, centres: np.ndarray) -> np.ndarray:
        offsets = widths[number] * rungs[:, None, None] * np.eye(x.shape[1])[diffusing[number]]
        u = chart.standard((centres + offsets).reshape(-1, x.shape[1]))
        gaps, nearest = (part.reshape(len(rungs), -1) for part in tree.query(chart.inputs(u)))
        found = (basis.values(u) @ weights).reshape(*nearest.shape, -1) + residuals[nearest]
        rise = cumulative_trapezoid(found[..., 1 + number], widths[number] * rungs, axis=0, initial=0)
        rise -= rise[len(rungs) // 2]
        # Points count for less where the particles are sparse. Towards a bound the reach shrinks.
        shares = (
            np.exp(-(rungs[:, None] ** 2) / 2) / (1 + (gaps * len(x) ** (1 / x.shape[1]) / policy.SPARSE_GAP) ** 2) ** 2
        )
        shares *= bounds.contains(centres + 2 * offsets) & bounds.contains(centres - 2 * offsets)
        return np.sum(shares * (found[..., 0] - rise), axis=0) / shares.sum(axis=0)

    smooth = in_blocks(lambda block: np.mean([along(number, block) for number in range(len(widths))], 0), x)
    removed = np.abs(smooth - sample.log_density).mean()
    left = np.sqrt(max(error**2 - removed**2, (policy.LEAST_LEFT * error) ** 2))
    return sample._replace(log_density=smooth), float(left)

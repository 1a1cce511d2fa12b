"""How far the particles' distribution functions lie from the companion's, beside the scatter among its groups.

Squared differences are weighed by 1/p(1 − p), as in Anderson and Darling's test, so that a small mass far out counts.
Their sum is taken to follow Fisher's distribution, with the degrees of freedom of Satterthwaite's approximation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from msbtm.estimation import policy
from msbtm.solver.policy import LEVELS

_SPACING = LEVELS[1] - LEVELS[0]


class Distance(NamedTuple):
    """Lengths are in standard deviations of the quantity."""

    excess: float  # Above 1, the particles' error over all quantities is clearly larger than the companion's.
    worst: int  # The quantity that the next two are of
    gap: float  # The Wasserstein-1 distance
    ratio: float  # The particles' error over that of as many exact samples, or 0 if chance could explain it
    resolution: float  # The least shift of the first quantity that chance could not explain


def distance(own: np.ndarray, groups: np.ndarray, sizes: tuple[int, int], bias: float, sampled: bool) -> Distance:
    """`own` has the shape (quantity, level), and `groups` an axis more. `sizes` are those of the two clouds.

    `bias` is that of the companion's steps. If the particles are `sampled`, they scatter as the groups do.
    """
    (particles, paths), count = sizes, len(groups)
    shares = groups.mean(axis=0)
    weights = (shares * (1 - shares) + count / paths) ** -0.5
    # The outer products of these add up to the covariance of the companion's mean.
    scatter = (groups - shares) * weights / np.sqrt(count * (count - 1))
    by_a_shift = np.sum((np.gradient(shares, _SPACING, axis=1) * weights) ** 2, axis=1)
    squares, by_bias = np.sum(((own - shares) * weights) ** 2, axis=1), bias**2 * by_a_shift
    of_companion = np.sum(scatter**2, axis=(0, 2)) + by_bias

    # Were the particles no worse than the companion would make them, their error would add this much to its own.
    even = (1 + max(paths / particles, 1)) * of_companion.sum()
    freedom = _freedom(scatter.reshape(count, -1))
    excess = squares.sum() / (even * fdtri(freedom, (count - 1) * freedom, 1 - policy.FALSE_SWITCHES) + 1e-30)

    low, high = (extreme(shares[:, :, None], shares[:, None]) for extreme in (np.minimum, np.maximum))
    exact = low * (1 - high) * weights[:, :, None] * weights[:, None] / particles
    measured = np.einsum("gqi,gqj->qij", scatter, scatter) * (1 + sampled * paths / particles)
    chance = _chance(exact, measured, count) + by_bias
    of_samples = np.trace(exact, axis1=1, axis2=2) + 1 / particles**2
    ratios = np.sqrt(np.maximum(squares - of_companion, 0) / of_samples) * (squares > chance + of_samples)
    gaps = np.abs(own - shares).sum(axis=1) * _SPACING
    worst = int(np.argmax(ratios if ratios.any() else gaps))
    resolution = np.sqrt(chance[0] / (by_a_shift[0] + 1e-30))
    return Distance(float(excess), worst, float(gaps[worst]), float(ratios[worst]), float(resolution))


def _freedom(scatter: np.ndarray) -> float:
    """(tr Σ)² / tr Σ² for the rows' covariance Σ. Few rows overstate the divisor, as Bai and Saranadasa correct."""
    products, rank = scatter @ scatter.T, len(scatter) - 1
    trace = np.trace(products)
    square = rank**2 / ((rank - 1) * (rank + 2)) * (np.sum(products**2) - trace**2 / rank)
    return float(np.clip(trace**2 / max(square, 1e-300), 1, scatter.shape[1]))


def _chance(exact: np.ndarray, measured: np.ndarray, count: int) -> np.ndarray:
    """The largest sum of squares that noise with the sum of these covariances gives. Only the second is uncertain."""
    total = exact + measured
    trace, uncertain = (np.trace(each, axis1=1, axis2=2) + 1e-100 for each in (total, measured))
    freedom = np.maximum(trace**2 / (np.sum(total**2, axis=(1, 2)) + 1e-200), 1)
    known = np.minimum((count - 1) * freedom * (trace / uncertain) ** 2, 1e6)
    return trace * fdtri(freedom, known, 1 - policy.FALSE_ALARMS)

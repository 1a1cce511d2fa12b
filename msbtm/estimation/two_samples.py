"""How far apart two samples of one observable are, beyond what sampling noise explains.

Plain distances are mostly the noise of the longest waves, where a flow errs least. So the difference of the two
histograms is split into octaves of cosine waves, and only those that a χ² test tells from noise are kept. SciPy's
tests and distances for two samples make no such split. The histogram has no room for a small mass far out, such as one
that has crossed a barrier, so the tails are also compared point by point.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.special import chdtri, ndtri

from msbtm.estimation import policy


class Distance(NamedTuple):
    """Wasserstein-1 distances, in standard deviations of the observable."""

    gap: float  # Between the samples as they are
    certain: float  # The part of that which is not sampling noise
    sampling: float  # The mean error of one exact, independent sample, times the root of its size


def least_shift(sizes: tuple[float, float]) -> float:
    """The smallest shift, in standard deviations, that stands out of the noise of two samples of these `sizes`."""
    return float(-ndtri(policy.FALSE_ALARMS / 2) * np.sqrt(1 / sizes[0] + 1 / sizes[1]))


def distances(ours: np.ndarray, theirs: np.ndarray, copies: float = 1) -> list[Distance]:
    """The distance in each observable between the samples `ours` and `theirs`, each (observables, points).

    So many `copies` of a point count for one that is independent.
    """
    dither = np.random.default_rng(0).random(ours.shape[1] + theirs.shape[1], np.float32)
    return [_distance(one, other, dither, copies) for one, other in zip(ours, theirs, strict=True)]


def _distance(ours: np.ndarray, theirs: np.ndarray, dither: np.ndarray, copies: float) -> Distance:
    both = np.nan_to_num(np.concatenate([ours, theirs]), copy=False, posinf=0, neginf=0)
    both += policy.tie_width(both) * dither  # Ties, and values that differ by rounding alone, go in random order.
    ours, theirs = np.sort(both[: len(ours)]), np.sort(both[len(ours) :])
    tail = 0.5 ** np.arange(int(np.log2(len(both) / policy.BINS**2)), 0, -1) / policy.BINS  # Down to as many points
    levels = np.concatenate([tail, np.arange(1, policy.BINS) / policy.BINS, 1 - tail[::-1]])
    edges, bulk = np.sort(both)[(levels * len(both)).astype(int)], slice(len(tail), len(levels) - len(tail))
    differences = np.searchsorted(ours, edges) / len(ours) - np.searchsorted(theirs, edges) / len(theirs)
    # The standard deviation is taken from the quantiles, as if they were a Gaussian's, so that tails do not decide it.
    edges = edges.astype(float) / (edges[bulk].std(dtype=float) / ndtri(levels[bulk]).std() + 1e-300)
    deviations, sizes = np.sqrt(levels * (1 - levels)), (len(ours) / copies, len(theirs) / copies)

    def over(part: slice, certain: np.ndarray) -> Distance:
        rows = np.abs([differences[part], certain, (2 / np.pi) ** 0.5 * deviations[part]])
        return Distance(*(rows @ np.gradient(edges[part])).tolist())

    by_waves = over(bulk, _certain_waves(differences[bulk], sizes))
    by_points = over(slice(None), differences * (np.abs(differences) > least_shift(sizes) * deviations))
    return max(by_waves, by_points, key=lambda found: found.certain / (found.sampling + 1e-300))


def _certain_waves(cdf_difference: np.ndarray, sizes: tuple[float, float]) -> np.ndarray:
    """The part of a difference of two cumulatives, at the bins' edges, that lies in octaves which are not noise."""
    waves = dct(np.diff(cdf_difference, prepend=0, append=0), norm="ortho")
    variance, kept = (1 / sizes[0] + 1 / sizes[1]) / policy.BINS, np.zeros(policy.BINS)
    for count in 2 ** np.arange(int(np.log2(policy.BINS))):
        octave = slice(count, 2 * count)
        if (chi_square := np.sum(waves[octave] ** 2) / variance) > chdtri(count, policy.FALSE_ALARMS):
            kept[octave] = waves[octave] * (1 - count / chi_square)  # Less the noise's expected share
    return np.cumsum(idct(kept, norm="ortho"))[:-1]

"""How far apart two samples of one observable are, beyond what sampling noise explains.

Plain distances are mostly the noise of the longest waves, where a flow errs least. So the difference of the two
histograms is split into octaves of cosine waves, and only those that a χ² test tells from noise are kept. SciPy's
tests and distances for two samples make no such split.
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


def least_shift(sizes: tuple[int, int]) -> float:
    """The smallest shift, in standard deviations, that stands out of the noise of two samples of these `sizes`."""
    return float(-ndtri(policy.FALSE_ALARMS / 2) * np.sqrt(1 / sizes[0] + 1 / sizes[1]))


def distances(ours: np.ndarray, theirs: np.ndarray) -> list[Distance]:
    """The distance in each observable between the samples `ours` and `theirs`, each (observables, points)."""
    dither = np.random.default_rng(0).random(ours.shape[1] + theirs.shape[1], np.float32)
    return [_distance(one, other, dither) for one, other in zip(ours, theirs, strict=True)]


def _distance(ours: np.ndarray, theirs: np.ndarray, dither: np.ndarray) -> Distance:
    both = np.nan_to_num(np.concatenate([ours, theirs]), copy=False, posinf=0, neginf=0)
    both += policy.tie_width(both) * dither  # Ties, and values that differ by rounding alone, go in random order.
    ours, theirs = np.sort(both[: len(ours)]), np.sort(both[len(ours) :])
    levels = np.arange(1, policy.BINS) / policy.BINS
    edges = np.sort(both)[(levels * len(both)).astype(int)]
    cdf_difference = np.searchsorted(ours, edges) / len(ours) - np.searchsorted(theirs, edges) / len(theirs)
    waves = dct(np.diff(cdf_difference, prepend=0, append=0), norm="ortho")
    variance, kept = (1 / len(ours) + 1 / len(theirs)) / policy.BINS, np.zeros(policy.BINS)
    for count in 2 ** np.arange(int(np.log2(policy.BINS))):
        octave = slice(count, 2 * count)
        if (chi_square := np.sum(waves[octave] ** 2) / variance) > chdtri(count, policy.FALSE_ALARMS):
            kept[octave] = waves[octave] * (1 - count / chi_square)  # Less the noise's expected share
    # The standard deviation is taken from the quantiles, as if they were a Gaussian's, so that tails do not decide it.
    widths = np.gradient(edges.astype(float)) / (edges.std(dtype=float) / ndtri(levels).std() + 1e-300)
    return Distance(
        float(np.abs(cdf_difference) @ widths),
        float(np.abs(np.cumsum(idct(kept, norm="ortho"))[:-1]) @ widths),
        float(np.sqrt(2 / np.pi * levels * (1 - levels)) @ widths),
    )

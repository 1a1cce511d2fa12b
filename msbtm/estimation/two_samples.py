"""How far apart two samples of one observable are, beyond what chance explains.

Plain distances are mostly the noise of the longest waves, where a flow errs least. So the difference of the two
histograms is split into bands of waves, and only the bands that stand out of their noise are kept.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.special import chdtri, ndtri

_BINS = 32
_BANDS = [slice(first, 2 * first) for first in (1, 2, 4, 8, 16)]
# For each band, observable and frame. A run makes thousands of these tests.
_FALSE_ALARMS = 1e-7


class Distance(NamedTuple):
    """Wasserstein-1 distances, in standard deviations of the observable."""

    gap: float  # Between the samples as they are
    certain: float  # The part of that which is not chance
    sampling: float  # The mean error of one exact, independent sample, to be divided by the root of its size


def least_shift(sizes: tuple[int, int]) -> float:
    """The smallest shift that stands out of the noise, in standard deviations."""
    return float(-ndtri(_FALSE_ALARMS / 2) * np.sqrt(1 / sizes[0] + 1 / sizes[1]))


def distances(ours: np.ndarray, theirs: np.ndarray) -> list[Distance]:
    """Each has a row for each observable."""
    dither = np.random.default_rng(0).random(ours.shape[1] + theirs.shape[1], np.float32)
    return [_distance(one, other, dither) for one, other in zip(ours, theirs, strict=True)]


def _distance(ours: np.ndarray, theirs: np.ndarray, dither: np.ndarray) -> Distance:
    both = np.nan_to_num(np.concatenate([ours, theirs]), copy=False, posinf=0, neginf=0)
    # Ties, and values that differ by rounding alone, are put in random order.
    typical = float(np.abs(both[:: len(both) // 256 + 1]).mean())
    both += (2e-4 * typical + 1e-30) * dither
    ours, theirs = np.sort(both[: len(ours)]), np.sort(both[len(ours) :])
    edges = np.sort(both)[np.arange(1, _BINS) * len(both) // _BINS]
    below = np.searchsorted(ours, edges) / len(ours) - np.searchsorted(theirs, edges) / len(theirs)
    waves = dct(np.diff(below, prepend=0, append=0), norm="ortho")
    variance, kept = (1 / len(ours) + 1 / len(theirs)) / _BINS, np.zeros(_BINS)
    for band in _BANDS:
        count, power = band.stop - band.start, np.sum(waves[band] ** 2) / variance
        if power > chdtri(count, _FALSE_ALARMS):
            kept[band] = waves[band] * (1 - count / power)
    levels = np.arange(1, _BINS) / _BINS
    widths = np.gradient(edges.astype(float))
    widths /= np.sqrt(np.mean((edges - edges.mean(dtype=float)) ** 2)) / ndtri(levels).std() + 1e-300
    return Distance(
        float(np.abs(below) @ widths),
        float(np.abs(np.cumsum(idct(kept, norm="ortho"))[:-1]) @ widths),
        float(np.sqrt(2 / np.pi * levels * (1 - levels)) @ widths),
    )

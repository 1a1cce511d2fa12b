"""What a fit compares: the means of some features, over the data and over the model.

Weighted by the model's covariance, their differences give the likelihood equations with the Fisher score projected on
the features. For the counts of exit times in bins those are the likelihood equations themselves. Poor features cost
variance, which the standard errors report, and no bias.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msbtm.storage.frames import Frame

_ROWS_A_FEATURE, _MOST_FEATURES = 20, 160  # Each mean must be near normal, and their covariance known.
_STEPS_AN_AXIS, _MOST_BINS = 10, 24  # More add little information on a smooth density.
_BLOCK = 2**16


class Moments(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


class Snapshot:
    """Independent points of the density at one time, in some of its coordinates."""

    def __init__(self, t: float, x: np.ndarray, axes: list[int], names: Sequence[str], periods: np.ndarray) -> None:
        self.times, self.x, self.axes, self.names, self.count = [t], x, axes, names, len(x)
        self._periods, random = periods, np.random.default_rng(0)
        inputs = self._inputs(x[:_BLOCK])
        self._centre, self._spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-300
        z, dim = (inputs - self._centre) / self._spread, inputs.shape[1]
        room = max(min(len(x) // _ROWS_A_FEATURE, _MOST_FEATURES) - dim, dim)
        self._pairs = np.triu_indices(dim) if dim * (dim + 1) <= room else np.diag_indices(dim)
        # Smooth steps at quantiles: along each axis, and as many again along oblique lines.
        room, oblique = room - len(self._pairs[0]), random.normal(size=(dim, dim * (dim > 1)))
        lines = np.hstack([np.eye(dim), oblique])[:, : max(room // 3, dim)]
        lines, steps = lines / (z @ lines).std(axis=0), min(room // lines.shape[1], _STEPS_AN_AXIS)
        self._kernel = np.tile(lines, steps) * max(steps / 3, 1)
        self._bias = -np.quantile(z @ lines, (np.arange(steps) + 0.5) / max(steps, 1), axis=0).ravel() * max(
            steps / 3, 1
        )
        self.data = self._moments(x)

    def model(self, frames: Mapping[float, Frame]) -> Moments:
        return self._moments(frames[self.times[0]].particles["position"][:, self.axes].astype(float))

    def _inputs(self, x: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * x[:, self._periods > 0] / self._periods[self._periods > 0]
        return np.hstack([x[:, self._periods == 0], np.sin(angles), np.cos(angles)])

    def _moments(self, x: np.ndarray) -> Moments:
        sums: Any = 0
        for block in np.array_split(x, len(x) // _BLOCK + 1):
            z = (self._inputs(block) - self._centre) / self._spread
            # Beyond the data's bulk the polynomials level off, so that no heavy tail decides a mean.
            soft = 4 * np.asinh(z / 4)
            parts = soft, soft[:, self._pairs[0]] * soft[:, self._pairs[1]], np.tanh(z @ self._kernel + self._bias)
            features = np.column_stack([np.ones(len(z)), *parts])
            sums = sums + features.T @ features / len(x)
        return Moments(sums[0, 1:], sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]))


class ExitTimes:
    """Independent trials, each followed until it left. The last bin holds the slowest, whatever their exit."""

    def __init__(self, by_exit: list[np.ndarray], names: Sequence[str], start: float) -> None:
        self.by_exit, self.names, self.start, every = by_exit, names, start, np.concatenate(by_exit)
        self.count, bins = len(every), int(np.clip(len(every) // (2 * _ROWS_A_FEATURE), 3, _MOST_BINS))
        # The bins are narrower at both ends, where the quickest and the slowest trials say most.
        levels = (1 - np.cos(np.pi * (np.arange(bins) + 1.5) / (bins + 2))) / 2
        # An edge lies between two recorded times, which may be rounded.
        values = np.unique(every)
        above = np.clip(np.searchsorted(values, np.quantile(every, levels)), 1, max(len(values) - 1, 1))
        self.times = np.unique((values[above - 1] + values[above % len(values)]) / 2).tolist()
        self.data = self._moments(
            np.column_stack([np.searchsorted(np.sort(own), self.times) for own in by_exit]) / self.count
        )

    def model(self, frames: Mapping[float, Frame]) -> Moments:
        return self._moments(np.stack([frames[t].values["exited"] for t in self.times]))

    def _moments(self, exited: np.ndarray) -> Moments:
        shares = np.diff(exited, axis=0, prepend=0).ravel()
        # A bin that is all but empty in the model must not decide the fit.
        return Moments(shares, np.diag(np.maximum(shares, 1 / self.count)) - np.outer(shares, shares))


Observation = Snapshot | ExitTimes

"""Compare a model with exit times. χ² is the deviance of counts in bins, so its minimum maximises their likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import kl_div

from msbtm.fitting.features import ROWS_A_FEATURE, TAIL_LENGTHS, Prediction, Rows
from msbtm.runner.batches import Run

UNDECIDED = -1  # Stands in place of an exit's number, for a trial that was stopped before it left

_MOST_BINS = 24  # More bins add little information about a smooth density.
_EARLY_BINS = 4  # These split the first bin, each a quarter of the next, to show how much too quick a guess is.
_ADDED_COUNT = 0.01  # Is added to every bin, so that one which the model leaves empty cannot decide the fit
_TELLING_COUNT = 0.2  # A bin that holds less, in model and data together, adds no degree of freedom.


class ExitTimes:
    """Independent trials, binned by time. Of those that reach a bin, some leave in it by each exit, and the rest stay.

    The features are the shares that have left by the end of each bin, which lead the search from afar, and then the
    signed roots of the deviance of each count. A trial that is undecided at its time hands its weight on to those that
    last longer, as in the estimator of Aalen and Johansen. So giving up on a trial must not depend on its course.
    """

    def __init__(self, rows: Rows, names: Sequence[str], start: float) -> None:
        self.rows, self.names, self.start, self.count = rows, names, start, len(rows.values)
        times, exits = rows.values.T
        decided, self._outliers = exits != UNDECIDED, (0.0, 1.0)
        bins = int(np.clip(decided.sum() // ROWS_A_FEATURE, 3, _MOST_BINS))
        # The bins are narrower at both ends, where the quickest and the slowest trials say most.
        levels = (1 - np.cos(np.pi * (np.arange(bins) + 1.5) / (bins + 2))) / 2
        # An edge lies between two recorded times, which may be rounded.
        values = np.unique(times)
        quantiles = np.quantile(times[decided], levels) if decided.any() else np.zeros(0)
        above = np.clip(np.searchsorted(values, quantiles), 1, max(len(values) - 1, 1))
        edges = np.append((values[above - 1] + values[above % len(values)]) / 2, times[~decided].max(initial=start))
        edges = np.unique(edges[edges > start])
        self.times = np.append(start + (edges[0] - start) / 4 ** np.arange(_EARLY_BINS, 0, -1), edges).tolist()
        onset = np.linspace(start, np.quantile(times, 0.1), 33)[1:]
        self.fine_times = np.unique(np.concatenate([onset, self.even_times[1:], values[-5:]])).tolist()
        self.trial_weights = _inverse_chances_of_being_followed(times, decided)

        def sums(weights: np.ndarray) -> np.ndarray:
            return np.bincount(np.searchsorted(self.times, times), weights, len(self.times) + 1)[:-1]

        shares = np.column_stack([sums(self.trial_weights * (exits == at)) for at in range(len(names))]) / self.count
        outcomes = np.column_stack([shares, 1 - shares.sum(axis=1).cumsum()]).clip(0)
        # A bin's counts are of the trials that are still followed there, so they are divided by those trials' weight.
        stands_for = np.maximum.accumulate((sums(self.trial_weights * decided) / sums(decided).clip(1)).clip(1))
        self._counts, exited = self.count * outcomes / stands_for[:, None], shares.cumsum(axis=0).ravel()
        self.data = np.append(exited, 0 * outcomes)
        # The coarse χ² is Cramér's distance between the distributions of the logarithm of the time.
        widths = np.gradient(np.log(np.array(self.times) - start))
        coarse = 2 * np.sqrt(self.count * widths / widths[_EARLY_BINS:].sum()).repeat(len(names))
        self.coarse_weights = coarse[:, None] * np.eye(len(exited), len(self.data))

    @property
    def even_times(self) -> np.ndarray:
        """Evenly spaced times up to the last trial, which are the edges of the figure's bins."""
        return np.linspace(self.start, self.rows.values[:, 0].max(), 26)

    def allow_outliers(self, share: float, longest: float) -> None:
        """Take that share of the trials to be uniform over the exits, and over the times up to the longest."""
        self._outliers = share, longest - self.start

    def seen_in(self, run: Run, times: Any = None) -> np.ndarray:
        """Read from a run the share that has left by each exit. There is a row for each time, or each bin's end."""
        times, (share, span) = np.array(self.times if times is None else times), self._outliers
        own = np.array([run.masses[t][:-1] for t in times])
        return (1 - share) * own + share * (times[:, None] - self.start) / span / len(self.names)

    def model(self, exited: np.ndarray) -> Prediction:
        """Turn what `seen_in` gave into the model's features, and the counts that it expects in the bins."""
        # Where the model has no mass left, its rounding must not set the outcomes' odds.
        outcomes = np.column_stack([np.diff(exited, axis=0, prepend=0), 1 - exited.sum(axis=1)]).clip(0) + 1e-6
        expected = outcomes * (self._counts.sum(axis=1) / outcomes.sum(axis=1))[:, None]
        deviances = 2 * kl_div(self._counts + _ADDED_COUNT, expected + _ADDED_COUNT)
        return Prediction(np.append(exited, np.sign(expected - self._counts) * np.sqrt(deviances.clip(0))), expected)

    def weights(self, expected: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the matrix that picks the deviances out of the features, and their degrees of freedom."""
        telling = np.sum(expected + self._counts > _TELLING_COUNT, axis=1)
        return np.eye(len(self.data))[-expected.size :], int(np.sum((telling - 1).clip(0)))

    def impossible(self, run: Run) -> np.ndarray:
        """Mark the trials that end long before the model's first particles leave, or long after its mass has gone."""
        (times, exits), grid = self.rows.values.T, np.append(self.start, self.fine_times)
        remaining = np.array([run.masses[t][-1] for t in grid])
        too_slow = remaining[np.searchsorted(grid, times, "right") - 1] * self.count < np.exp(-TAIL_LENGTHS)
        # No run resolves the earliest tail, so it is judged by how quickly the first exits become ten times as many.
        gone = (1 - remaining) * run.assembly.options.particles
        ages = grid - self.start
        first, later = ages[gone < 2].max(initial=0), ages[1:][gone[1:] > 20].min(initial=np.inf)
        return too_slow | ((exits != UNDECIDED) & (times - self.start < first * (first / later) ** 2))


def _inverse_chances_of_being_followed(times: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """Weigh each trial by one over the chance that a trial is still followed at its time.

    That chance is the Kaplan-Meier estimate. Among trials with the same time, the undecided ones count as the later.
    """
    order = np.lexsort((~decided, times))
    chances = np.cumprod(np.append(1, 1 - ~decided[order] / np.arange(len(times), 0, -1)))[:-1]
    return 1 / chances[np.argsort(order)]

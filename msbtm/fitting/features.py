"""What a fit compares: some features of the data and of the model, and the weights that make their gaps a χ².

For a snapshot they are means. Weighted by the model's covariance, their gaps give the likelihood equations with the
Fisher score projected on the features. Poor features cost variance, which the standard errors report, and no bias.
For exit times the χ² is the deviance of the counts in bins, so its least is at their greatest likelihood.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div

from msbtm.model.sampling import Draws
from msbtm.runner.batches import Run

UNDECIDED = -1  # In place of an exit's number

_ROWS_A_FEATURE, _MOST_FEATURES = 20, 160  # Each mean must be near normal, and their covariance known.
_STEPS_AN_AXIS, _MOST_BINS = 10, 24  # More add little information on a smooth density.
_BLOCK = 2**16
_LEAST_VARIANCE = 1e-5  # Of the features' correlation. Along thinner directions a run's error outweighs the data's.
_ADDED_COUNT = 0.01  # To every bin, so that one which the model leaves empty cannot decide the fit
_TELLING_COUNT = 0.2  # A bin that is expected to hold less is no degree of freedom.
_TAIL_LENGTHS = 12  # The model cannot produce a row that lies so many of its tail's decay lengths beyond its particles.


class Prediction(NamedTuple):
    features: np.ndarray
    scatter: np.ndarray  # Of the data about them: a row's covariance, or the counts that the bins should hold


class Rows(NamedTuple):
    """Some rows of the data."""

    values: np.ndarray  # A snapshot's coordinates, or each trial's time and the number of its exit
    labels: list[tuple[str, np.ndarray]]  # For each table that they come from in turn, its name and their numbers in it

    def named(self, chosen: np.ndarray) -> list[tuple[str, np.ndarray]]:
        parts = np.split(chosen, np.cumsum([len(numbers) for _, numbers in self.labels])[:-1])
        return [(name, numbers[part]) for (name, numbers), part in zip(self.labels, parts, strict=True) if part.any()]


class Snapshot:
    """Independent points of the density at one time, in some of its coordinates."""

    def __init__(self, t: float, rows: Rows, axes: list[int], names: Sequence[str], periods: np.ndarray) -> None:
        self.times, self.rows, self.axes, self.names, self.count = [t], rows, axes, names, len(rows.values)
        self.fine_times, self._periods, self._outliers = self.times, periods, (0.0, np.zeros(()))
        inputs = self._inputs(rows.values[:: self.count // _BLOCK + 1])
        bulk = np.clip(inputs, *np.quantile(inputs, [0.05, 0.95], axis=0))  # No outlier may set the features' scale.
        self._centre, self._spread = (
            bulk.mean(axis=0),
            np.where(np.ptp(bulk, axis=0), bulk, inputs).std(axis=0) + 1e-300,
        )
        z, dim = (inputs - self._centre) / self._spread, inputs.shape[1]
        room = max(min(self.count // _ROWS_A_FEATURE, _MOST_FEATURES) - dim, dim)
        self._pairs = np.triu_indices(dim) if dim * (dim + 1) <= room else np.diag_indices(dim)
        # Smooth steps at quantiles: along each axis, and as many again along oblique lines.
        room, oblique = room - len(self._pairs[0]), np.random.default_rng(0).normal(size=(dim, dim * (dim > 1)))
        lines = np.hstack([np.eye(dim), oblique])[:, : max(room // 3, dim)]
        lines = lines / ((bulk / self._spread @ lines).std(axis=0) + 1e-300).clip(0.1)
        steps = min(room // lines.shape[1], _STEPS_AN_AXIS)
        levels, steepness = (np.arange(steps) + 0.5) / max(steps, 1), max(steps / 3, 1)
        self._kernel, self._bias = (
            np.tile(lines, steps) * steepness,
            -np.quantile(z @ lines, levels, axis=0) * steepness,
        )
        self.data, covariance = _central(self._products(rows.values))
        self.coarse_weights = np.diag(np.sqrt(self.count / (covariance.diagonal() * len(self.data) + 1e-12)))

    def allow_outliers(self, share: float, low: np.ndarray, high: np.ndarray) -> None:
        """That share of the rows is uniform in this box."""
        uniforms = Draws(_BLOCK).uniforms(0, _BLOCK, len(low))
        self._outliers = share, self._products(low + (high - low) * uniforms)

    def seen_in(self, run: Run) -> np.ndarray:
        """What `model` needs of a run. It takes the mean of several."""
        share, of_outliers = self._outliers
        return (1 - share) * self._products(run.clouds[self.times[0]][:, self.axes]) + share * of_outliers

    def model(self, products: np.ndarray) -> Prediction:
        return _central(products)

    def weights(self, covariance: np.ndarray) -> tuple[np.ndarray, int]:
        """And the degrees of freedom. The data's own covariance would bias the estimate, so this is the model's."""
        spread = np.sqrt(np.abs(covariance.diagonal())) + 1e-12
        variances, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
        kept = variances > _LEAST_VARIANCE
        return (directions[:, kept] * np.sqrt(self.count / variances[kept])).T / spread, int(kept.sum())

    def impossible(self, run: Run) -> np.ndarray:
        """Whether each row lies far beyond the model's particles, along some coordinate."""
        open_axes = self._periods == 0
        cloud = run.clouds[self.times[0]][:, self.axes]
        x, cloud = (np.hstack([each[:, open_axes], -each[:, open_axes]]) for each in (self.rows.values, cloud))
        tail = np.sort(cloud, axis=0)[-len(cloud) // 100 - 2 :]
        return (x > tail[-1] + _TAIL_LENGTHS * (tail[1:] - tail[0]).mean(axis=0)).any(axis=1)

    def _inputs(self, x: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * x[:, self._periods > 0] / self._periods[self._periods > 0]
        return np.hstack([x[:, self._periods == 0], np.sin(angles), np.cos(angles)])

    def _products(self, x: np.ndarray) -> np.ndarray:
        """The means of the products of 1 and the features."""
        sums: Any = 0
        for block in np.array_split(x, len(x) // _BLOCK + 1):
            z = (self._inputs(block) - self._centre) / self._spread
            # Beyond the data's bulk the polynomials level off, so that no heavy tail decides a mean.
            soft = 4 * np.asinh(z / 4)
            steps = np.tanh(z @ self._kernel + self._bias.ravel())
            features = np.column_stack(
                [np.ones(len(z)), soft, soft[:, self._pairs[0]] * soft[:, self._pairs[1]], steps]
            )
            sums = sums + features.T @ features / len(x)
        return sums


def _central(products: np.ndarray) -> Prediction:
    return Prediction(products[0, 1:], products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]))


class ExitTimes:
    """Independent trials, in bins of time. Of those that reach a bin, some leave in it by each exit, and some stay.

    The features are the shares that have left by the end of each bin, which lead the search from afar, and then the
    signed roots of the deviance of each count. A trial that is undecided at its time hands its weight on to those that
    last longer, as in the estimator of Aalen and Johansen. So giving up on a trial must not depend on its course.
    """

    def __init__(self, rows: Rows, names: Sequence[str], start: float) -> None:
        self.rows, self.names, self.start, self.count = rows, names, start, len(rows.values)
        times, exits = rows.values.T
        decided, self._outliers = exits != UNDECIDED, (0.0, 1.0)
        bins = int(np.clip(decided.sum() // _ROWS_A_FEATURE, 3, _MOST_BINS))
        # The bins are narrower at both ends, where the quickest and the slowest trials say most.
        levels = (1 - np.cos(np.pi * (np.arange(bins) + 1.5) / (bins + 2))) / 2
        # An edge lies between two recorded times, which may be rounded.
        values = np.unique(times)
        quantiles = np.quantile(times[decided], levels) if decided.any() else np.zeros(0)
        above = np.clip(np.searchsorted(values, quantiles), 1, max(len(values) - 1, 1))
        edges = np.append((values[above - 1] + values[above % len(values)]) / 2, times[~decided].max(initial=start))
        self.times = np.unique(edges[edges > start]).tolist()
        extremes = [np.sort(times[exits == number])[:5] for number in range(len(names))] + [values[-5:]]
        self.fine_times = np.union1d(np.concatenate(extremes), self.even_times[1:]).tolist()
        self.trial_weights = _inverse_chances_of_being_followed(times, decided)

        def sums(weights: np.ndarray) -> np.ndarray:
            return np.bincount(np.searchsorted(self.times, times), weights, len(self.times) + 1)[:-1]

        shares = np.column_stack([sums(self.trial_weights * (exits == at)) for at in range(len(names))]) / self.count
        outcomes = np.column_stack([shares, 1 - shares.sum(axis=1).cumsum()]).clip(0)
        # Each trial that is still followed in a bin stands for so many.
        stands_for = np.maximum.accumulate((sums(self.trial_weights * decided) / sums(decided).clip(1)).clip(1))
        self._counts, exited = self.count * outcomes / stands_for[:, None], shares.cumsum(axis=0).ravel()
        self.data = np.append(exited, 0 * outcomes)
        # Cramér's distance, in the logarithm of the time
        widths = np.gradient(np.log(np.append(times.min(), self.times) - start))[1:].clip(1e-9)
        coarse = 2 * np.sqrt(self.count * widths / widths.sum()).repeat(len(names))
        self.coarse_weights = coarse[:, None] * np.eye(len(exited), len(self.data))

    @property
    def even_times(self) -> np.ndarray:
        return np.linspace(self.start, self.rows.values[:, 0].max(), 26)

    def allow_outliers(self, share: float, longest: float) -> None:
        """That share of the trials is uniform over the exits, and over the times up to the longest."""
        self._outliers = share, longest - self.start

    def seen_in(self, run: Run, times: Any = None) -> np.ndarray:
        """The share of the trials that has left by each exit, with a row for each time, or each bin's end."""
        times, (share, span) = np.array(self.times if times is None else times), self._outliers
        own = np.array([run.masses[t][:-1] for t in times])
        return (1 - share) * own + share * (times[:, None] - self.start) / span / len(self.names)

    def model(self, exited: np.ndarray) -> Prediction:
        # Where the model has no mass left, its rounding must not set the outcomes' odds.
        outcomes = np.column_stack([np.diff(exited, axis=0, prepend=0), 1 - exited.sum(axis=1)]).clip(0) + 1e-6
        expected = outcomes * (self._counts.sum(axis=1) / outcomes.sum(axis=1))[:, None]
        deviances = 2 * kl_div(self._counts + _ADDED_COUNT, expected + _ADDED_COUNT)
        return Prediction(np.append(exited, np.sign(expected - self._counts) * np.sqrt(deviances.clip(0))), expected)

    def weights(self, expected: np.ndarray) -> tuple[np.ndarray, int]:
        """And the degrees of freedom."""
        telling = np.sum(expected + self._counts > _TELLING_COUNT, axis=1)
        return np.eye(len(self.data))[-expected.size :], int(np.sum((telling - 1).clip(0)))

    def impossible(self, run: Run) -> np.ndarray:
        """Whether the model gives next to no chance of a trial as quick as each by its exit, or of one as slow."""
        (times, exits), masses = self.rows.values.T, np.array([run.masses[t] for t in (self.start, *self.fine_times)])
        quick = masses[np.searchsorted(self.fine_times, times) + 1, exits.astype(int)]
        slow = masses[np.searchsorted(self.fine_times, times, "right"), -1]
        return np.minimum(np.where(exits == UNDECIDED, 1, quick), slow) * self.count < np.exp(-_TAIL_LENGTHS)


def _inverse_chances_of_being_followed(times: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """Until each trial's time, by Kaplan and Meier's estimate. Of trials at one time, the undecided are the later."""
    order = np.lexsort((~decided, times))
    chances = np.cumprod(np.append(1, 1 - ~decided[order] / np.arange(len(times), 0, -1)))[:-1]
    return 1 / chances[np.argsort(order)]


Observation = Snapshot | ExitTimes

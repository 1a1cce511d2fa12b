"""Compare a model with a snapshot of a population. The features are means over the rows of polynomials and steps.

Weighted by the model's covariance, their gaps give the likelihood equations with the Fisher score projected on the
features. Poor features cost variance, which the standard errors report, and no bias.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msbtm.fitting.features import ROWS_A_FEATURE, TAIL_LENGTHS, Prediction, Rows
from msbtm.model.sampling import Draws
from msbtm.runner.batches import Run

_MOST_FEATURES, _STEPS_AN_AXIS = 160, 10  # More features add little information about a smooth density.
# Directions in which the features' correlation matrix is thinner are dropped: there a run's error outweighs the data's.
_LEAST_VARIANCE = 1e-5
_BLOCK = 2**16  # The rows whose features are held in memory together


class ObservedSnapshot:
    """An observed snapshot holds independent samples of the density at one time, in some of its coordinates."""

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
        room = max(min(self.count // ROWS_A_FEATURE, _MOST_FEATURES) - dim, dim)
        self._pairs = np.triu_indices(dim) if dim * (dim + 1) <= room else np.diag_indices(dim)
        # The other features are smooth steps at quantiles, along each axis and along as many oblique lines.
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
        """Take that share of the rows to be uniform in the box from `low` to `high`."""
        uniforms = Draws(_BLOCK).uniforms(0, _BLOCK, len(low))
        self._outliers = share, self._products(low + (high - low) * uniforms)

    def seen_in(self, run: Run) -> np.ndarray:
        """Reduce a run to the means that `model` needs, which can be averaged over several seeds."""
        share, of_outliers = self._outliers
        return (1 - share) * self._products(run.clouds[self.times[0]][:, self.axes]) + share * of_outliers

    def model(self, products: np.ndarray) -> Prediction:
        """Turn what `seen_in` gave into the model's features and their covariance."""
        return _central(products)

    def weights(self, covariance: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the matrix that whitens the features' gaps, and the degrees of freedom.

        The covariance is the model's, since the data's own would bias the estimate.
        """
        spread = np.sqrt(np.abs(covariance.diagonal())) + 1e-12
        variances, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
        kept = variances > _LEAST_VARIANCE
        return (directions[:, kept] * np.sqrt(self.count / variances[kept])).T / spread, int(kept.sum())

    def impossible(self, run: Run) -> np.ndarray:
        """Mark the rows that lie far beyond the model's particles along some coordinate."""
        open_axes = self._periods == 0
        cloud = run.clouds[self.times[0]][:, self.axes]
        x, cloud = (np.hstack([each[:, open_axes], -each[:, open_axes]]) for each in (self.rows.values, cloud))
        tail = np.sort(cloud, axis=0)[-max(len(cloud) // 100, 32) :]
        return (x > tail[-1] + TAIL_LENGTHS * (tail[1:] - tail[0]).mean(axis=0)).any(axis=1)

    def _inputs(self, x: np.ndarray) -> np.ndarray:
        """Replace each periodic coordinate by its sine and cosine."""
        angles = 2 * np.pi * x[:, self._periods > 0] / self._periods[self._periods > 0]
        return np.hstack([x[:, self._periods == 0], np.sin(angles), np.cos(angles)])

    def _products(self, x: np.ndarray) -> np.ndarray:
        """Average f fᵀ over the rows of `x`, where f is a 1 followed by the features."""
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
    """Read the features' mean and covariance from their `_products`."""
    return Prediction(products[0, 1:], products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]))

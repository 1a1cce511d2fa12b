"""What snapshots and exit times have in common.

Each has the `data`'s features and the `model`'s. Its `weights` turn their gaps into residuals whose square is a χ², and
its `coarse_weights` into a distance that leads the search from afar.
"""

from typing import NamedTuple

import numpy as np

ROWS_A_FEATURE = 20  # Each must be near normal, and their covariance known.
TAIL_LENGTHS = 12  # The model cannot produce a row that lies so many of its tail's decay lengths beyond its particles.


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

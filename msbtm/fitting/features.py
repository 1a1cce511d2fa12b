"""What snapshots and exit times have in common.

Both kinds of observation reduce a distribution to a vector of *features*: `data` holds those of the data, and `model`
gives those of a run. The matrix from `weights` turns the gaps between the two into residuals, whose sum of squares is a
χ². The matrix `coarse_weights` gives a cruder distance, which leads the search while it is far off.
"""

from typing import NamedTuple

import numpy as np

ROWS_A_FEATURE = 20  # With fewer rows for each feature, they are far from normal and their covariance is uncertain.
TAIL_LENGTHS = 12  # The model cannot produce a row that lies so many of its tail's decay lengths beyond its particles.


class Prediction(NamedTuple):
    """The features that the model predicts for one observation, and how the data should scatter about them."""

    features: np.ndarray
    scatter: np.ndarray  # The covariance of one row's features, or the counts that the bins should hold


class Rows(NamedTuple):
    """Rows of the data, with their places in the user's tables so that a message can name them."""

    values: np.ndarray  # A snapshot's coordinates, or each trial's time and the number of its exit
    labels: list[tuple[str, np.ndarray]]  # For each table in turn, its name and the numbers of these rows in it

    def named(self, chosen: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """List the tables that hold rows of the mask `chosen`, each with those rows' numbers."""
        parts = np.split(chosen, np.cumsum([len(numbers) for _, numbers in self.labels])[:-1])
        return [(name, numbers[part]) for (name, numbers), part in zip(self.labels, parts, strict=True) if part.any()]

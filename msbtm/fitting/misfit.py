"""The weighted gaps between the model's features and the data's, at any parameters. Their sum of squares is a χ²."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from msbtm.errors import RunError
from msbtm.fitting.data import Observation
from msbtm.fitting.features import Prediction

_MOST_SEEDS = 8

# Takes some points in the parameters, and seeds. Gives each point's predictions, or None if its run fails.
Model = Callable[[Sequence[np.ndarray], range], list[list[Prediction] | None]]


class Misfit:
    """A misfit runs the model where it is asked to, remembers the results, and weighs them against the data.

    It begins with the coarse weights, which see only the distributions' broad shapes and so lead the search from afar.
    `weigh_at` replaces them with those of a true χ².
    """

    def __init__(self, model: Model, observations: Sequence[Observation]) -> None:
        self._model, self._observations = model, observations
        self.rows = sum(each.count for each in observations)
        self._data = np.concatenate([each.data for each in observations])
        self._weights = [each.coarse_weights for each in observations]
        self.freedom = sum(map(len, self._weights))  # The degrees of freedom of the χ²
        self._noise, self._seeds = np.zeros(len(self._data)), 1
        self._known: dict[tuple[tuple[float, ...], int], list[Prediction] | None] = {}

    @property
    def noise(self) -> float:
        """The norm of the error that the runs' own sampling puts into the residuals."""
        return float(np.linalg.norm(self.weighed(self._noise)))

    def margin(self, residuals: np.ndarray) -> float:
        """Give three standard deviations of the runs' noise in a difference of two χ² with about these residuals."""
        return float(3 * (8 * (residuals @ residuals + self.noise**2) / self.freedom) ** 0.5 * self.noise)

    def gaps(self, points: Iterable[np.ndarray], turn: int = 0) -> np.ndarray:
        """Subtract the data's features from the model's, with a row for each point and NaN where a run fails.

        Each `turn` has seeds of its own, so two turns have independent noise.
        """
        keys = [(tuple(values), turn) for values in points]
        if new := [key for key in dict.fromkeys(keys) if key not in self._known]:
            seeds = range(turn * self._seeds, (turn + 1) * self._seeds)
            self._known.update(zip(new, self._model([np.array(values) for values, _ in new], seeds), strict=True))
        found = (self._known[key] for key in keys)
        means = [np.concatenate([each.features for each in own]) if own else np.nan * self._data for own in found]
        return np.reshape(means, (-1, len(self._data))) - self._data

    def weighed(self, gaps: np.ndarray) -> np.ndarray:
        """Turn gaps between features, along the last axis, into residuals."""
        parts = np.split(gaps, np.cumsum([weights.shape[1] for weights in self._weights])[:-1], axis=-1)
        return np.concatenate([part @ weights.T for part, weights in zip(parts, self._weights, strict=True)], axis=-1)

    def at(self, values: np.ndarray, turn: int = 0) -> np.ndarray:
        """Give the residuals at these parameters."""
        return self.weighed(self.gaps([values], turn)[0])

    def best(self) -> np.ndarray:
        """Find the point with the least χ² among all that have been run."""
        points = [np.array(values) for values, turn in self._known if not turn]
        return points[np.nanargmin(np.sum(self.weighed(self.gaps(points)) ** 2, axis=1))]

    def weigh_at(self, values: np.ndarray) -> None:
        """Set the weights from the scatter of the data that the model predicts at these parameters."""
        found = [each.weights(own.scatter) for each, own in zip(self._observations, self._run(values, 0), strict=True)]
        self._weights, self.freedom = [weights for weights, _ in found], max(sum(count for _, count in found), 1)

    def measure_noise_at(self, values: np.ndarray) -> None:
        """Estimate the runs' noise from the difference between two sets of seeds."""
        one, other = (np.concatenate([each.features for each in self._run(values, turn)]) for turn in (0, 1))
        self._noise = (one - other) / 2**0.5

    def take_seeds(self, most_noise: float) -> None:
        """From now on, average each point over enough seeds to bring the noise down to about `most_noise`."""
        if (seeds := int(min((self.noise / most_noise) ** 2, _MOST_SEEDS))) > 1:
            self._seeds, self._noise = seeds, self._noise / seeds**0.5
            self.forget()

    def forget(self) -> None:
        self._known = {}

    def _run(self, values: np.ndarray, turn: int) -> Any:
        self.gaps([values], turn)
        if (found := self._known[tuple(values), turn]) is None:
            raise RunError(f"The run fails at the parameters {values}. Try `solve` there, and give the fit `bounds`.")
        return found

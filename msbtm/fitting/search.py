"""Find the parameters at which the model's features best match the data's, and their covariance.

Slopes are differences of whole runs, across several standard errors. Unlike a derivative, that is right for exits,
resampling and a share of noise too. Residuals are in standard errors of the data, so their square is a χ².
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares, lsq_linear

from msbtm.errors import RunError
from msbtm.fitting.observations import Moments, Observation

_REACH = 8  # Of a difference, in standard errors: far above a run's own noise, and still nearly linear
_NEAR = 3  # From within so many of the optimum, one linear step arrives there.
_ROUNDS, _MOST_TRIALS = 3, 30  # Of new weights, and of points in each
_LEAST_VARIANCE = 1e-5  # Of the features' correlation. Along thinner directions a run's error outweighs the data's.
_FLAT = 0.05  # Parameters are alike if a change of them all shows this much less than one of each alone.

Model = Callable[[np.ndarray, int], list[Moments] | None]  # From the parameters and the number of a seed


class Estimate(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray  # Without the directions that the data cannot tell
    untold: np.ndarray  # Which parameters have a part in those
    chi_square: float
    degrees_of_freedom: int
    converged: bool


class _Near(Exception):
    pass


@dataclass
class Search:
    model: Model
    observations: list[Observation]
    low: np.ndarray
    high: np.ndarray
    tell: Callable[[float], None]  # Takes the χ² so far

    def from_(self, values: np.ndarray) -> Estimate:
        self._scales = np.minimum(np.where(values != 0, np.abs(values), 1), self.high - self.low)
        self._steps, self._data = self._scales / 10, np.concatenate([each.data.mean for each in self.observations])
        # The data's own covariance would bias the estimate, so it serves only until the model is near them.
        self._weigh([each.data for each in self.observations])
        for _ in range(_ROUNDS):
            values, differences = self._approach(values)
            self._weigh(self._at(values, 0))
            if np.linalg.norm((slopes := self._weights @ differences) @ self._step(values, slopes)) < 2 * _NEAR:
                return self._finish(values, slopes, True)
        return self._finish(values, slopes, False)

    def _approach(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point near the optimum, and the slopes of the features' means there."""
        reached = []

        def slopes(values: np.ndarray) -> np.ndarray:
            self.tell(float(np.sum(self._residuals(values) ** 2)))
            reached.append((values.copy(), self._differences(values, 0, 1)))
            found = self._weights @ reached[-1][1]
            sizes = np.linalg.norm(found, axis=0) * self._steps
            wanted = np.minimum(self._steps * np.clip(_REACH / (sizes + 1e-300), 1 / 8, 8), self._widest(values))
            suited = (np.abs(np.log(wanted / self._steps)) < np.log(2.5)).all()
            if np.linalg.norm(found @ self._step(values, found)) < _NEAR:
                if suited or len(reached) > _MOST_TRIALS:
                    raise _Near
                self._steps = wanted
                return slopes(values)
            self._steps = wanted
            return found

        with contextlib.suppress(_Near):
            bounds = self.low, self.high
            least_squares(
                self._residuals,
                values,
                slopes,
                bounds,
                "dogbox",
                x_scale=self._scales,
                xtol=1e-3,
                ftol=1e-3,
                max_nfev=_MOST_TRIALS,
            )
        return reached[-1]

    def _finish(self, values: np.ndarray, slopes: np.ndarray, converged: bool) -> Estimate:
        """With a second seed, and differences to the other side. What the two share is free of the runs' noise."""
        others = self._weights @ self._differences(values, 1, -1)
        both, residuals = (slopes + others) / 2, np.stack([self._residuals(values, seed) for seed in (0, 1)])
        sizes = np.linalg.norm(both, axis=0) + 1e-300
        shared = slopes.T @ others / np.outer(sizes, sizes)
        strengths, directions = np.linalg.eigh((shared + shared.T) / 2)
        # Along each direction, the product of the two seeds' noises would be about this large.
        chance = np.sum(((slopes - others) / sizes @ directions) ** 2, axis=0) / len(both) ** 0.5
        told = strengths > np.maximum(_FLAT**2, chance)
        basis = directions[:, told] / sizes[:, None]
        gain = basis / strengths[told] @ (both @ basis).T
        # The step keeps off the directions that the data cannot tell.
        held = directions[:, ~told].T * sizes
        step = self._step(values, np.vstack([both, held]), np.append(residuals.mean(axis=0), np.zeros(len(held))))
        of_runs = gain @ (residuals[0] - residuals[1]) / 2
        left = residuals + both @ step
        return Estimate(
            values + step,
            gain @ gain.T + np.outer(of_runs, of_runs),
            np.linalg.norm(directions[:, ~told], axis=1) > 2 * _FLAT,
            max(float(left[0] @ left[1]), 0),
            len(both) - int(told.sum()),
            converged,
        )

    def _weigh(self, moments: list[Moments]) -> None:
        parts = []
        for observation, (_, covariance) in zip(self.observations, moments, strict=True):
            spread = np.sqrt(np.abs(covariance.diagonal())) + 1e-12
            variances, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
            kept = variances > _LEAST_VARIANCE
            parts.append((directions[:, kept] * np.sqrt(observation.count / variances[kept])).T / spread)
        self._weights = block_diag(*parts)

    def _at(self, values: np.ndarray, seed: int) -> list[Moments]:
        if (found := self.model(values, seed)) is None:
            raise RunError(f"The run fails at the parameters {values}. Try `solve` there, and give the fit `bounds`.")
        return found

    def _residuals(self, values: np.ndarray, seed: int = 0) -> np.ndarray:
        found = self.model(values, seed)
        return self._weights @ (_means(found) - self._data) if found else np.full(len(self._weights), np.inf)

    def _differences(self, values: np.ndarray, seed: int, side: int) -> np.ndarray:
        """To the other side where a bound, or a run that fails, is in the way."""
        here, columns = _means(self._at(values, seed)), []
        for axis, size in enumerate(self._steps):
            for step in side * size * np.array([1, -1, 1 / 4, -1 / 4]):
                moved = values + step * np.eye(len(values))[axis]
                if self.low[axis] <= moved[axis] <= self.high[axis] and (found := self.model(moved, seed)):
                    break
            else:
                raise RunError(f"The runs fail on both sides of the parameters {values}. Start elsewhere.")
            columns.append((_means(found) - here) / step)
        return np.column_stack(columns)

    def _step(self, values: np.ndarray, slopes: np.ndarray, residuals: np.ndarray | None = None) -> np.ndarray:
        """Gauss and Newton's, within the bounds. A direction that hardly shows is damped."""
        residuals = self._residuals(values) if residuals is None else residuals
        damping = np.diag(_FLAT**2 * np.linalg.norm(slopes, axis=0) + _FLAT / self._widest(values))
        target, bounds = np.append(-residuals, np.zeros(len(values))), (self.low - values, self.high - values)
        return lsq_linear(np.vstack([slopes, damping]), target, bounds, "bvls").x

    def _widest(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(np.abs(values), self._scales), self.high - self.low) / 3


def _means(moments: list[Moments]) -> np.ndarray:
    return np.concatenate([each.mean for each in moments])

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

_NEAR = 3  # From within so many of the optimum, one linear step arrives there.
_ROUNDS, _MOST_TRIALS = 3, 30  # Of new weights, and of points in each
_LEAST_VARIANCE = 1e-5  # Of the features' correlation. Along thinner directions a run's error outweighs the data's.
_LEAST_SHOWING = 0.25  # In χ², of the longest move that is tried. With less, the data cannot tell along that direction.
_SHARE_OF_UNTOLD = 0.25  # A parameter is named if it has this much of the largest part in such a direction.
_DAMPING = 0.05  # Keeps a step finite along those directions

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
        self._moves, self._data = (
            np.diag(self._scales / 10),
            np.concatenate([each.data.mean for each in self.observations]),
        )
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
            before, self._moves = self._moves, self._suited_moves(values, found)
            change = np.linalg.svd(np.linalg.solve(before, self._moves), compute_uv=False)
            if np.linalg.norm(found @ self._step(values, found)) > _NEAR:
                return found
            # Near the optimum, moves that did not suit it are made once more.
            if np.abs(np.log(change)).max() < 1 or sum((values == each).all() for each, _ in reached) > 1:
                self._moves = before
                raise _Near
            return slopes(values)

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

    def _suited_moves(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """As columns. Each shows well above the runs' noise, also along a direction in which the parameters cancel."""
        reach, widest = 2 * np.sqrt(len(slopes) + 4 * _NEAR), self._widest(values)[:, None]
        strengths, turns = np.linalg.eigh((shown := slopes @ self._moves).T @ shown)
        moves = self._moves @ turns * np.clip(reach / np.sqrt(np.abs(strengths) + 1e-300), 1 / 8, 8)
        directions, lengths, _ = np.linalg.svd(moves / widest)
        return widest * directions * np.minimum(lengths, 1)

    def _finish(self, values: np.ndarray, slopes: np.ndarray, converged: bool) -> Estimate:
        """With a second seed, and differences to the other side. How the two differ shows the runs' own noise."""
        others = self._weights @ self._differences(values, 1, -1)
        both, residuals = (slopes + others) / 2, np.stack([self._residuals(values, seed) for seed in (0, 1)])
        shown, noise = both @ self._moves, (slopes - others) / 2 @ self._moves
        noise -= shown @ np.linalg.lstsq(shown, noise)[0]  # What the parameters can imitate is mostly curvature.
        strengths, turns = np.linalg.eigh(shown.T @ shown - noise.T @ noise)
        # Along each direction, that difference of two noises may be about this large.
        chance = 4 * np.sum((noise @ turns) ** 2, axis=0) / len(both) ** 0.5
        told, directions = strengths > np.maximum(_LEAST_SHOWING, chance), self._moves @ turns
        gain = directions[:, told] / strengths[told] @ (both @ directions[:, told]).T
        # The step keeps off the directions that the data cannot tell.
        held = np.linalg.inv(directions)[~told] / _DAMPING
        step = self._step(values, np.vstack([both, held]), np.append(residuals.mean(axis=0), np.zeros(len(held))))
        of_runs, left = gain @ (residuals[0] - residuals[1]) / 2, residuals + both @ step
        parts = np.abs(directions[:, ~told]) / self._widest(values)[:, None]
        return Estimate(
            values + step,
            gain @ gain.T + np.outer(of_runs, of_runs),
            (parts > _SHARE_OF_UNTOLD * parts.max(axis=0, initial=0)).any(axis=1),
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
        """The slopes along the parameters. A move turns back, or shrinks, where a bound or a failure is in its way."""
        here, made, changes = _means(self._at(values, seed)), [], []
        for move in self._moves.T:
            tried = [values + side * share * move for share in (1, -1, 1 / 4, -1 / 4)]
            within = [np.clip(each, self.low, self.high) for each in tried]
            for moved in sorted(within, key=lambda each: not any((each == own).all() for own in tried)):
                if (moved != values).any() and (found := self.model(moved, seed)):
                    break
            else:
                raise RunError(f"The runs fail on both sides of the parameters {values}. Start elsewhere.")
            made.append((moved - values) / self._scales)
            changes.append(_means(found) - here)
        return np.linalg.lstsq(made, changes)[0].T / self._scales

    def _step(self, values: np.ndarray, slopes: np.ndarray, residuals: np.ndarray | None = None) -> np.ndarray:
        """Gauss and Newton's, within the bounds. A direction that hardly shows is damped."""
        residuals = self._residuals(values) if residuals is None else residuals
        damping = np.diag(_DAMPING / self._widest(values))
        target, bounds = np.append(-residuals, np.zeros(len(values))), (self.low - values, self.high - values)
        return lsq_linear(np.vstack([slopes, damping]), target, bounds, "bvls").x

    def _widest(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(np.abs(values), self._scales), self.high - self.low) / 3


def _means(moments: list[Moments]) -> np.ndarray:
    return np.concatenate([each.mean for each in moments])

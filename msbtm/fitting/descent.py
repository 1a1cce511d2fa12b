"""The Gauss-Newton method in a trust region, for residuals that have noise.

Moves are measured in the coordinates of a `slopes.Chart`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from msbtm.fitting.misfit import Misfit
from msbtm.fitting.slopes import Slopes, slopes_at

_FIRST_RADIUS = 0.5  # Of the trust region, in the chart's coordinates
_LARGE_MISFIT = 3  # Beyond this χ² for each degree of freedom, a step that succeeds is tried twice as long.
_DAMPING = 0.3  # A move of length l in the chart is charged (0.3 l)² in χ², so nothing drifts along a level valley.


@dataclass
class Descent:
    """A descent holds the search's current parameters, and the latest slopes of the residuals."""

    misfit: Misfit
    values: np.ndarray
    slopes: Slopes
    free: np.ndarray  # Which parameters may move
    offset: Any = 0  # A vector that is subtracted from the residuals

    def residuals(self, values: np.ndarray | None = None) -> np.ndarray:
        return self.misfit.at(self.values if values is None else values) - self.offset

    def chi_square(self, values: np.ndarray | None = None) -> float:
        return float(np.sum(self.residuals(values) ** 2))

    @property
    def gain(self) -> float:
        """The fall of χ² that the slopes predict for the next step."""
        return self._step(self.values, 1)[1]

    def renew_slopes(self, central: bool = False) -> None:
        self.slopes = slopes_at(self.misfit, self.values, self.slopes, self.free, central)

    def go(self, steps: int, least_gain: float, goal: float = 0, reweighs: bool = False) -> None:
        """Take up to `steps` steps, until χ² is below the `goal` or the next step promises less than `least_gain`.

        With `reweighs`, the weights are renewed from the model along with the slopes. Slopes from an earlier point may
        then end the descent, which saves runs.
        """
        radius, lowest, misfit = _FIRST_RADIUS, self.chi_square(), self.misfit
        for _ in range(steps):
            if self.chi_square() < goal or (reweighs and self.gain < least_gain):
                return
            too_wide = self.slopes.values is not self.values and self.slopes.are_too_wide(misfit, self.gain)
            if too_wide or not self.slopes.hold_at(self.values, misfit):
                if reweighs:
                    misfit.weigh_at(self.values)
                    lowest = self.chi_square()
                self.renew_slopes()
            move, gain = self._step(self.values, radius)
            if gain < least_gain:
                return
            # Noise may hide a gain, so a step gets a margin. It counts from the lowest χ², so losses cannot add up.
            lowest, margin = min(lowest, self.chi_square()), misfit.margin(self.residuals())
            wanted, length = lowest - gain / 4 + margin, np.abs(move).max()
            ahead = self._tried(move, wanted, gain > margin)
            if self.chi_square(ahead) <= wanted:
                radius = min(max(radius, 2 * length), 2) if self.chi_square(ahead) < wanted - gain / 2 else radius
                self.values = ahead
            else:
                radius = length / 3

    def _tried(self, move: np.ndarray, wanted: float, is_clear: bool) -> np.ndarray:
        """Return the end of a move, or a better point near it. `is_clear` says that its gain exceeds the noise."""
        moved = self.slopes.chart.moved
        if (found := self.chi_square(ahead := moved(self.values, move))) > wanted:
            # A straight step leaves a curved valley, and a short second one may lead back into it.
            back, regained = self._step(ahead, np.abs(move).max() / 2)
            return moved(ahead, back) if found - regained < wanted else ahead
        # Where the residuals are large the slopes overstate the curvature, so a longer step may gain more.
        while is_clear and found > _LARGE_MISFIT * self.misfit.freedom and np.abs(move).max() < _FIRST_RADIUS:
            move = 2 * move
            if not (further := self.chi_square(moved(self.values, move))) < found:
                break
            ahead, found = moved(self.values, move), further
        return ahead

    def _step(self, values: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
        """Return the Gauss-Newton step and the fall of χ² that it promises.

        The step keeps within the radius and the bounds, and avoids any direction whose slope is lost in the noise.
        """
        slopes, free, residuals = self.slopes, self.free, self.residuals(values)
        rates, (mixtures, shown) = self.misfit.weighed(slopes.rates[free]), slopes.principal(self.misfit)
        held = 100 * mixtures[~shown] @ np.linalg.pinv(slopes.moves[:, free]).T
        matrix = np.vstack([rates.T, _DAMPING * np.eye(len(rates)), held])
        limits = (slopes.chart.between(values, end)[free].clip(-radius, radius) for end in slopes.chart[1:])
        move = np.zeros(len(values))
        move[free] = lsq_linear(matrix, np.pad(-residuals, (0, len(rates) + len(held))), tuple(limits), "bvls").x
        return move, float(residuals @ residuals - np.sum((residuals + move[free] @ rates) ** 2))

"""Find the parameters at which the model's features best match the data's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from msbtm.fitting.descent import Descent
from msbtm.fitting.intervals import Errors, errors_of
from msbtm.fitting.misfit import Misfit
from msbtm.fitting.slopes import first_slopes

_ROUNDS, _STEPS = 5, 25  # The most fresh starts of a search, and the most steps in one descent
_BROADLY_RIGHT = 0.05  # Below this coarse χ² for each row, the model's covariance gives sound weights.
_PROMISING = 0.25  # Above this coarse χ² for each row the model is far off, and further seeds would only cost time.
_NEAR = 9  # Once χ² is so near its minimum, one linear step reaches that.
# With more noise from the runs than this, in all the residuals together or in each, a point takes several seeds.
_MOST_NOISE, _MOST_NOISE_IN_EACH = 2, 0.15


class Estimate(NamedTuple):
    values: np.ndarray
    errors: Errors
    chi_square: float
    degrees_of_freedom: int
    converged: bool


def search(
    misfit: Misfit, guess: np.ndarray, low: np.ndarray, high: np.ndarray, anchor_at: Callable[[np.ndarray], None]
) -> Estimate:
    """Descend from the guess, first by the coarse weights and then by the true ones.

    The estimate is always a point that was run. `anchor_at` makes the model check its equation in full at a point.
    """
    anchor_at(guess)
    descent = _coarse(misfit, guess, low, high)
    is_promising = descent.chi_square() < _PROMISING * misfit.rows
    misfit.weigh_at(descent.values)
    misfit.measure_noise_at(descent.values)
    if is_promising:
        misfit.take_seeds(min(_MOST_NOISE, _MOST_NOISE_IN_EACH * misfit.freedom**0.5))
    # A guess of 0, or of another size, may have hidden the nature of a term, or the scale of the cloud.
    if (np.abs(descent.values - guess) > 2 * np.minimum(np.abs(descent.values), np.abs(guess))).any():
        anchor_at(descent.values)
        misfit.forget()
    for rounds_left in reversed(range(_ROUNDS)):
        descent.go(_STEPS, _NEAR + _least_gain(descent), reweighs=True)
        misfit.weigh_at(descent.values)
        descent.renew_slopes(central=True)
        central = descent.slopes
        descent.go(_STEPS, _least_gain(descent))
        misfit.measure_noise_at(descent.values)
        converged = descent.slopes is central and descent.gain < 1 + _least_gain(descent)
        if converged or not rounds_left:
            descent.slopes = central
            # Profiles run the model far along the valley. If they find a lower part, the search goes on from there.
            errors = errors_of(descent, partial(_has_better, descent) if rounds_left else lambda: False)
            converged &= not _has_better(descent)
        if converged or not rounds_left:
            break
        descent.values = misfit.best() if _has_better(descent) else descent.values
    misfit.weigh_at(descent.values)
    # The noise of two sets of seeds is independent, so it adds nothing to their product.
    chi_square = max(float(misfit.at(descent.values) @ misfit.at(descent.values, 1)), 0)
    return Estimate(descent.values, errors, chi_square, misfit.freedom - errors.rank, converged)


def _coarse(misfit: Misfit, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> Descent:
    """Descend by the coarse weights, until the model has the broad shape of the data or gets no nearer."""
    goal = _BROADLY_RIGHT * misfit.rows
    misfit.measure_noise_at(values)
    boldly = False
    for _ in range(_ROUNDS):
        descent = Descent(misfit, values, *first_slopes(misfit, values, low, high, boldly))
        before = descent.chi_square()
        if descent.free.any():
            descent.go(_STEPS, goal / 10, goal)
        # On a plateau the slopes say nothing, but one of the long moves that measured them may have left it.
        has_better = descent.chi_square() > goal and _has_better(descent)
        if not has_better and (descent.free.all() or (boldly and descent.values is values)):
            break
        # A parameter that had no effect may have one now, as a level does once its rate is not 0.
        values, boldly = misfit.best() if has_better else descent.values, descent.chi_square() > before / 2
    return replace(descent, free=np.ones(len(values), bool))


def _least_gain(descent: Descent) -> float:
    """Give the least fall of χ² that is worth a step. The runs' noise alone promises about half as much."""
    return 0.1 + 4 * len(descent.values) * descent.misfit.noise**2 / descent.misfit.freedom


def _has_better(descent: Descent) -> bool:
    """Tell whether any point run so far beats the descent's own, by more than the noise plus 1 in χ²."""
    best = descent.residuals(descent.misfit.best())
    return bool(best @ best + 1 + descent.misfit.margin(best) < descent.chi_square())

"""Standard errors and 95% intervals of a fit's estimates.

They come from the slopes at the optimum. Where the valley of χ² is too curved for that, an interval is a *profile*: one
parameter is moved, and the others are fitted anew, until χ² has risen by 1.96².
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msbtm.fitting.descent import Descent

DEVIATIONS = 1.96  # The standard errors from an estimate to either end of its interval
_UNLIKE = 0.25  # A profile replaces the linear interval if an end differs by this share of the half-width.
_FURTHEST = 4  # A profile that is still low so far away in the chart, a factor of 50, has no end.
_PROFILE_POINTS, _STRIDE = 8, 1.5  # The points on each side, and the longest move in the chart between two of them
_LEAST_STRENGTH = 1e-3  # Keeps the error of a parameter with no effect finite, until its profile has shown that
_CLOSE = 0.3  # A profile needs χ², or its root, no more accurately than this.


class Errors(NamedTuple):
    """The uncertainty of the estimates."""

    standard: np.ndarray  # Infinite where the data cannot tell
    correlations: np.ndarray
    intervals: np.ndarray  # A row of the low ends, and a row of the high ones
    curved: np.ndarray  # Whether each interval is a lopsided profile
    rank: int  # The number of directions in the parameters that the data determine


def errors_of(optimum: Descent, is_needless: Callable[[], bool]) -> Errors:
    """Find the errors at an optimum, whose slopes must be central differences.

    Every direction counts, even one that the data hardly determine. The profiles are cut short as soon as `is_needless`
    says that the search will go on from a better point.
    """
    misfit, slopes, values = optimum.misfit, optimum.slopes, optimum.values
    (mixtures, shown), sizes = slopes.principal(misfit), slopes.chart.sizes(values)
    changes = mixtures @ slopes.moves @ misfit.weighed(slopes.rates)
    strengths = np.linalg.norm(changes, axis=1).clip(_LEAST_STRENGTH)
    # The runs' noise widens the errors twice: it is in the residuals, and it makes the slopes look steeper.
    widening = (1 + misfit.noise**2 / misfit.freedom) ** 0.5 / (1 - misfit.noise**2 / 2 / strengths**2).clip(0.5)
    # The rows are independent moves of one standard error each.
    axes = mixtures @ slopes.moves * (widening / strengths)[:, None]
    covariance, linear = axes.T @ axes, np.linalg.norm(axes, axis=0)
    # Where the model is nothing like the data, no interval means anything, and profiles would take long.
    resembles = optimum.chi_square() < misfit.rows + 2 * misfit.freedom
    doubtful = resembles & (~shown | _are_bent(optimum, mixtures, changes, axes))
    standard, curved, bounds = linear * sizes, np.zeros(len(values), bool), np.array(slopes.chart[1:])
    ends = np.clip(values + np.outer([-1, 1], DEVIATIONS * standard), *bounds)
    for at in np.flatnonzero(np.sum(axes[doubtful] ** 2, axis=0) > _UNLIKE / 2 * linear**2).tolist():
        valley = covariance[at] / covariance[at, at]
        found = np.array([_end(optimum, at, side * valley, linear[at], is_needless) for side in (-1, 1)])
        sides = np.abs(found - values[at])
        # Without a slope, an end that is a bound, or is far off, does not make the parameter known.
        is_open = (found == bounds[:, at]) | (np.abs(np.asinh(found / sizes[at])) > _FURTHEST / 2)
        if np.sum(axes[~shown, at] ** 2) > linear[at] ** 2 / 2 and is_open.any():
            ends[:, at], standard[at] = found, np.inf
        elif np.abs(found - ends[:, at]).max() > _UNLIKE * DEVIATIONS * min(standard[at], sides.max()):
            ends[:, at], standard[at] = found, sides.max() / DEVIATIONS
            curved[at] = sides.min() < (1 - _UNLIKE) * sides.max()
    correlations = np.where(np.add.outer(standard, standard) < np.inf, covariance / np.outer(linear, linear), np.nan)
    return Errors(standard, correlations, ends, curved, int(np.sum(shown)))


def _are_bent(optimum: Descent, mixtures: np.ndarray, changes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Mark the principal axes along which the residuals' second-order change matters at the interval's end.

    The part of that change which the parameters can imitate shifts the end. The rest adds to χ².
    """
    misfit, slopes, values = optimum.misfit, optimum.slopes, optimum.values
    assert slopes.bends is not None
    strengths = np.linalg.norm(changes, axis=1, keepdims=True).clip(_LEAST_STRENGTH)
    growth = (DEVIATIONS / strengths) ** 2  # Scales a bend from a difference's move to the interval's end
    bends = growth * (mixtures**2 @ misfit.weighed(slopes.bends))
    imitated = bends @ (changes / strengths).T
    # The chart's coordinates are curved too, which shifts the end in the parameters' own units.
    shifts = (DEVIATIONS * axes) ** 2 / 2 * values / slopes.chart.sizes(values) - imitated @ axes
    # A bend is the mean of two runs less a third, so it has 3/2 of one run's squared noise.
    added = np.sum(bends**2, axis=1) - np.sum(imitated**2, axis=1) - 3 / 2 * (misfit.noise * growth[:, 0]) ** 2
    return (added > 1) | (np.abs(shifts) > _UNLIKE / 2 * DEVIATIONS * np.linalg.norm(axes, axis=0)).any(axis=1)


def _end(optimum: Descent, at: int, direction: np.ndarray, error: float, is_needless: Callable[[], bool]) -> float:
    """Find one end of the profile of parameter `at`: move it, and fit the others anew, until χ² has risen enough.

    The first move is along `direction`, that of the valley, and `error` sets its length. The part of the residuals that
    no parameter can change multiplies the runs' noise in χ². So it is subtracted, the more fully the more that noise
    matters.
    """
    misfit, chart, other = optimum.misfit, optimum.slopes.chart, optimum.misfit.at(optimum.values, 1)
    rates, free = misfit.weighed(optimum.slopes.rates).T, np.arange(len(direction)) != at
    unexplained, noise = other - rates @ np.linalg.lstsq(rates, other)[0], misfit.margin(other) ** 2
    inner = replace(optimum, free=free, offset=unexplained * noise / (1 + noise))
    # A rise that the runs' noise could cause must not end the interval.
    lowest, side = inner.chi_square() + misfit.margin(inner.residuals()), direction[at]
    bound, stride, travelled = (chart.low if side < 0 else chart.high)[at], min(DEVIATIONS * error, 1), 0.0
    # The furthest point inside the interval and the nearest outside, each with the root of the rise of χ² there
    inner_root, outer, outer_root = 0.0, None, np.nan
    for _ in range(_PROFILE_POINTS):
        if is_needless():
            break
        chart = inner.slopes.chart
        move = np.where(free, direction * min(stride, _STRIDE / np.abs(direction).max()), side * stride)
        trial = replace(inner, values=chart.moved(inner.values, move))
        if free.any() and trial.chi_square() > lowest + _CLOSE:
            trial.renew_slopes()
            trial.go(_PROFILE_POINTS // 2, _CLOSE / 3, lowest + _CLOSE)
        if (root := np.sqrt(np.maximum(trial.chi_square() - lowest, 0))) < DEVIATIONS:
            if trial.values[at] == bound or (travelled := travelled + stride) >= _FURTHEST:
                return bound
            direction = trial.slopes.chart.between(inner.values, trial.values)
            stride, direction = abs(direction[at]), direction / abs(direction[at])
            needed = stride * (DEVIATIONS + _CLOSE / 3 - root) / max(root - inner_root, 1e-9)
            inner, inner_root, stride = trial, root, min(needed, 2 * stride, _STRIDE)
        else:
            outer, outer_root = trial.values, root  # That is NaN if the run failed.
        if outer is not None:
            share = np.nan_to_num((DEVIATIONS - inner_root) / (outer_root - inner_root), nan=0.5)
            gap = inner.slopes.chart.between(inner.values, outer)
            if abs(root - DEVIATIONS) < _CLOSE and np.isfinite(outer_root):
                return inner.slopes.chart.moved(inner.values, share * gap)[at]
            stride = abs(gap[at]) * np.clip(share, 0.2, 0.8)
            direction = gap / abs(gap[at])
    return outer[at] if outer is not None and np.isfinite(outer_root) else bound

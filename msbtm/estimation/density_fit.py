"""The density of a sample, from nothing but the sample.

Score matching gives the shape in one linear solve. It is blind to the total mass and nearly so to the shares of
separate peaks, so those come from a logistic regression of the sample against a reference of known mass.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import expit

from msbtm.estimation.reference import Reference
from msbtm.estimation.ridges import Chart, LogDensity, Ridges

_RIDGES = np.geomspace(1e-6, 100, 9)
# Cross-validation judges half as many points, and takes them for independent. The flow's particles are more even.
_SHARE_OF_RIDGE = 0.15
_SLOW_MODES = 8
_SHARE_OF_NOISE = 0.5  # In those modes, the most that Sobol points keep of independent ones'
_NEWTON_STEPS = 30


class Fitted(NamedTuple):
    log_density: LogDensity
    values: np.ndarray  # On the sample
    shape_error: float  # The `scatter` of its error in the log-density
    mass_error: float  # Standard error of the constant


def scatter(differences: np.ndarray) -> float:
    """A standard deviation that a few points in the tails do not decide."""
    return float(np.sqrt(np.pi / 2) * np.abs(differences - np.median(differences)).mean())


def units_for(dim: int, points: int) -> int:
    return int(min(48 * (dim + 1) * max(points / 4096, 1) ** 0.3, 512, max(points // 4, 8)))


def fit_density(
    x: np.ndarray, periods: np.ndarray, hints: np.ndarray, even: bool = False, noise_left: float = 1
) -> Fitted:
    """The even and the odd rows must each be a fair sample, and so must the first few thousand.

    `even` says that the points began as Sobol's. `noise_left` is the share of the halves' noise that the whole has,
    where a flow has evened out points that began independent.
    """
    chart = Chart.of(x, periods)
    u = chart.standard(x)
    ridges = Ridges.through(chart, u, units_for(x.shape[1], len(x)), hints)
    halves = [[part / len(own) for part in ridges.matching_moments(own)] for own in (u[::2], u[1::2])]
    gram, laplacians = ((even + odd) / 2 for even, odd in zip(*halves, strict=True))
    ridge = min(_RIDGES, key=lambda ridge: _held_out_loss(ridges, halves, ridge))
    penalty = _penalty(ridges, gram, _SHARE_OF_RIDGE * ridge)
    weights = _solved(gram + _penalty(ridges, gram, noise_left * _SHARE_OF_RIDGE * ridge), laplacians)
    features = _values(ridges, u)

    # Two fits that share neither particles nor units differ by twice the error of the whole.
    def apart(parity: int) -> np.ndarray:
        own = np.append(np.arange(ridges.plain), np.arange(ridges.plain + parity, len(gram), 2))
        own_gram, own_laplacians = halves[parity]
        return features[:, own] @ _solved((own_gram + penalty)[np.ix_(own, own)], own_laplacians[own])

    # The combinations of features that vary most for the least gradient are those that score matching misses.
    centred, size = features[:4096] - features[:4096].mean(axis=0), len(weights)
    modes = eigh(centred.T @ centred, gram + penalty, subset_by_index=(max(size - _SLOW_MODES, 0), size - 1))[1]
    disagreement, slow = (apart(0) - apart(1))[:4096], centred @ modes
    disagreement -= slow @ np.linalg.lstsq(slow, disagreement)[0]
    # Correlations that have no square term are fitted too, by the whitening.
    whitened = max(x.shape[1] * (x.shape[1] + 1) // 2 - ridges.squares.shape[1], 0)
    slow_noise = ((whitened + _SLOW_MODES) / len(x)) ** 0.5 * (_SHARE_OF_NOISE if even else 1)
    shape_error = float(np.hypot(scatter(disagreement) / 2, slow_noise))
    change, constant, mass_error = _weighed(ridges, u, features, weights, modes)
    log_density = LogDensity(ridges, weights + change, constant + chart.log_volume)
    return Fitted(log_density, features @ log_density.weights + log_density.constant, shape_error, mass_error)


def _values(ridges: Ridges, u: np.ndarray) -> np.ndarray:
    return np.concatenate([ridges.values(part) for part in np.array_split(u, len(u) // 512 + 1)])


def _penalty(ridges: Ridges, gram: np.ndarray, ridge: float) -> np.ndarray:
    is_unit = np.arange(len(gram)) >= ridges.plain
    return np.diag(np.where(is_unit, ridge * np.sum(ridges.directions**2, axis=0), 1e-10 * np.diag(gram) + 1e-30))


def _solved(matrix: np.ndarray, laplacians: np.ndarray) -> np.ndarray:
    return cho_solve(cho_factor(matrix, check_finite=False), -laplacians, check_finite=False)


def _held_out_loss(ridges: Ridges, halves: list[list[np.ndarray]], ridge: float) -> float:
    total = 0.0
    for (gram, laplacians), (other_gram, other_laplacians) in (halves, halves[::-1]):
        weights = _solved(gram + _penalty(ridges, gram, ridge), laplacians)
        total += weights @ (other_gram @ weights + 2 * other_laplacians)
    return total


def _weighed(
    ridges: Ridges, u: np.ndarray, features: np.ndarray, weights: np.ndarray, modes: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The change of the weights and the constant that give the right masses, and the constant's standard error."""
    reference, drawn = Reference.covering(u), max(2 * min(len(u), 8192), 4096)
    others = reference.draw(drawn, ridges.chart)
    mean = features.mean(axis=0)
    columns = np.column_stack([weights, modes])
    table = np.vstack([features @ columns, _values(ridges, others) @ columns]) - mean @ columns
    odds = table[:, 0] - reference.log_density(np.vstack([u, others])) + np.log(len(u) / drawn)
    table[:, 0] = 1
    is_sample = np.arange(len(table)) < len(u)
    # Score matching's own loss holds the modes that it can see.
    prior = len(u) / 2 * np.diag(np.arange(table.shape[1]) > 0)

    def loss(change: np.ndarray) -> float:
        signed = np.where(is_sample, -1, 1) * (odds + table @ change)
        return np.logaddexp(0, signed).sum() + change @ prior @ change / 2

    change = np.eye(table.shape[1])[0] * (np.log(len(u) / drawn) - np.median(odds[is_sample]))
    for _ in range(_NEWTON_STEPS):
        chance = expit(odds + table @ change)
        curvature = table.T * (chance * (1 - chance)) @ table + prior + 1e-6 * np.eye(len(prior))
        step = np.linalg.solve(curvature, table.T @ (is_sample - chance) - prior @ change)
        before = loss(change)
        while not loss(change + step) <= before + 1e-6 and np.abs(step).max() > 1e-6:
            step /= 2
        change += step
        if step @ curvature @ step < 1e-2:
            break
    noise = np.sqrt(len(u) * chance[is_sample].var() + len(others) * chance[~is_sample].var() + 1e-6)
    constant = change[0] - mean @ (weights + modes @ change[1:])
    return modes @ change[1:], float(constant), float(noise / curvature[0, 0])

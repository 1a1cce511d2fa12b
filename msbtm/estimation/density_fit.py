"""The density of a sample, from nothing but the sample.

Score matching gives the shape in one linear solve. It is blind to the total mass, and nearly so to the *slow modes*:
the combinations of features with the most variance for their mean square gradient. Those are what diffusion relaxes
last, such as the masses of separate peaks. Both come from a logistic regression of the sample against a reference of
known mass, which is noise-contrastive estimation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import expit

from msbtm.estimation import policy
from msbtm.estimation.basis import Basis, Chart, LogDensity, in_blocks, solve_positive
from msbtm.estimation.potential import DriftAt, with_potential
from msbtm.estimation.reference import Reference

MEAN_OVER_DEVIATION = (2 / np.pi) ** 0.5  # A centred Gaussian's mean absolute value, over its standard deviation


class Fitted(NamedTuple):
    """A fitted log-density, and estimates of its error."""

    log_density: LogDensity
    values: np.ndarray  # On the sample
    shape_error: float  # The `robust_deviation` of its error from point to point
    mass_error: float  # The standard error of its constant


def robust_deviation(values: np.ndarray) -> float:
    """A standard deviation of `values` that a few points in the tails do not decide."""
    return float(np.abs(values - np.median(values)).mean() / MEAN_OVER_DEVIATION)


def fit_density(
    x: np.ndarray,
    periods: np.ndarray,
    hints: np.ndarray,
    even: bool = False,
    noise_left: float = 1,
    drift: DriftAt | None = None,
) -> Fitted:
    """Fit a normalised log-density to points.

    Args:
        x: the points, (n, d). The even rows, the odd rows and the first few thousand must each be a fair sample.
        periods: each coordinate's period, or 0 if it is open.
        hints: directions along which the density is likely to vary, as columns, (d, any number).
        even: whether the points began as Sobol points, which have less sampling noise.
        noise_left: the share of independent points' sampling noise that a flow has not yet evened out. It scales the
            ridge. Cross-validation cannot see it, since either half of an evened sample is still noisy.
        drift: the equation's, whose potential is then a feature.
    """
    chart, dim = Chart.of(x, periods), x.shape[1]
    u = chart.standard(x)
    plain = Basis.random(chart, u, policy.units_for(dim, len(x)), hints)
    basis = with_potential(plain, x, drift)
    halves = [basis.moments(u[::2]), basis.moments(u[1::2])]
    gram, laplacians = ((one + other) / 2 for one, other in zip(*halves, strict=True))
    ridge = policy.SHARE_OF_RIDGE * min(policy.RIDGES, key=lambda ridge: _held_out_loss(basis, halves, ridge))
    weights = solve_positive(gram + _penalty(basis, gram, noise_left * ridge), -laplacians)

    features, penalty, size = in_blocks(basis.values, u), _penalty(basis, gram, ridge), len(weights)
    centred = features[: policy.SUBSAMPLE] - features[: policy.SUBSAMPLE].mean(axis=0)
    modes = eigh(centred.T @ centred, gram + penalty, subset_by_index=(max(size - policy.SLOW_MODES, 0), size - 1))[1]
    weights, constant, mass_error = _normalised(basis, u, features, weights, modes)

    def half_fit(parity: int) -> np.ndarray:
        own = np.r_[: basis.first_unit, basis.first_unit + parity : size : 2]
        own_gram, own_laplacians = halves[parity]
        own_weights = solve_positive((own_gram + penalty)[np.ix_(own, own)], -own_laplacians[own])
        return features[: policy.SUBSAMPLE, own] @ own_weights

    # Two fits that share neither points nor units differ by twice the error of the whole, outside the slow modes.
    difference, slow = half_fit(0) - half_fit(1), centred @ modes
    difference -= slow @ np.linalg.lstsq(slow, difference)[0]
    # Each slow mode adds a variance of 1/n, and so does each correlation that only the whitening has fitted.
    parameters = policy.SLOW_MODES + max(dim * (dim + 1) // 2 - plain.squares.shape[1], 0)
    parameters += dim**2 // 2 * (basis is not plain)  # So does the half of the potential's matrix that is a gradient.
    sampling_noise = (parameters / len(x)) ** 0.5 * (policy.SOBOL_NOISE if even else 1)
    shape_error = float(np.hypot(robust_deviation(difference) / 2, sampling_noise))
    log_density = LogDensity(basis, weights, constant + chart.log_jacobian)
    return Fitted(log_density, features @ weights + log_density.constant, shape_error, mass_error)


def _penalty(basis: Any, gram: np.ndarray, ridge: float) -> np.ndarray:
    """The ridge acts on the units' gradients. The other features get only enough to keep the matrix invertible."""
    is_unit = np.arange(len(gram)) >= basis.first_unit
    return np.diag(np.where(is_unit, ridge * np.sum(basis.directions**2, axis=0), 1e-10 * np.diag(gram) + 1e-30))


def _held_out_loss(basis: Any, halves: list[tuple[np.ndarray, np.ndarray]], ridge: float) -> float:
    """The score-matching loss of each half's fit on the other half, summed."""
    total = 0.0
    for (gram, laplacians), (other_gram, other_laplacians) in (halves, halves[::-1]):
        weights = solve_positive(gram + _penalty(basis, gram, ridge), -laplacians)
        total += weights @ (other_gram @ weights + 2 * other_laplacians)
    return total


def _normalised(
    basis: Any, u: np.ndarray, features: np.ndarray, weights: np.ndarray, modes: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The weights with their slow modes corrected, the constant that makes the mass 1, and its standard error.

    For the right density ρ, a point's odds of coming from the n particles and not from the m points of the reference
    q are nρ/mq. The unknowns are the changes of the constant and of each mode.
    """
    reference, drawn = Reference.covering(u), policy.reference_points(len(u))
    others, mean = reference.draw(drawn, basis.chart), features.mean(axis=0)
    columns = np.column_stack([weights, modes])
    table = np.vstack([features @ columns, in_blocks(lambda block: basis.values(block) @ columns, others)])
    table -= mean @ columns
    log_ratios = table[:, 0] - reference.log_density(np.vstack([u, others]))
    guess, design = -np.median(log_ratios[: len(u)]), np.column_stack([np.ones(len(table)), table[:, 1:]])
    change, mass_error = _logistic_regression(design, log_ratios + guess + np.log(len(u) / drawn), len(u))
    weights = weights + modes @ change[1:]
    return weights, float(guess + change[0] - mean @ weights), mass_error


def _logistic_regression(design: np.ndarray, offsets: np.ndarray, particles: int) -> tuple[np.ndarray, float]:
    """The c for which offsets + design c are the log-odds of a row being a particle, and the standard error of c₀."""
    is_particle, c = np.arange(len(design)) < particles, np.zeros(design.shape[1])
    # Score matching's own loss is the prior of the modes, so they move only as far as it cannot see.
    prior = np.diag(np.where(np.arange(len(c)), particles / 2, policy.NEGLIGIBLE))

    def loss(c: np.ndarray) -> float:
        return np.logaddexp(0, np.where(is_particle, -1, 1) * (offsets + design @ c)).sum() + c @ prior @ c / 2

    # Newton's method with halving. SciPy's minimisers stall or overflow where peaks are far apart.
    for _ in range(policy.NEWTON_STEPS):
        probability, before = expit(offsets + design @ c), loss(c)
        hessian = design.T * (probability * (1 - probability)) @ design + prior
        step = np.linalg.solve(hessian, (is_particle - probability) @ design - prior @ c)
        while not loss(c + step) <= before + policy.NEGLIGIBLE and np.abs(step).max() > policy.NEGLIGIBLE:
            step /= 2
        c += step
        if step @ hessian @ step < policy.LAST_STEP**2:
            break
    # The sandwich estimate: the sampling noise of the gradient, over the curvature
    variance = sum(len(part) * part.var() for part in np.split(probability, [particles])) + policy.NEGLIGIBLE
    return c, float(np.sqrt(variance) / hessian[0, 0])

"""The logarithm of a mean of importance weights, with its error. A lost path has the log-weight −∞."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

GROUP = 128  # The paths from one point that are resampled among themselves. Fewer would give no error bar.
FEWEST_GROUPS = 12  # After resampling only whole groups are independent, and an error bar needs so many.
WORST_PARETO_K = 0.7  # The limit of Vehtari and others, beyond which a mean of weights converges too slowly to trust
FEWEST_IN_TAIL = 10  # Fewer weights say nothing of the tail's shape.
MATERIAL_SHARE = 0.7  # The time step's bias, or a single weight, matters once it adds this share of the tolerance.
STAGE_VARIANCE = 0.75  # The log-weights gain this variance between two resamplings. Up to twice this needs none.
BIAS_OF_VARIANCE = 1 / 6  # Half the variance of the fine paths' errors, which is a third of that of fine less coarse
MOST_STAGES, MOST_REFINEMENTS = 128, 5  # These bound the cost of a path. A refinement halves its time step.
TWIST_NODES = 5  # Gauss nodes for integrating the score into a rough density. Their error costs only variance.


class LogMean(NamedTuple):
    """The logarithm of a mean of weights, with what is known of its error."""

    value: float
    noise: float  # The standard error from sampling
    bias: float  # What the time step may still add to the value
    bias_noise: float  # The standard error of that bias
    pareto_k: float  # The shape of the weights' upper tail. From 1/2 on they have no variance.
    largest_share: float  # What the largest weight adds to the value

    @property
    def error(self) -> float:
        return float(np.hypot(self.noise, self.bias))

    def is_skewed(self, tolerance: float) -> bool:
        """Tell whether weights too rare to have been drawn may matter. The error is then too small."""
        return self.pareto_k > WORST_PARETO_K and self.largest_share > MATERIAL_SHARE * tolerance


def log_mean(fine: np.ndarray, coarse: np.ndarray, has_exits: bool = False) -> LogMean:
    """Average independent weights. `fine` has their logarithms, and `coarse` those with twice the time step.

    The bias is of an order between 1 and 2 in the step, so between the whole and a third of the change from one to the
    other. The value is extrapolated by the middle of that range. The whole change is left as its bias: long steps
    are not yet of any order, and the correction may then have the wrong sign.

    Half the variance of the paths' own changes is a part of that change, and may cancel the rest by chance. So a
    share of it is the least bias. With exits that variance is mostly the luck of touching one, which is no bias.
    """
    if not np.isfinite(fine).any():
        return LogMean(np.nan, np.inf, np.inf, 0, np.nan, np.nan)
    count, shares = len(fine), softmax(fine)
    value, tail = logsumexp(fine) - np.log(count), (pareto_k(shares), shares.max() - 1 / count)
    if not np.isfinite(coarse).any():
        return LogMean(value, shares.std(ddof=1) * count**0.5, np.inf, 0, *tail)
    change, changes = logsumexp(fine) - logsumexp(coarse), shares - softmax(coarse)
    noise, change_noise = (part.std(ddof=1) * count**0.5 for part in (shares + 2 / 3 * changes, changes))
    both = np.isfinite(fine) & np.isfinite(coarse)
    least = (
        0
        if has_exits or both.sum() < 2
        else np.cov(fine[both] - coarse[both], aweights=softmax(fine[both]), ddof=0) * BIAS_OF_VARIANCE
    )
    return LogMean(value + 2 / 3 * change, noise, max(change, float(least), key=abs), change_noise, *tail)


def pareto_k(weights: np.ndarray) -> float:
    """Estimate the tail's shape by Zhang and Stephens's fit, as in Pareto smoothed importance sampling."""
    count = int(min(len(weights) / 5, 3 * len(weights) ** 0.5))
    largest = np.sort(weights)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if count < FEWEST_IN_TAIL or not excess[count // 4] > 0:
        return np.nan
    trials = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    trials = 1 / excess[-1] + trials / (3 * excess[count // 4])
    shapes = np.log1p(-trials[:, None] * excess).mean(axis=1)
    best = softmax(count * (np.log(-trials / shapes) - shapes - 1)) @ trials
    return float(np.log1p(-best * excess).mean())


def resampled(log_weights: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Resample systematically, given a row of log-weights for each group.

    Return the indices of the members that were drawn, and the logarithm of each group's mean weight.
    """
    groups, size = log_weights.shape
    means = logsumexp(log_weights, axis=1) - np.log(size)
    with np.errstate(invalid="ignore"):
        edges = np.nan_to_num(np.exp(log_weights - means[:, None]), nan=1).cumsum(axis=1)
    places = np.arange(size) + random.random((groups, 1))
    return np.minimum(np.stack(list(map(np.searchsorted, edges, places))), size - 1), means

"""Judge the log-density that particles carry against one fitted to their positions.

The carried one is exact for the approximate flow, and so the better on short runs. But it never forgets an error.
The fitted one has no memory, and the error of a fit.
"""

from typing import NamedTuple

import numpy as np

from msbtm.estimation import policy
from msbtm.estimation.density_fit import MEAN_OVER_DEVIATION, Fitted, fit_density, robust_deviation
from msbtm.estimation.opened import Opening
from msbtm.estimation.potential import DriftAt


class Sample(NamedTuple):
    """Particles of one frame, in random order."""

    position: np.ndarray
    log_density: np.ndarray  # The one that they carry
    score: np.ndarray  # The flow's, along the diffusing coordinates

    def first(self, count: int) -> "Sample":
        """The first `count` particles, in float64."""
        return Sample(*(np.asarray(part[:count], np.float64) for part in self))

    def opened(self, opening: Opening, diffusing: np.ndarray) -> "Sample":
        """The sample in the unbounded coordinates of `opening`. `diffusing` indexes those that have a score."""
        (position, slopes), bends = opening(self.position), opening.bends(self.position)
        score = (self.score - bends[:, diffusing]) / slopes[:, diffusing]
        return Sample(position, self.log_density - np.log(slopes).sum(axis=1), score)


class Audit(NamedTuple):
    """The fit, and the estimated mean absolute errors of the two log-densities."""

    fitted: Fitted
    fit_error: float
    carried_error: float
    disagreement: float  # Their difference over what the fit's error explains. Above 1 the carried one is given up.


def audit(
    sample: Sample,
    periods: np.ndarray,
    diffusing: np.ndarray,
    hints: np.ndarray,
    exposure: float,
    overfit: float,
    even: bool = False,
    noise_left: float = 1,
    drift: DriftAt | None = None,
) -> Audit:
    """Fit a log-density to the positions, and compare the carried one with it.

    Args:
        sample: the particles.
        periods: each coordinate's period, or 0 if it is open.
        diffusing: the indices of the coordinates that have a score.
        hints: directions along which the density is likely to vary, as columns, (d, any number).
        exposure: the time integral of mean(s·Ds) since the carried log-density was last right. Only the score s puts
            errors into it, so this bounds their size from point to point.
        overfit: the share of the flow's Fisher information, mean(s²), that cross-validation does not confirm.
        even: whether the particles began as Sobol points.
        noise_left: the share of independent points' sampling noise that the flow has not yet evened out.
        drift: the equation's, whose potential is then a feature of the fit.

    Raises:
        numpy.linalg.LinAlgError: if the sample has no density to fit.
    """
    fitted, few = fit_density(sample.position, periods, hints, even, noise_left, drift), sample.first(policy.SUBSAMPLE)
    # What all its units miss, the fit cannot know. It shows as less Fisher information than the flow has found.
    of_fit = np.mean(fitted.log_density.score(few.position)[:, diffusing] ** 2, axis=0)
    of_flow = np.mean(few.score**2, axis=0) * (1 - np.clip(np.nan_to_num(overfit), 0, 1))
    of_gaussian = 1 / sample.position[:, diffusing].var(axis=0)
    missed_variance = max(float(np.sum((of_flow - of_fit) / (of_flow + of_gaussian))), 0) / 2
    shape_error = float(np.sqrt(fitted.shape_error**2 + missed_variance))
    fit_error = MEAN_OVER_DEVIATION * shape_error + fitted.mass_error
    differences = sample.log_density - fitted.values
    if not np.isfinite(differences).all():
        return Audit(fitted, fit_error, np.inf, np.inf)
    offset, deviation = abs(float(differences.mean())), robust_deviation(differences)
    # A fit that misses detail overstates the entropy, and one that follows noise understates it.
    bias = float(differences.var()) if differences.mean() > 0 else fitted.shape_error**2
    allowed_offset = policy.ENTROPY_SLACK + policy.MASS_ERRORS * fitted.mass_error + bias
    allowed_shape = float(np.hypot(policy.SHAPE_ERRORS * shape_error, policy.SHAPE_SLACK))
    # The two errors are nearly independent, so the fit's own accounts for a part of their difference.
    own = min(np.sqrt(max(deviation**2 - fitted.shape_error**2, (policy.LEAST_OWN_SHARE * deviation) ** 2)), exposure)
    carried_error = MEAN_OVER_DEVIATION * own + max(offset - allowed_offset, 0)
    return Audit(
        fitted, fit_error, carried_error, max(offset / allowed_offset, min(deviation, exposure) / allowed_shape)
    )

"""Judge the log-density that particles carry against one fitted to their positions.

The carried one is exact for the approximate flow, and so the better on short runs. But it never forgets an error.
The fitted one has no memory, and the error of a fit.
"""

from typing import NamedTuple

import numpy as np

from msbtm.estimation.density_fit import Fitted, fit_density, scatter
from msbtm.estimation.opened import Opening

# Disagreements that count for nothing, in the entropy and from point to point.
_ENTROPY_SLACK = 0.008
_SHAPE_SLACK = 0.03
# The fit takes over once the two differ by this many times its own error.
_FIT_ERRORS = 2.0
_SCATTER_TO_MEAN = (2 / np.pi) ** 0.5


class Sample(NamedTuple):
    position: np.ndarray
    log_density: np.ndarray
    score: np.ndarray  # The flow's, along the diffusing coordinates

    def first(self, count: int) -> "Sample":
        return Sample(*(np.asarray(part[:count], np.float64) for part in self))

    def opened(self, opening: Opening, diffusing: np.ndarray) -> "Sample":
        (position, slopes), bends = opening(self.position), opening.bends(self.position)
        score = (self.score - bends[:, diffusing]) / slopes[:, diffusing]
        return Sample(position, self.log_density - np.log(slopes).sum(axis=1), score)


class Audit(NamedTuple):
    fitted: Fitted
    fit_error: float  # Errors are mean absolute ones, in the log-density
    carried_error: float
    strain: float  # The disagreement, over that at which the carried log-density is given up


def stated_accuracy(dim: int) -> float:
    """The mean error of the log-density beyond which a run warns."""
    return 0.2 * max(dim, 2) ** 0.5


def audit(
    sample: Sample,
    periods: np.ndarray,
    diffusing: np.ndarray,
    hints: np.ndarray,
    exposure: float,
    overfit: float,
    even: bool = False,
    noise_left: float = 1,
) -> Audit:
    """`exposure` is the integral of mean(s·Ds) since the log-density was last right. The score's errors scale with it.
    `overfit` is the share of the flow's Fisher information that cross-validation does not confirm.

    Raises:
        numpy.linalg.LinAlgError: if the sample has no density to fit.
    """
    fitted = fit_density(sample.position, periods, hints, even, noise_left)
    # What all its units miss, the fit cannot know. It shows as less Fisher information than the flow has found.
    ours = np.mean(fitted.log_density.score(sample.position[:4096])[:, diffusing] ** 2, axis=0)
    flows = np.mean(sample.score[:4096] ** 2, axis=0) * (1 - np.clip(np.nan_to_num(overfit), 0, 1))
    missed = max(float(np.sum((flows - ours) / (flows + 1 / sample.position[:, diffusing].var(axis=0)))), 0) / 2
    error = float(np.sqrt(fitted.shape_error**2 + missed))
    fit_error = _SCATTER_TO_MEAN * error + fitted.mass_error
    gaps = sample.log_density - fitted.values
    if not np.isfinite(gaps).all():
        return Audit(fitted, fit_error, np.inf, np.inf)
    # A fit that misses detail overstates the entropy, and one that follows noise understates it.
    offset, shape = float(gaps.mean()), min(scatter(gaps), exposure)
    allowed = _ENTROPY_SLACK + 3 * fitted.mass_error + (float(gaps.var()) if offset > 0 else fitted.shape_error**2)
    strain = max(abs(offset) / allowed, shape / np.hypot(_FIT_ERRORS * error, _SHAPE_SLACK))
    return Audit(fitted, fit_error, _SCATTER_TO_MEAN * shape + max(abs(offset) - allowed, 0), float(strain))

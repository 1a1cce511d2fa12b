"""Equal values in a start, as in rounded data or a column of a few levels.

They have no density, and a deterministic flow never parts them. So such a run begins as the SDE, until the noise has
blurred each group of equal values into its neighbours, or into a peak that the score can follow.
"""

import numpy as np

from msbtm.model import probes
from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation
from msbtm.model.evaluation import Evaluation
from msbtm.model.formula_start import Normalised
from msbtm.model.sampling import Draws
from msbtm.model.starts import Particles, Sampler

_POINTS = 8192
_NEGLIGIBLE_SHARE = 0.01  # Ties among so few particles are ignored. Any large sample in float32 has some.
_MOST_GROUPS = 1024
# A row of Gaussians whose standard deviation is half their spacing is flat to within 1.4%.
_SHARE_OF_SPACING = 0.5
_WIDEST_BLUR = 0.25  # In the cloud's standard deviations. The score can follow a lone peak this wide.


def blur_needed(equation: Equation, particles: int, seed: int, first: float, last: float) -> np.ndarray:
    """The variance that noise must add to each diffusing coordinate to blur its ties, as a share of the cloud's.

    It is 0 for a coordinate that gets no noise between the times `first` and `last`.
    """
    start = uncut(equation.start)
    if not isinstance(start, Particles | Sampler) or isinstance(start, Normalised):
        return np.zeros(len(equation.diffusing))
    x = equation.draw(Draws(min(particles, _POINTS), seed, sobol=False))
    z, tried = x / equation.sphere.pooled(x.std(axis=0)), np.resize(x, (probes.POINTS, equation.dim))
    spacings = np.maximum([_spacing_of_values(z[:, axis]) for axis in equation.diffusing], _spacing_of_rows(z))
    diffusion = Evaluation(equation, first, tried).diffusion_diagonals(np.linspace(first, last, len(tried)), tried)
    noisy = diffusion[:, equation.diffusing].any(axis=0) | (equation.collisions is not None)
    return noisy * np.minimum(_SHARE_OF_SPACING * spacings, _WIDEST_BLUR) ** 2


def ripple(needed: np.ndarray, left: np.ndarray) -> float:
    """The mean error of a smooth log-density, while the variance `left` of the `needed` blur is still to be added."""
    added = 1 - np.max(left / np.maximum(needed, 1e-300), initial=0)
    return float(4 / np.pi * np.exp(-2 * np.pi**2 * _SHARE_OF_SPACING**2 * added))


def _spacing_of_values(values: np.ndarray) -> float:
    """The width that a group of equal values would fill at the density around it, as a root mean square."""
    ordered = np.sort(values)
    _, firsts, counts = np.unique(ordered, return_index=True, return_counts=True)
    below, above = (ordered[np.clip(at, 0, len(values) - 1)] for at in (firsts - counts // 2, firsts + 3 * counts // 2))
    sides = np.maximum((below < ordered[firsts]).astype(int) + (above > ordered[firsts]), 1)
    return _over_particles((above - below) / sides, counts)


def _spacing_of_rows(z: np.ndarray) -> float:
    """The distance from a repeated row to the nearest other, in each coordinate."""
    from scipy.spatial import KDTree  # Slow to import

    rows, counts = np.unique(z, axis=0, return_counts=True)
    if not (repeated := np.flatnonzero(counts > 1)).size:
        return 0.0
    tried = repeated[:: len(repeated) // _MOST_GROUPS + 1]
    gaps = np.zeros(len(rows))
    gaps[repeated] = np.interp(repeated, tried, KDTree(rows).query(rows[tried], k=[2])[0][:, 0])
    return _over_particles(gaps / z.shape[1] ** 0.5, counts)


def _over_particles(widths: np.ndarray, counts: np.ndarray) -> float:
    """The root mean square of the groups' widths over all particles, or 0 if hardly any particle is tied."""
    shares = np.where(counts > 1, counts, 0) / counts.sum()
    return float(np.sqrt(shares @ widths**2)) if shares.sum() > _NEGLIGIBLE_SHARE else 0.0

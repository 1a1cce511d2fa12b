"""The Gaussians that stand in for a `Point`: a narrow one to start from, and a wide one to probe the equation on.

Variances add, so a start 300 times narrower than the cloud changes its variance by a part in 100,000.
"""

import numpy as np

from msbtm.errors import InputError
from msbtm.model.equation import Equation
from msbtm.model.evaluation import Evaluation
from msbtm.model.starts import Gaussian, Point

_NARROWING = 300
_ROUNDINGS = 2000  # The narrowest spread that the numbers resolve well
_SUBSTEPS = 16
_FRAMES_PROBED = 100


def stand_ins(equation: Equation, start: float, every: float, dtype: np.dtype) -> tuple[Equation, Equation, str]:
    """The equation from the narrow start and from the wide one, and any doubt about the first."""
    assert isinstance(equation.start, Point)
    point, bounds = equation.start.position, equation.bounds
    later = _spread(equation, point, start, _FRAMES_PROBED * every)
    if not (reached := np.isfinite(later) & (later > 0)).all():
        raise InputError(
            f"From this Point no noise reaches {equation.names[reached.argmin()]}, or the equation is not finite "
            "there, so there is no density. Start from a narrow Gaussian instead."
        )
    soon = _spread(equation, point, start, every)
    room = np.minimum(np.where(equation.periods > 0, equation.periods, np.inf), bounds.high - bounds.low) / 4
    soon, later = (np.minimum(each, room) for each in (np.where(soon > 0, soon, later / _FRAMES_PROBED), later))
    narrow = np.maximum(soon / _NARROWING, _ROUNDINGS * np.finfo(dtype).eps * np.abs(point))
    doubt = ""
    if (share := narrow / later).max() > 0.05:
        doubt = (
            f"In {equation.names[share.argmax()]} the Point is blurred by {narrow[share.argmax()]:.2g}, the least "
            f'that {dtype} resolves there. Set precision = "float64", or shift the coordinate.'
        )
    # Rounded, so that another processor resumes the same run.
    spreads = (np.array([float(f"{value:.2g}") for value in each]) for each in (narrow, np.maximum(later / 4, narrow)))
    first, second = (equation.starting_from(Gaussian(point, spread**2)) for spread in spreads)
    return first, second, doubt


def _spread(equation: Equation, point: np.ndarray, t: float, span: float) -> np.ndarray:
    """Roughly, by the linearised equation, after this span or once the drift has had time to act."""
    dim, terms = equation.dim, Evaluation(equation, t, point[None])
    covariance, point = np.zeros((dim, dim)), equation.bounds.inside(point, np.float32)
    for _ in range(_SUBSTEPS):
        drift, slopes = terms.with_slopes(equation.drift, t, np.tile(point, (dim, 1)), along=np.eye(dim))
        slopes, diffusion = np.nan_to_num(slopes.T, posinf=0, neginf=0), terms.diffusion_matrices(t, point[None])[0]
        step = min(span, 1 / (np.abs(np.linalg.eigvals(slopes)).max() + 1e-300)) / _SUBSTEPS
        carried = np.eye(dim) + step * slopes
        covariance = carried @ (covariance + 2 * step * diffusion) @ carried.T
        # The flux form's drift may point out of an edge where the SDE's points in.
        _, spreading = terms.with_slopes(equation.diffusion, t, np.tile(point, (dim, 1)), along=np.eye(dim))
        speed = drift[0]
        if equation.varying_diffusion:
            speed = speed + np.einsum("kkl->l" if equation.full_diffusion else "kk->k", spreading)
        point, t = equation.bounds.inside(point + step * np.nan_to_num(speed), np.float32), t + step
    return np.sqrt(np.abs(np.diag(covariance)))

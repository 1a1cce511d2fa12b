"""The Gaussians that stand in for a `Point`: a narrow one to start from, and a wide one to probe the equation on.

Variances add, so a start 300 times narrower than the cloud changes its variance by a part in 100,000.
"""

from collections.abc import Iterator

import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_or_zero, to_two_digits
from msbtm.model.equation import Equation
from msbtm.model.evaluation import Evaluation
from msbtm.model.probes import POINTS
from msbtm.model.starts import Gaussian, Point

_NARROWING = 300
_ROUNDINGS = 2000  # A start is at least this many rounding errors wide.
_SUBSTEPS = 16
_FRAMES_PROBED = 100
_MOST_HALVINGS = 200


def stand_ins(
    equation: Equation, start: float, every: float, dtype: np.dtype, needs_density: bool = True
) -> tuple[Equation, Equation, str]:
    """The equation with the narrow Gaussian as its start, the same with the wide one, and a warning or "".

    The widths come from how far noise spreads the point: `soon` is after one frame, and `later` after many.
    """
    assert isinstance(equation.start, Point)
    point, bounds, limits = equation.start.position, equation.bounds, np.finfo(dtype)
    terms, soon, later = Evaluation(equation, start, point[None]), np.zeros(equation.dim), np.zeros(equation.dim)
    for t in _onsets(terms, point, start, every):
        spreads = (_spread(terms, point, t, span) for span in (every, _FRAMES_PROBED * every))
        soon, later = np.where(later > 0, [soon, later], np.nan_to_num([*spreads], posinf=0))
        if (reached := later > 0).all():
            break
    if needs_density and not reached.all():
        raise InputError(
            f"From this Point no noise reaches {equation.names[reached.argmin()]}, or the equation is not finite "
            "there, so there is no density. Start from a narrow Gaussian instead."
        )
    # Steps are measured by the cloud's spread, which a coordinate that moves must therefore have.
    if not reached.all():
        drift = terms.values(equation.drift, _times(equation, start, every), np.tile(point, (2 * POINTS, 1)))
        if (moving := ~reached & (np.abs(drift) > 0).any(axis=0)).any():
            raise InputError(
                f"From this Point no noise reaches {equation.names[moving.argmax()]}, so it moves with no spread by "
                "which to measure the steps. Write it as a function of t, or start from a Gaussian."
            )
    least = np.maximum(_ROUNDINGS * limits.eps * np.abs(point), 4 * float(limits.tiny) ** (1 / 3))
    later = np.where(reached, later, _FRAMES_PROBED * least)
    room = np.minimum(np.where(equation.periods > 0, equation.periods, np.inf), bounds.high - bounds.low) / 4
    room = np.where(equation.sphere.holds(equation.dim), 1, room)
    soon, later = (np.minimum(each, room) for each in (np.where(soon > 0, soon, later / _FRAMES_PROBED), later))
    clear = _short_of_exits(terms, start, point, later)
    narrow, doubt = np.maximum(np.minimum(soon, clear) / _NARROWING, least), ""
    if (share := narrow / clear).max() > 0.05:
        doubt = (
            f"In {equation.names[share.argmax()]} the Point is blurred by {narrow[share.argmax()]:.2g}, the least "
            f"that {dtype} resolves there. "
            + ('Set precision = "float64", or shift' if dtype == np.float32 else "Shift")
            + " and rescale the coordinate."
        )
        if (_short_of_exits(terms, start, point, 3 * narrow) < 3 * narrow).any():
            raise InputError(f"The precision is too low to tell the start from an exit. {doubt}")
    on_sphere = equation.sphere.holds(equation.dim)  # There the Gaussians must be round.
    widths = (np.where(on_sphere, (each * on_sphere).max(), each) for each in (narrow, np.maximum(later / 4, narrow)))
    rounded = map(np.vectorize(to_two_digits), widths)
    point = equation.sphere.onto(point)
    first, second = (equation.starting_from(Gaussian(point, spread**2)) for spread in rounded)
    return first, second, doubt


def _onsets(terms: Evaluation, point: np.ndarray, start: float, every: float) -> Iterator[float]:
    """The start time, and then roughly the first time at which each coordinate has noise."""
    yield start
    times = _times(terms.equation, start, every)
    noisy = terms.diffusion_diagonals(times, np.tile(point, (len(times), 1))) > 0
    yield from np.unique(times[noisy.argmax(axis=0)[noisy.any(axis=0)]])


def _times(equation: Equation, start: float, every: float) -> np.ndarray:
    """Times at which to look for noise or drift, in order. They ignore the end, so an extended run starts alike."""
    marks = np.union1d(equation.landmarks, equation.breaks)
    marks = np.append(start, marks[marks > start][:POINTS])
    between = np.resize(np.append(start, (marks[1:] + marks[:-1]) / 2), POINTS)  # A pulse may lie between any two.
    return np.sort(np.append(start + every * np.geomspace(1e-6, 1e12, POINTS), between))


def _short_of_exits(terms: Evaluation, t: float, point: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Halve each length until a move of that length, either way along its coordinate, ends inside the exits."""
    for _ in range(_MOST_HALVINGS):
        moves = np.diag(lengths)
        if (inside := _inside(terms, t, point + moves) & _inside(terms, t, point - moves)).all():
            break
        lengths = np.where(inside, lengths, lengths / 2)
    return lengths


def _inside(terms: Evaluation, t: float, x: np.ndarray) -> np.ndarray:
    """`terms.inside`, with the points repeated up to the probes' count so that the probes' program serves."""
    return terms.inside(t, np.resize(x, (POINTS, x.shape[1])))[: len(x)]


def _spread(terms: Evaluation, point: np.ndarray, t: float, span: float) -> np.ndarray:
    """Roughly the standard deviations to which noise spreads the point, by the linearised equation.

    They are those after `span`, or after the drift's own time scale if that is shorter.
    """
    equation, dim = terms.equation, terms.equation.dim
    covariance, point = np.zeros((dim, dim)), equation.bounds.inside(point, np.float32)
    for _ in range(_SUBSTEPS):
        copies, axes = np.tile(point, (dim, 1)), np.eye(dim)
        drift, slopes = terms.with_slopes(equation.drift, t, copies, along=axes)
        slopes, diffusion = finite_or_zero(slopes.T), terms.diffusion_matrices(t, point[None])[0]
        step = min(span, 1 / (np.abs(np.linalg.eigvals(slopes)).max() + 1e-300)) / _SUBSTEPS
        carried = axes + step * slopes
        covariance = carried @ (covariance + 2 * step * diffusion) @ carried.T
        # The flux form's drift may point out of an edge where the SDE's points in.
        speed = drift[0]
        if equation.varying_diffusion:
            _, spreading = terms.with_slopes(equation.diffusion, t, copies, along=axes)
            speed = speed + np.einsum("kkl->l" if equation.full_diffusion else "kk->k", spreading)
        ahead = equation.bounds.inside(point + step * np.nan_to_num(speed), np.float32)
        if _inside(terms, t + step, ahead[None])[0]:  # Beyond an exit the terms may be undefined.
            point, t = ahead, t + step
        elif _inside(terms, t + step, point[None])[0]:
            t += step
    return np.sqrt(np.abs(np.diag(covariance)))

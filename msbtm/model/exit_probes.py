"""Refuse exits and resets that cannot be what the user meant."""

import numpy as np

from msbtm.errors import InputError
from msbtm.model.evaluation import Evaluation

_MOST_OUTSIDE, _NEGLIGIBLE = 0.4, 1e-3  # Shares of the start
_NEWTON_STEPS = 24


def start_doubt(terms: Evaluation, t: float, start: np.ndarray) -> str:
    """For a sample of the start. A tail of it may lie beyond the exits."""
    equation = terms.equation
    assert equation.exits
    beyond = terms.values(equation.exits, t, start) <= 0
    share, name = beyond.any(axis=1).mean(), equation.exit_names[beyond.mean(axis=0).argmax()]
    if share >= _MOST_OUTSIDE:
        raise InputError(
            f"{share:.0%} of the start lies on or beyond the exit '{name}'. An exit's function must be positive "
            "inside: change its sign, or move the start."
        )
    return f"About {share:.1%} of the start lay beyond the exit '{name}', and left at once." * bool(share > _NEGLIGIBLE)


def require_reachable(terms: Evaluation, times: np.ndarray, x: np.ndarray) -> None:
    """Each exit must be somewhere, and noise or the drift must carry mass across it. A reset must land inside."""
    equation, centre = terms.equation, x.mean(axis=0)
    assert equation.exits
    wide = equation.bounds.inside(centre + (x - centre) * np.geomspace(1, 1e3, len(x))[:, None])
    for number, name in enumerate(equation.exit_names):
        points, slopes, found = _on_the_exit(terms, number, times, wide)
        if not found.any():
            if (terms.values(equation.exits, times, wide)[:, number] > 0).all():
                raise InputError(f"Nothing can reach the exit '{name}': its function is nowhere 0 within the bounds.")
            continue
        noise = np.einsum("nk,nkl,nl->n", slopes, terms.diffusion_matrices(times, points), slopes)
        delay = 1e-3 * (times[-1] - times[0])
        receding = np.diff([terms.values(equation.exits, t, points)[:, number] for t in (times, times + delay)], axis=0)
        approach = -np.sum(slopes * terms.whole_drift(times, points), axis=1) - receding[0] / delay
        # Where a term feels the cloud, this sample of it does not tell.
        certain = not (equation.kernel or equation.statistics or equation.collisions or equation.extra_terms)
        if certain and not ((noise > 0) | (approach > 0))[found].any():
            raise InputError(
                f"Nothing can reach the exit '{name}': no noise acts across it, and the drift does not lead into it. "
                "Give that direction some diffusion, or remove the exit."
            )
        if equation.reset:
            landed = terms.values(equation.reset, times, points)
            inside = (terms.values(equation.exits, times, landed) > 0).all(axis=1) & equation.bounds.contains(landed)
            if not inside[found].any():
                place = np.array2string(landed[found.argmax()], precision=4, threshold=8)
                raise InputError(
                    f"From the exit '{name}' the reset lands at {place}, which is not inside the exits and bounds. "
                    "Make it return a point where every exit's function is positive."
                )


def _on_the_exit(terms: Evaluation, number: int, times: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """By Newton's method: the points, the gradients of the exit's function there, and which points have arrived."""
    equation = terms.equation
    assert equation.exits
    size = np.median(np.abs(terms.values(equation.exits, times, x)[: len(x) // 8, number]))
    for _ in range(_NEWTON_STEPS):
        each = [terms.with_slopes(equation.exits, times, x, along=axis) for axis in np.eye(equation.dim)]
        gaps, slopes = each[0][0][:, number], np.column_stack([part[:, number] for _, part in each])
        if (found := np.abs(gaps) < 1e-3 * size).all():
            break
        with np.errstate(all="ignore"):
            move = np.nan_to_num(-gaps[:, None] * slopes / np.sum(slopes**2, axis=1)[:, None], posinf=0, neginf=0)
        x = np.where(found[:, None], x, equation.bounds.inside(x + move))
    return x, slopes, found

"""Find where the exits lie, and refuse exits and resets that cannot be what the user meant.

An exit is the set where its function is not positive. So no test here rests on the size of a function's values.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_or_zero, point_text, with_coordinate
from msbtm.model.bounds import Bounds
from msbtm.model.equation import Equation
from msbtm.model.evaluation import Evaluation

_MOST_OUTSIDE, _NEGLIGIBLE = 0.4, 1e-3  # The shares of a start beyond the exits that are refused, and ignored
_NEWTON_STEPS, _HALVINGS = 64, 30
_OVERSHOOT = 1.1  # Newton's own steps would never cross a convex function's zero.


def start_doubt(terms: Evaluation, t: float, start: np.ndarray) -> str:
    """A warning if a tail of this sample of the start lies beyond the exits, or else "". A large share is refused."""
    _require_defined(terms, t, start)
    share, name = _share_beyond(terms, t, start)
    if share >= _MOST_OUTSIDE:
        raise InputError(
            f"{share:.0%} of the start lies on or beyond the exit '{name}'. An exit's function must be positive "
            "inside: change its sign, or move the start."
        )
    return f"About {share:.1%} of the start lay beyond the exit '{name}', and left at once." * bool(share > _NEGLIGIBLE)


def require_returns_inside(terms: Evaluation, times: np.ndarray, returns: np.ndarray) -> None:
    """Refuse a sample of the reset's law that lies largely beyond the exits, both at first and over the run.

    If only a tail does, or an exit moves over it later, the run itself warns.
    """
    share, name = min(_share_beyond(terms, t, returns) for t in (times[0], times))
    if share >= _MOST_OUTSIDE:
        raise InputError(
            f"{share:.0%} of the reset lies on or beyond the exit '{name}'. "
            "Move it to where every exit's function is positive."
        )


def _share_beyond(terms: Evaluation, t: float | np.ndarray, x: np.ndarray) -> tuple[float, str]:
    """The share of the points that is beyond some exit, and the name of the exit with the most."""
    beyond = terms.beyond(t, x)
    return beyond.any(axis=1).mean(), terms.equation.exit_names[beyond.mean(axis=0).argmax()]


def _require_defined(terms: Evaluation, t: float, x: np.ndarray) -> None:
    """Refuse an exit whose function turns NaN without first falling to 0, which would act as a false exit.

    A function may be NaN beyond its zero, as a square root is.
    """
    values, inside = terms.exit_values(t, x), terms.inside(t, x)
    for number in np.flatnonzero(np.isnan(values).any(axis=0)):
        undefined = np.isnan(values[:, number])
        if inside.any():
            anchors = np.resize(x[inside], x.shape)
            near, far = (terms.exit_values(t, each) for each in _bisected(terms, t, anchors, x))
            undefined &= np.isnan(far[:, number]) & (near[:, number] > 0.1 * np.median(values[inside, number]))
        if undefined.any():
            name, place = terms.equation.exit_names[number], point_text(x[undefined.argmax()])
            raise InputError(
                f"The exit '{name}' is not finite at x = {place}, "
                "where the start puts particles. Define it there, or keep particles away with `bounds`."
            )


def pulled_inside(terms: Evaluation, t: float | np.ndarray, x: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Move each point that is beyond an exit halfway to its anchor, again and again until it is inside."""
    for _ in range(2 * _HALVINGS):
        if (inside := terms.inside(t, x)).all():
            break
        x = np.where(inside[:, None], x, (x + anchors) / 2)
    return x


def without_hidden_bounds(equation: Equation, times: np.ndarray, x: np.ndarray) -> Equation:
    """Drop each bound that lies on or beyond the exits. It would reflect paths that have in fact left.

    The start stays cut to it, and the other terms still see no point beyond it.
    """
    if not (equation.exits and (bounds := equation.bounds)):
        return equation
    unbounded = replace(equation.exits, bounds=Bounds.of((-np.inf, np.inf), equation.dim))
    terms, ends = Evaluation(replace(equation, exits=unbounded), times[0], x), np.stack([bounds.low, bounds.high])
    wide, rounding = _widened(x), 4 * np.finfo(jnp.result_type(float)).eps
    short_of_corners = _widened_within(bounds, x)

    def inside(points: np.ndarray, axis: int, *places: float) -> np.ndarray:
        moved = (with_coordinate(points, axis, place) for place in places)
        return np.all([terms.inside(times, each) for each in moved], axis=0)

    for side, axis in np.argwhere(np.isfinite(ends)):
        end, inwards = ends[side, axis], 1 - 2 * side
        edge = end, end - inwards * rounding * abs(end)
        is_wall = inside(short_of_corners, axis, *edge)
        if not (is_wall.any() or inside(bounds.inside(wide), axis, *edge).any()):
            ends[side, axis] = -inwards * np.inf
            continue
        beside = end + inwards * max(1e-6 * x[:, axis].std(), rounding * abs(end))
        if (~is_wall & inside(short_of_corners, axis, beside))[1:].any():  # A moving exit may set out from a wall.
            raise InputError(
                f"An exit lies on only a part of the bound {equation.names[axis]} = {end:g}, which would reflect the "
                "paths that reach it. Let the exit reach some way inside the bound."
            )
    kept = Bounds(*ends)
    return replace(equation, bounds=kept, exits=replace(equation.exits, bounds=kept))


def require_reachable(terms: Evaluation, times: np.ndarray, x: np.ndarray) -> None:
    """Refuse an exit that is nowhere, or that neither noise nor drift crosses, or whose reset lands outside.

    The points `x` are inside at the first of the `times`.
    """
    equation = terms.equation
    # If a term depends on the cloud or the time, an exit that is not crossed now may still be crossed later.
    certain = not (equation.kernel or equation.statistics or equation.extra_terms or equation.timed)
    certain &= not (equation.feels_mass or equation.feels_density)
    certain &= not (equation.feels_exit_rate and len(equation.exit_names) > 1)
    for number, name in enumerate(equation.exit_names):
        if name not in (equation.problem.exits or ()):  # It is another species' exit.
            continue
        beyond, found = _beyond_the_exit(terms, number, times, x)
        if not found.any():
            # A search cannot rule out a small exit whose function gives it no slope to follow.
            if not exits_have_steps(terms, times, x, number):
                raise InputError(f"Nothing can reach the exit '{name}': its function is nowhere 0 within the bounds.")
            continue
        points, past = _bisected(terms, times, x, beyond)
        found &= terms.inside(times, points) & terms.beyond(times, past)[:, number]
        if not found.any():  # Other exits hide it.
            continue
        rows = np.resize(np.flatnonzero(found), len(x))
        when, points = times[rows], points[rows]
        touches = not (terms.exit_values(times, beyond)[:, number] < 0).any()
        if certain and not _is_crossed(terms, number, when, points, x.std(axis=0) + np.abs(points - x), touches):
            raise InputError(
                f"Nothing can reach the exit '{name}': no noise acts across it, and the drift does not lead into it. "
                "Give that direction some diffusion, or remove the exit."
            )
        if equation.reset:
            landed = terms.values(equation.reset, when, past[rows])
            if not (terms.inside(when, landed) & equation.bounds.contains(landed)).any():
                raise InputError(
                    f"From the exit '{name}' the reset lands at {point_text(landed[0])}, which is not inside the exits "
                    "and bounds. Make it return a point where every exit's function is positive."
                )


def exits_have_steps(terms: Evaluation, times: np.ndarray, x: np.ndarray, number: int | slice = slice(None)) -> bool:
    """Whether an exit's function has no slope at some points inside, as a step function has none."""
    if not (exits := terms.equation.exits) or exits.affine:
        return False
    # The directions are not scaled by the cloud's spread, since a small spread times a small slope would round to 0.
    along = np.random.default_rng(0).normal(size=x.shape)
    for points in (x, _widened_within(terms.equation.bounds, x)):
        values, slopes = terms.with_slopes(exits, times, points, along=along)
        if (slopes[(values > 0).all(axis=1), number] == 0).any():
            return True
    return False


def _widened(x: np.ndarray) -> np.ndarray:
    """The sample with each point moved out from the mean by its own factor, from 1 to 1000.

    The factors are shuffled, because a point's place in the sample also sets the time at which it is tried.
    """
    factors = np.random.default_rng(0).permutation(np.geomspace(1, 1e3, len(x)))
    return x.mean(axis=0) + (x - x.mean(axis=0)) * factors[:, None]


def _widened_within(bounds: Bounds, x: np.ndarray) -> np.ndarray:
    """The widened sample, in which a point that would leave the bounds stays where it was."""
    wide = _widened(x)
    return np.where(bounds.contains(wide)[:, None], wide, x)


def _beyond_the_exit(terms: Evaluation, number: int, times: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Search for points on or beyond an exit, by Newton's method from far around `x`. A mask tells which arrived."""
    equation, spread = terms.equation, x.std(axis=0)
    assert equation.exits
    points = equation.bounds.inside(_widened(x))
    found = terms.beyond(times, points)[:, number]
    for _ in range(_NEWTON_STEPS):
        if found.mean() > 0.1:
            break
        each = [terms.with_slopes(equation.exits, times, points, along=axis) for axis in np.eye(equation.dim)]
        with np.errstate(all="ignore"):
            rates = np.column_stack([slopes[:, number] / values[:, number] for values, slopes in each]) * spread
            move = finite_or_zero(-rates / np.sum(rates**2, axis=1)[:, None])
        points = np.where(found[:, None], points, equation.bounds.inside(points + _OVERSHOOT * move * spread))
        found = terms.beyond(times, points)[:, number]
        # A function may touch 0 and rise again.
        found |= move.any(axis=1) & (np.abs(move).max(axis=1) < 1e-12)
    return points, found


def _bisected(terms: Evaluation, t: float | np.ndarray, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points just short of the exits and just beyond, on segments that cross one."""
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        inside = terms.inside(t, middle)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return inner, outer


def _is_crossed(
    terms: Evaluation, number: int, times: np.ndarray, x: np.ndarray, scale: np.ndarray, touches: bool
) -> bool:
    """Whether, beside an exit, a short move with the noise changes its function or one with the drift lowers it."""

    def after(direction: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            move = np.nan_to_num(direction / np.abs(direction / scale).max(axis=1, keepdims=True))
        return terms.exit_values(times, x + np.geomspace(1e-6, 0.1, len(x))[:, None] * move)[:, number]

    draws = np.random.default_rng(0).normal(size=x.shape) / scale
    kick, drift = np.einsum("nkl,nl->nk", terms.diffusion_matrices(times, x), draws), terms.whole_drift(times, x)
    here = after(0 * x)
    # Any move passes right through a function that only touches 0, so there the drift's direction does not show.
    return bool(((after(kick) != here) | ~(after(drift) >= here) | (touches & (after(-drift) > here))).any())

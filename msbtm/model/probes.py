"""Evaluate an equation on a sample of its start, to catch bad values and learn its kernel's nature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import require_semidefinite
from msbtm.model.equation import Equation
from msbtm.model.kernels import LinearKernel, SeparableKernel
from msbtm.model.sampling import Draws
from msbtm.model.user_code import full_precision, located

_POINTS = 512
_MOST_BODIES = 32


@dataclass(frozen=True)
class Traits:
    """What probing found out."""

    singular: bool = False  # The kernel is unbounded or jumps where two particles meet.
    translation_invariant: bool = False
    reads: tuple[int, ...] = ()  # The coordinates on which the kernel depends
    drift_jumps: bool = False
    affine: bool = False  # The drift and kernel are, and the diffusion is the same everywhere.
    bodies: tuple[tuple[int, ...], ...] = ()  # The coordinates of each, if the drift is that of identical bodies


def probe(equation: Equation, start: float, end: float) -> Traits:
    x = equation.draw(Draws(_POINTS, sobol=False))
    spread = x.std(axis=0)
    if (flat := spread <= 1e-12 * np.abs(x).max(axis=0)).any():
        raise InputError(
            f"Every particle starts at the same {equation.names[flat.argmax()]}, so there is no density. "
            "Give the start some spread."
        )
    problem = equation.problem
    times = np.full(_POINTS, start)
    drift = _with_slopes(equation.drift, 1)
    _require_sound(equation, located("The drift", problem.drift), lambda x: drift(times, x), x)
    throughout = np.linspace(start, end, _POINTS)
    affine = _straight(lambda x: drift(throughout, x)[0], x)
    if callable(problem.diffusion):
        what = located("The diffusion", problem.diffusion)
        diffusion = _with_slopes(equation.diffusion, 1)
        values = _require_sound(equation, what, lambda x: diffusion(times, x), x)
        # Later on the cloud is elsewhere, so only the symmetry and sign of finite values are judged.
        later = np.nan_to_num(diffusion(throughout, x)[0], posinf=0, neginf=0)
        affine &= not diffusion(throughout, x)[1].any()
        for sample in (values, later):
            require_semidefinite(sample if equation.full_diffusion else sample[..., None, None], what)
    if equation.log_density is not None and (given := getattr(problem.initial, "log_density", None)):
        what = located("The start's log_density", given)
        _require_sound(equation, what, _with_slopes(equation.log_density, 0), x)
    traits = _kernel_traits(equation, x, spread)
    traits["bodies"] = _bodies(lambda x: drift(times, x)[0], x)
    traits["affine"] = affine and traits.get("affine", True)
    return Traits(**traits, drift_jumps=_jumps(lambda x: drift(times, x)[0], x))


def _with_slopes(function: Callable[..., jax.Array], argument: int) -> Callable[..., tuple[np.ndarray, ...]]:
    """A numpy function of many points: the values, and their slopes along one argument's diagonal."""

    def one(*values: jax.Array) -> tuple[jax.Array, jax.Array]:
        def varied(point: jax.Array) -> jax.Array:
            return function(*values[:argument], point, *values[argument + 1 :])

        with full_precision():
            return jax.jvp(varied, (values[argument],), (jnp.ones_like(values[argument]),))

    compiled = jax.jit(jax.vmap(one))
    return lambda *values: tuple(np.asarray(part, np.float64) for part in compiled(*values))


def _require_sound(equation: Equation, what: str, function: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    """Refuse values that are not finite or not periodic. Returns the values."""
    values, slopes = function(x)
    for part, name in ((values, "is"), (slopes, "has a derivative that is")):
        if not (finite := np.isfinite(part.reshape(len(x), -1)).all(axis=1)).all():
            point = np.array2string(x[finite.argmin()], precision=4, threshold=8)
            raise InputError(
                f"{what} {name} not finite at x = {point}, where the start puts particles. "
                "Make it smooth there, or move the start."
            )
    for axis in np.flatnonzero(equation.periods):
        if not _alike(function(x + np.eye(equation.dim)[axis] * equation.periods[axis])[0], values, 1e-2):
            raise InputError(
                f"{what} is not periodic in {equation.names[axis]}, whose period is "
                f"{equation.periods[axis]:.6g}. Write it with sin and cos, or wrap its argument."
            )
    return values


def _alike(values: np.ndarray, reference: np.ndarray, tolerance: float) -> bool:
    """Equal at nearly all points. A few may differ, because rounding is large next to a singularity."""
    close = np.abs(values - reference) <= tolerance * (np.abs(reference) + np.abs(reference).mean(axis=0))
    return bool(close.reshape(len(values), -1).all(axis=1).mean() > 0.99)


def _straight(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> bool:
    """Whether the function is affine along segments that reach well beyond the cloud."""
    reach = 3 * (np.roll(x, 1, axis=0) - x)
    with np.errstate(invalid="ignore"):
        return _alike((function(x + reach) + function(x - reach)) / 2, function(x), 1e-4)


def _kernel_traits(equation: Equation, x: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
    if equation.kernel is None:
        return {}
    if isinstance(equation.kernel, LinearKernel):
        if equation.kernel.matrix[:, equation.periods > 0].any():
            raise InputError("A LinearKernel is not periodic. Use a SeparableKernel of sines and cosines.")
        return {"translation_invariant": True, "reads": tuple(range(equation.dim))}
    what = located("The kernel", equation.problem.kernel)
    kernel = _with_slopes(equation.kernel, 0)
    # Near partners as well as far ones, because a short-ranged kernel is zero for most pairs.
    closeness = np.geomspace(1, 1e-2, len(x))[:, None]
    y = x + closeness * (np.roll(x, 1, axis=0) - x + 1e-2 * spread)
    values = _require_sound(equation, what, lambda x: kernel(x, y), x)
    _require_sound(equation, what, lambda y: kernel(x, y), y)
    nudges = np.diag(0.37 * spread)
    reads = [
        axis
        for axis, nudge in enumerate(nudges)
        if (kernel(x, y + nudge)[0] != values).any() or (kernel(x + nudge, y)[0] != values).any()
    ]
    shift = 3 * spread * np.random.default_rng(0).normal(size=x.shape)
    # A smooth kernel follows its tangent away from a self-pair; a singular one does not.
    at_self, slope = kernel(x, x)
    gap = 1e-3 * spread[reads or [0]].min()
    with np.errstate(invalid="ignore"):
        departure = np.abs(kernel(x + gap, x)[0] - at_self - gap * slope)
        smooth = (departure <= 0.2 * np.abs(gap * slope) + 1e-2 * np.abs(values).max(axis=0)).all()
    finite = np.isfinite(at_self).all() and np.isfinite(slope).all()
    return {
        "singular": not (finite and smooth) and not isinstance(equation.kernel, SeparableKernel),
        "translation_invariant": _alike(kernel(x + shift, y + shift)[0], values, 1e-3),
        "reads": tuple(reads or [0]),
        "affine": _straight(lambda x: kernel(x, y)[0], x),
    }


def _bodies(drift: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """The most bodies that the drift treats alike and couples nonlinearly, listed body by body or axis by axis."""
    dim, values = x.shape[1], drift(x)

    def exchangeable(bodies: np.ndarray) -> bool:
        for reordered in (np.roll(bodies, 1, axis=0), bodies[[1, 0, *range(2, len(bodies))]]):
            order = np.empty(dim, int)
            order[bodies] = reordered
            if not _alike(drift(x[:, order]), values[:, order], 1e-3):
                return False
        return True

    def coupled(bodies: np.ndarray) -> bool:
        moved = 3 * (np.roll(x, 1, axis=0) - x) * np.isin(np.arange(dim), bodies[0])
        return not _alike(((drift(x + moved) + drift(x - moved)) / 2)[:, bodies[1]], values[:, bodies[1]], 1e-4)

    counts = [count for count in range(min(dim, _MOST_BODIES), 1, -1) if dim > 2 and dim % count == 0]
    for count in counts:
        for bodies in (np.arange(dim).reshape(count, -1), np.arange(dim).reshape(-1, count).T):
            with np.errstate(invalid="ignore"):
                if exchangeable(bodies) and coupled(bodies):
                    return tuple(map(tuple, bodies.tolist()))
    return ()


def _jumps(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> bool:
    """Bisect segments towards their larger change. Only across a jump does the change never shrink."""
    low, high = x, np.roll(x, 1, axis=0)
    at_low, at_high = function(low), function(high)
    size = np.abs(at_low).mean(axis=0) + 1e-300
    for _ in range(16):
        middle = (low + high) / 2
        at_middle = function(middle)
        left = (np.abs(at_middle - at_low) / size).max(axis=1) > (np.abs(at_high - at_middle) / size).max(axis=1)
        left = left[:, None]
        low, at_low = np.where(left, low, middle), np.where(left, at_low, at_middle)
        high, at_high = np.where(left, middle, high), np.where(left, at_middle, at_high)
    return bool((np.abs(at_high - at_low) / size > 0.1).any(axis=1).mean() > 0.01)

"""Evaluate an equation on a sample of its start, to catch bad values and learn its kernel's nature."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_or_zero, point_text, require_semidefinite
from msbtm.model.cut_start import uncut
from msbtm.model.edge_probes import Edge, fading_edges, sticky_edges, tail_warp
from msbtm.model.equation import PAIR_TERMS, Equation
from msbtm.model.evaluation import Evaluation, with_summed_slopes
from msbtm.model.exit_probes import exits_have_steps, pulled_inside, require_reachable
from msbtm.model.sampling import Draws
from msbtm.model.terms import Linear, Separable
from msbtm.model.user_code import located, not_a_function
from msbtm.model.warp import Warp

POINTS = 512
_MOST_BODIES = 32
_HALVINGS = 16
_ROUNDING = 1e-4  # The relative error that a user's function may gather in float32
_TANGENT_ERROR = 0.2  # A smooth function's change over a short move differs from its tangent's by less than this share.
_NEAREST = 1e-2  # The least distance between the points of a probed pair, as a share of the cloud's spread


@dataclass(frozen=True)
class Traits:
    """What probing found out about an equation, from which the solver chooses its parts."""

    singular: bool = False  # The kernel is unbounded or jumps where two particles meet.
    translation_invariant: bool = False
    reads: tuple[int, ...] = ()  # The coordinates on which the kernel depends
    drift_jumps: bool = False
    affine: bool = False  # The drift and kernel are affine, D is uniform, and there are no other terms or bounds.
    bodies: tuple[tuple[int, ...], ...] = ()  # Each body's coordinates, if the drift is that of identical bodies
    singular_collisions: bool = False
    exits_have_steps: bool = False  # Some exit's function has no slope at points inside.
    sticky_edges: tuple[Edge, ...] = ()
    warp: Warp = field(default_factory=Warp)
    kernels: "tuple[Traits, ...]" = ()  # Those of each kernel between species
    # The slopes in these vary with the equation's numbers, so they are left out of comparisons and programs are shared.
    fading_edges: list[tuple[int, float, float]] = field(default_factory=list, compare=False)

    @classmethod
    def of_species(cls, each: "Sequence[Traits]") -> "Traits":
        """The traits that suit all these species. Each has probed the kernels of which it is the target."""
        kernels = tuple(kernel for own in each for kernel in own.kernels)
        either = {name: any(getattr(own, name) for own in (*each, *kernels)) for name in ("singular", "drift_jumps")}
        return replace(
            each[0],
            **either,  # type: ignore[arg-type]
            reads=max((own.reads for own in kernels), key=len, default=()),
            affine=all(own.affine for own in (*each, *kernels)),
            bodies=each[0].bodies if len({own.bodies for own in each}) == 1 else (),
            exits_have_steps=any(own.exits_have_steps for own in each),
            sticky_edges=tuple(sorted({edge for own in each for edge in own.sticky_edges})),
            fading_edges=sorted({edge for own in each for edge in own.fading_edges}),
            warp=next((own.warp for own in each if own.warp), Warp()),
            kernels=kernels,
        )


def probe(equation: Equation, start: float, end: float, wider: Equation | None = None) -> Traits:
    """Refuse an equation with unusable values between the times `start` and `end`, and find its traits.

    `wider` is the same equation with another start to probe on, for when its own is too narrow to show anything.
    """
    first, x = (each.draw(Draws(POINTS, sobol=False)) for each in (equation, wider or equation))
    if equation.bounds:  # The points move a little away from the bounds, to leave room for small steps.
        x += 0.01 * (x.mean(axis=0) - x)
    # The terms are tried only inside the exits, which may move.
    problem, terms, whole_run = equation.problem, Evaluation(equation, start, x), np.linspace(start, end, POINTS)
    if equation.exits:
        x = pulled_inside(terms, start, x, np.resize(first[terms.inside(start, first)], x.shape)[::-1])
        terms = Evaluation(equation, start, x)
    throughout = np.where(terms.inside(whole_run, x), whole_run, start)

    def sound(what: str, function: Any, term: Any) -> np.ndarray:
        return _require_sound(equation, located(what, function), lambda x: terms.with_slopes(term, start, x), x)

    if equation.statistics:
        sound("`statistics`", problem.statistics, equation.statistics)
    if equation.growth:
        sound("The growth", problem.growth, equation.growth)
    if equation.exits:
        sound("An exit", None, equation.exits)
    affine = not (equation.bounds or equation.collisions or equation.extra_terms or equation.changes_mass)
    affine &= not (equation.sphere or equation.feels_density)
    if equation.switching:
        _require_rates(equation, sound("A switching rate", None, equation.switching))
    if equation.varying_diffusion:
        what, function = ("The diffusion", problem.diffusion) if problem.noise is None else ("The noise", problem.noise)
        values = sound(what, function, equation.diffusion)
        later, slopes = terms.with_slopes(equation.diffusion, throughout, x)
        affine &= not slopes.any()
        # Later on the cloud is elsewhere, so only the symmetry and sign of finite values are judged.
        for sample in (values, finite_or_zero(later)):
            require_semidefinite(
                sample if equation.full_diffusion else sample[..., None, None], located(what, function)
            )
    _require_round(equation, terms.diffusion_diagonals(throughout, x) if equation.sphere else x)
    sound("The drift", problem.drift, equation.drift)
    affine &= _straight(lambda x: terms.values(equation.drift, throughout, x), x)
    if equation.log_density and (given := getattr(uncut(equation.start), "log_density", None)):
        start_density = functools.partial(with_summed_slopes, equation.log_density)
        _require_sound(equation, located("The start's log_density", given), start_density, x)
    if equation.exits:
        require_reachable(terms, whole_run, x)
    traits = _kernel_traits(terms, throughout, x)
    traits["affine"] = affine and traits.get("affine", True)
    return Traits(
        **traits,
        drift_jumps=_drift_jumps(terms, start, x),
        exits_have_steps=exits_have_steps(terms, throughout, x),
        bodies=()
        if equation.bounds or equation.sphere
        else _bodies(lambda x: terms.values(equation.drift, start, x), x),
        singular_collisions=_collisions_are_singular(terms, throughout, x),
        sticky_edges=sticky_edges(terms, throughout, x),
        fading_edges=fading_edges(terms, throughout, x),
        warp=tail_warp(terms, start, x, first),
        kernels=tuple(_traits_between_species(equation, start, throughout, x)),
    )


def _traits_between_species(equation: Equation, start: float, times: np.ndarray, x: np.ndarray) -> Iterator[Traits]:
    """The traits of each kernel whose target is this species."""
    for target, source, kernel in equation.kernels:
        if target == equation.species_number:
            terms = Evaluation(replace(equation, kernel=kernel), start, x)
            found: dict[str, Any] = _kernel_traits(terms, times, x, f" from '{equation.species[source]}'")
            yield Traits(affine=found.pop("affine", True), **found)


def _require_rates(equation: Equation, rates: np.ndarray) -> None:
    if (negative := np.argwhere(rates < 0)).size:
        one, other = (equation.species[number] for number in negative[0, 1:])
        raise InputError(f"The switching rate from '{one}' to '{other}' is negative. It must be at least 0.")


def _require_round(equation: Equation, diffusion: np.ndarray) -> None:
    """Refuse a diffusion that differs among a sphere's coordinates. It has a row for each point."""
    own = finite_or_zero(diffusion[:, equation.sphere.axes])
    if not np.allclose(own, own[:, :1], _ROUNDING, 0):
        raise InputError("The diffusion differs among the coordinates of the `sphere`. Give them all the same.")


def require_finite_at_first(equation: Equation, start: float, end: float) -> None:
    """Refuse a term that is undefined only at the first instant, as sin(t)/t is.

    This comes before `probe`, whose message would blame the position and not the time.
    """
    if not equation.timed:
        return
    x, problem = equation.draw(Draws(POINTS, sobol=False)), equation.problem
    terms, soon = Evaluation(equation, start, x), start + max(1e-4 * (end - start), 1e-6 * abs(start))
    if (inside := terms.inside(start, x)).any():
        x = np.resize(x[inside], x.shape)
        terms = Evaluation(equation, start, x)
    noise = "diffusion" if problem.noise is None else "noise"  # It precedes the drift, which may hold its slope.
    for name in ("exits", noise, "drift", "growth", "kernel", "collisions", "reset"):
        if term := getattr(equation, "diffusion" if name == noise else name):
            points = [x, np.roll(x, 1, axis=0)][: 1 + (name in PAIR_TERMS)]
            at_first, later = (np.isfinite(terms.values(term, t, *points)) for t in (start, soon))
            if not at_first.all() and later.all():
                what = "An exit" if name == "exits" else located(f"The {name}", getattr(problem, name))
                raise InputError(
                    f"{what} is not finite at t = {start:g}, although it is just after. "
                    "Give its limit at that time with jnp.where, or set a later time.start."
                )


def _require_sound(equation: Equation, what: str, function: Callable[..., Any], x: np.ndarray) -> np.ndarray:
    """Refuse values that are not finite or not periodic. Returns the values."""
    values, slopes = map(np.asarray, function(x))
    for part, name in ((values, "is"), (slopes, "has a derivative that is")):
        if not (finite := np.isfinite(part.reshape(len(x), -1)).all(axis=1)).all():
            raise InputError(
                f"{what} {name} not finite at x = {point_text(x[finite.argmin()])}, where the start puts particles. "
                "Make it smooth there, move the start, or keep particles away with `bounds`."
            )
    if not np.array_equal(function(x)[0], values):  # A callback runs the user's Python each time.
        raise not_a_function(what)
    for axis in np.flatnonzero(equation.periods):
        if not _alike(function(x + np.eye(equation.dim)[axis] * equation.periods[axis])[0], values, 1e-2):
            raise InputError(
                f"{what} is not periodic in {equation.names[axis]}, whose period is "
                f"{equation.periods[axis]:.6g}. Write it with sin and cos, or wrap its argument."
            )
    return values


def _alike(values: np.ndarray, reference: np.ndarray, tolerance: float = 1e-3) -> bool:
    """Whether two arrays agree at nearly all points. A few may not, because rounding is large near a singularity."""
    close = np.abs(values - reference) <= tolerance * (np.abs(reference) + np.abs(reference).mean(axis=0))
    return bool(close.reshape(len(values), -1).all(axis=1).mean() > 0.99)


def _straight(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, moving: Any = True) -> bool:
    """Whether the function is affine along segments that reach well beyond the cloud, in the `moving` coordinates."""
    reach = 3 * (np.roll(x, 1, axis=0) - x) * moving
    with np.errstate(invalid="ignore"):
        return _alike((function(x + reach) + function(x - reach)) / 2, function(x), _ROUNDING)


def _partners(x: np.ndarray) -> np.ndarray:
    """A partner for each point. Some are near, because a short-ranged kernel is zero for most pairs."""
    closeness = np.random.default_rng(0).permutation(np.geomspace(1, _NEAREST, len(x)))[:, None]
    return x + closeness * (np.roll(x, 1, axis=0) - x + _NEAREST * x.std(axis=0))


def _kernel_traits(terms: Evaluation, times: np.ndarray, x: np.ndarray, whose: str = "") -> dict[str, Any]:
    """Check the kernel's values, and return those fields of `Traits` that describe it."""
    equation, spread = terms.equation, x.std(axis=0)
    if (term := equation.kernel) is None:
        return {}
    what, y = located("The kernel" + whose, equation.problem.kernel), pulled_inside(terms, times, _partners(x), x)

    def kernel(x: np.ndarray, y: np.ndarray) -> Any:
        return terms.with_slopes(term, times, x, y)

    if isinstance(term, Linear):
        if kernel(x + equation.periods, x)[0].any():
            raise InputError("A LinearKernel is not periodic. Use a SeparableKernel of sines and cosines.")
        _require_sound(equation, what, lambda x: kernel(x, y), x)
        return {"translation_invariant": True, "reads": tuple(range(equation.dim))}
    values = _require_sound(equation, what, lambda x: kernel(x, y), x)
    _require_sound(equation, what, lambda y: kernel(x, y), y)

    def moved(new_x: np.ndarray, new_y: np.ndarray) -> np.ndarray:
        """A pair that has gone beyond an exit shows no change."""
        inside = terms.inside(times, new_x) & terms.inside(times, new_y)
        return np.where(inside[:, None], kernel(new_x, new_y)[0], values)

    reads = [
        axis
        for axis, nudge in enumerate(np.diag(0.37 * spread))
        if (moved(x, y + nudge) != values).any() or (moved(x + nudge, y) != values).any()
    ] or [0]
    shift = 3 * spread * np.random.default_rng(0).normal(size=x.shape)
    shift = np.clip(shift, equation.bounds.low - np.minimum(x, y), equation.bounds.high - np.maximum(x, y))
    for _ in range(_HALVINGS):
        shift /= np.where(terms.inside(times, x + shift) & terms.inside(times, y + shift), 1, 2)[:, None]
    inside = functools.partial(terms.inside, times)
    return {
        "singular": _singular(kernel, x, spread[reads].min(), values, inside) and not isinstance(term, Separable),
        "translation_invariant": _alike(kernel(x + shift, y + shift)[0], values),
        "reads": tuple(reads),
        "affine": _straight(lambda x: kernel(x, y)[0], x),
    }


def _singular(kernel: Callable[..., Any], x: np.ndarray, spread: float, values: np.ndarray, inside: Any = None) -> bool:
    """Whether a kernel is singular where two points meet. A smooth one follows its tangent there, on both sides."""
    at_self, slope = kernel(x, x)
    with np.errstate(invalid="ignore"):
        for gap in (1e-3 * spread, -1e-3 * spread):
            departure = np.abs(kernel(x + gap, x)[0] - at_self - gap * slope)
            if inside:
                departure[~inside(x + gap)] = 0
            if not (departure <= _TANGENT_ERROR * np.abs(gap * slope) + 1e-2 * np.abs(values).max(axis=0)).all():
                return True
    return not (np.isfinite(at_self).all() and np.isfinite(slope).all())


def _collisions_are_singular(terms: Evaluation, times: np.ndarray, x: np.ndarray) -> bool:
    """Check Landau's matrix, and tell whether it is singular where two velocities meet."""
    if (term := terms.equation.collisions) is None:
        return False
    what, y = located("`collisions`", terms.equation.problem.collisions), _partners(x)

    def matrix(x: np.ndarray, y: np.ndarray) -> Any:
        return terms.with_slopes(term, times, x, y)

    values = _require_sound(terms.equation, what, lambda x: matrix(x, y), x)
    # A projection's small entries are differences of large ones, so the largest sets the rounding.
    rounding = _ROUNDING * np.abs(values).max(axis=(1, 2), keepdims=True) * np.eye(x.shape[1])
    require_semidefinite(values + rounding, what)
    if not _alike(matrix(y, x)[0], values):
        raise InputError(
            f"{what} changes when v and w are exchanged, so momentum would not be conserved. Make it even."
        )
    return _singular(matrix, x, x.std(axis=0).min(), values)


def _bodies(drift: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """The coordinates of each body, if the drift is that of identical bodies with a nonlinear coupling.

    The coordinates may come body by body or axis by axis. The split into the most bodies that fits is taken.
    """
    dim, values = x.shape[1], drift(x)

    def exchangeable(bodies: np.ndarray) -> bool:
        for reordered in (np.roll(bodies, 1, axis=0), bodies[[1, 0, *range(2, len(bodies))]]):
            order = np.empty(dim, int)
            order[bodies] = reordered
            if not _alike(drift(x[:, order]), values[:, order]):
                return False
        return True

    def coupled(bodies: np.ndarray) -> bool:
        return not _straight(lambda x: drift(x)[:, bodies[1]], x, np.isin(np.arange(dim), bodies[0]))

    counts = [count for count in range(min(dim, _MOST_BODIES), 1, -1) if dim > 2 and dim % count == 0]
    for count in counts:
        for bodies in (np.arange(dim).reshape(count, -1), np.arange(dim).reshape(-1, count).T):
            with np.errstate(invalid="ignore"):
                if exchangeable(bodies) and coupled(bodies):
                    return tuple(map(tuple, bodies.tolist()))
    return ()


def drift_has_slopes(terms: Evaluation, t: float, x: np.ndarray) -> bool:
    """Whether the drift's derivative predicts its changes among these points, unlike that of a jump or a lookup."""
    move = 0.02 * (np.roll(x, 1, axis=0) - x)
    (before, first), (after, last) = (
        terms.with_slopes(terms.equation.drift, t, at, along=move) for at in (x, x + move)
    )
    missed, change = (
        np.nanmean(np.abs(part), axis=0) for part in (after - before - (first + last) / 2, after - before)
    )
    follows_its_slopes = (missed <= _TANGENT_ERROR * change + _ROUNDING * np.nanmean(np.abs(before), axis=0)).all()
    return bool(follows_its_slopes) and not _drift_jumps(terms, t, x)


def _drift_jumps(terms: Evaluation, t: float, x: np.ndarray) -> bool:
    """Whether the drift is discontinuous within the cloud.

    Segments are halved towards their larger change. Only across a jump does that change never shrink.
    """
    function = functools.partial(terms.values, terms.equation.drift, t)
    low, high = x, np.roll(x, 1, axis=0)
    at_low, at_high = function(low), function(high)
    size = np.abs(at_low).mean(axis=0) + 1e-300
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        at_middle = function(middle)
        left = (np.abs(at_middle - at_low) / size).max(axis=1) > (np.abs(at_high - at_middle) / size).max(axis=1)
        left = left[:, None]
        low, at_low = np.where(left, low, middle), np.where(left, at_low, at_middle)
        high, at_high = np.where(left, middle, high), np.where(left, at_middle, at_high)
    jumps = (np.abs(at_high - at_low) / size > 0.1).any(axis=1)
    return bool((jumps & terms.inside(t, low) & terms.inside(t, high)).mean() > 0.01)

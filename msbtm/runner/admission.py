"""The checks and choices between a user's problem and its solver, shared by every way of running."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from msbtm import __version__
from msbtm.errors import InputError
from msbtm.model import ties
from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation, about_species
from msbtm.model.evaluation import Evaluation
from msbtm.model.exit_probes import require_returns_inside, start_doubt, without_hidden_bounds
from msbtm.model.formula_start import Normalised
from msbtm.model.point_start import stand_ins
from msbtm.model.probes import POINTS, Traits, probe, require_finite_at_first
from msbtm.model.sampling import Draws
from msbtm.model.starts import Particles, Point
from msbtm.settings.schema import Flat, Settings
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly

_FEWEST_PARTICLES = 16
_UNKNOWN_GPU_BYTES = 2**33
_NEGLIGIBLE_MASS = 1e-4
_NEGLIGIBLE_LOG_MASS = 0.03


def with_given_particles(equation: Equation, given: Flat) -> Flat:
    """The default of the setting `particles`, if the start is a list of particles. Otherwise it is empty."""
    starts = [start for own in equation.each if isinstance(start := uncut(own.start), Particles)]
    if not starts:
        return {}
    count = min(len(start.points) for start in starts)
    if count < _FEWEST_PARTICLES:
        raise InputError(f"The start has {count} particles. Give at least {_FEWEST_PARTICLES}, one a row.")
    if given.get("particles", count) > count:
        raise InputError(
            f"particles is {given['particles']}, but the start gives only {count}. Remove the setting to use them all."
        )
    return {"particles": count}


def assemble(equation: Equation, settings: Settings) -> Assembly:
    """Check an equation and its settings, probe its traits, and return the `Assembly` that builds its solver."""
    if settings.particles <= 4 * equation.dim:
        raise InputError(f"In {equation.dim} dimensions particles must be above {4 * equation.dim}.")
    _require_supported(equation, settings)
    each = []
    for name, own in zip(equation.species or [""], equation.each, strict=True):
        with about_species(name):
            each.append(_probed(own, settings))
    assembly = _joined(equation, each) if equation.species else each[0]
    if (equation.bounds or equation.sphere or equation.has_pressure) and not assembly.can_be_windowed:
        what = (
            "`bounds`" if equation.bounds else "a `sphere`" if equation.sphere else "a diffusion that takes `density`"
        )
        raise InputError(
            f'The published training knows only open space and a given D. With {what}, use recipe = "fast" with the '
            "default training.output_layer, training.loss and network.whiten."
        )
    if equation.bounds and any(term.needs_score for term in equation.extra_terms):
        raise InputError("A term that needs the score would carry mass across the `bounds`. Remove them.")
    if assembly.blur and equation.feels_density:
        raise InputError("The start has equal values, so it has no `density`. Spread each over its interval.")
    assembly.first_cells()  # This refuses a mesh that cannot be used.
    return assembly


def _require_supported(equation: Equation, settings: Settings) -> None:
    if equation.feels_density and not settings.has_score:
        raise InputError(
            'A term takes `density`, which recipe = "samples" lacks, as do the runs of `fit`. '
            'Solve it with recipe = "fast".'
        )
    if equation.feels_density and (equation.resets or equation.switching):
        raise InputError(
            "A term cannot take `density` beside `reset` or `switching`, since the particles then do not carry it "
            "between frames. Use a kernel or `statistics` in its place."
        )
    if equation.changes_mass and settings.flow.noise not in ("auto", 1):
        raise InputError(
            "With `exits`, `growth` or `switching`, noise carries all the diffusion, since a flow would never part the "
            "copies of a particle. Set flow.noise = 1."
        )


def _joined(equation: Equation, each: list[Assembly]) -> Assembly:
    """The assembly of all the species, from one for each."""
    if len({own.equation.bounds for own in each}) > 1:
        raise InputError(
            "An exit lies on a bound for some `species` and not for others. Move that exit a little inside the bound."
        )
    blurs = [own.blur for own in each if own.blur]
    return replace(
        each[0],
        equation=equation.with_each([own.equation for own in each]),
        traits=Traits.of_species([own.traits for own in each]),
        doubts=tuple(
            f"Species '{name}': {doubt}"
            for name, own in zip(equation.species, each, strict=True)
            for doubt in own.doubts
        ),
        blur=tuple(np.max(blurs, axis=0).tolist()) if blurs else (),
    )


def _probed(equation: Equation, settings: Settings) -> Assembly:
    """The assembly for one cloud."""
    time, dtype = settings.time, np.dtype(settings.precision)
    require_finite_at_first(equation, time.start, time.end)
    given, wider, doubts = equation, None, [_law_doubt(equation, "start")]
    if isinstance(equation.start, Point):
        _start_doubt(equation, time.start)
        equation, wider, doubts[0] = stand_ins(equation, time.start, settings.every, dtype, settings.has_score)
    _require_resolved(equation, dtype)
    _require_breaks_apart(equation, settings)
    if equation.exits:
        times, x = np.linspace(time.start, time.end, POINTS), (wider or equation).draw(Draws(POINTS, sobol=False))
        equation = without_hidden_bounds(equation, times, x)
        if wider and equation.bounds != given.bounds:  # Only now does the Point see the exits on those bounds.
            return _probed(replace(given, bounds=equation.bounds, exits=equation.exits), settings)
        doubts.append(_start_doubt(equation, time.start))
        if returning := equation.returning:
            require_returns_inside(Evaluation(equation, time.start, x), times, returning.draw(Draws(POINTS)))
            doubts.append(_law_doubt(returning, "reset"))
    traits = probe(equation, settings.time.start, settings.time.end, wider)
    assembly = Assembly(
        equation, traits, settings, jax.default_backend(), _gpu_memory(), doubts=tuple(filter(None, doubts))
    )
    # With exits or growth, or without a score, all the steps are the SDE's anyway.
    if settings.has_score and not equation.changes_mass:
        blur = ties.blur_needed(equation, settings.particles, settings.seed, time.start, time.end)
        assembly = replace(assembly, blur=tuple(blur.tolist()) if blur.any() else ())
    return assembly


def _law_doubt(equation: Equation, what: str) -> str:
    """A warning if the start was cut off by the bounds or cannot be normalised, or else "".

    `what` is "start", or "reset" for the distribution to which mass returns.
    """
    if equation.lost_mass > _NEGLIGIBLE_MASS:
        return (
            f"{equation.lost_mass:.2%} of the {what} lay outside the bounds. It was cut off and the rest renormalised."
        )
    if isinstance(equation.start, Normalised) and not equation.start.log_mass_error < _NEGLIGIBLE_LOG_MASS:
        return (
            f"The Density's normalising constant is unknown: its logarithm has a standard error of "
            f"{equation.start.log_mass_error:.2g}, as have the log-density and the entropy, and peaks may have the "
            f"wrong shares. Give the {what} as a Mixture or a Sampler."
        )
    return ""


def _start_doubt(equation: Equation, t: float) -> str:
    if not equation.exits:
        return ""
    start = equation.draw(Draws(POINTS))
    return start_doubt(Evaluation(equation, t, start), t, start)


def require_same_network(equation: Equation, assembly: Assembly, before: Settings) -> None:
    """Refuse to extend a run if the later end needs another network.

    The network is chosen for the equation's traits over the whole run.
    """
    if not equation.timed or before.time.end == assembly.options.time.end:
        return
    old, new = ((each.sized.network, each.traits.bodies) for each in (assemble(equation, before), assembly))
    if old != new:
        raise InputError(
            f"After t = {before.time.end:g} the equation is of another kind, such as nonlinear, and needs another "
            "network than this run has. Run it to the later end in a new folder."
        )


def store_attributes(assembly: Assembly) -> dict[str, Any]:
    """The attributes that describe the equation and its start in a run's frames."""
    equation, start = assembly.equation, assembly.equation.start
    return {
        **(
            {"start_log_mass": start.log_mass, "start_log_mass_error": start.log_mass_error}
            if isinstance(start, Normalised) and not equation.species
            else {}
        ),
        **({"bounds": equation.bounds.as_lists()} if equation.bounds else {}),
        **({"warp": [list(pair) for pair in assembly.warp.pairs]} if assembly.warp else {}),
        **({"edges": [list(each) for each in assembly.traits.fading_edges]} if assembly.traits.fading_edges else {}),
        **({"sphere": list(equation.sphere.axes)} if equation.sphere else {}),
        "msbtm_version": __version__,
        "periods": equation.periods.tolist(),
        "start_density": "unknown" if any(own.log_density is None for own in equation.each) else "known",
    }


def _gpu_memory() -> int:
    """The least memory that any of this process's devices offers, in bytes. It is a guess if JAX does not tell."""
    return min((each.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_GPU_BYTES for each in jax.local_devices())


def _require_breaks_apart(equation: Equation, settings: Settings) -> None:
    breaks = equation.breaks[(equation.breaks >= settings.time.start) & (equation.breaks <= settings.time.end)]
    gaps, sizes = np.diff(breaks), np.maximum(np.abs(breaks[1:]), settings.every)
    # Breaks that differ only as 0.1 + 0.2 does from 0.3 are one.
    if (blurred := (gaps < 8 * np.finfo(settings.precision).eps * sizes) & (gaps > 1e-14 * sizes)).any():
        first, second = breaks[blurred.argmax() :][:2].tolist()
        raise InputError(
            f'{settings.precision} cannot tell the breaks at {first!r} and {second!r} apart. Set precision = "float64".'
        )


def _require_resolved(equation: Equation, dtype: np.dtype) -> None:
    """Refuse a start whose spread is 0 in some coordinate, or is beyond what this precision resolves."""
    sample = equation.draw(Draws(POINTS, sobol=False))
    if (flat := equation.sphere.pooled(sample.std(axis=0)) <= 1e-12 * np.abs(sample).max(axis=0)).any():
        raise InputError(
            f"Every particle starts at the same {equation.names[flat.argmax()]}, but the steps are measured by the "
            "cloud's spread. Give the start some spread, or use msbtm.Point."
        )
    with np.errstate(over="ignore"):
        sample = sample.astype(dtype)
    limits, spread = np.finfo(sample.dtype), equation.sphere.pooled(sample.astype(np.float64).std(axis=0))
    blurred = spread < policy.BLURRED_ROUNDINGS * limits.eps * np.abs(sample).mean(axis=0)
    if (unusable := blurred | ~((spread > limits.tiny ** (1 / 3)) & (spread < limits.max ** (1 / 3)))).any():
        axis = unusable.argmax()
        raise InputError(
            f"In {equation.names[axis]} the start has spread {spread[axis]:.3g} about "
            f"{sample[:, axis].mean():.3g}, which {sample.dtype} cannot resolve. "
            + ('Set precision = "float64", or shift' if sample.dtype == np.float32 else "Shift")
            + " and rescale the coordinate."
        )

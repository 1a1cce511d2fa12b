"""The checks and choices between a user's problem and its solver, shared by every way of running."""

from typing import Any

import jax
import numpy as np

from msbtm import __version__
from msbtm.errors import InputError
from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation
from msbtm.model.point_start import stand_ins
from msbtm.model.probes import probe
from msbtm.model.sampling import Draws
from msbtm.model.starts import Particles, Point
from msbtm.settings.schema import Flat, Settings
from msbtm.solver.assembly import Assembly

_FEWEST_PARTICLES = 16
_NEGLIGIBLE_MASS = 1e-4


def with_given_particles(equation: Equation, given: Flat) -> Flat:
    """The default that a start of given particles implies."""
    start = uncut(equation.start)
    if not isinstance(start, Particles):
        return {}
    count = len(start.points)
    if count < _FEWEST_PARTICLES:
        raise InputError(f"The start has {count} particles. Give at least {_FEWEST_PARTICLES}, one a row.")
    if given.get("particles", count) > count:
        raise InputError(
            f"particles is {given['particles']}, but the start gives only {count}. Remove the setting to use them all."
        )
    return {"particles": count}


def assemble(equation: Equation, settings: Settings) -> Assembly:
    if settings.particles <= 4 * equation.dim:
        raise InputError(f"In {equation.dim} dimensions particles must be above {4 * equation.dim}.")
    wider, doubt = None, ""
    if isinstance(equation.start, Point):
        equation, wider, doubt = stand_ins(equation, settings.time.start, settings.every, np.dtype(settings.precision))
    elif equation.lost_mass > _NEGLIGIBLE_MASS:
        doubt = (
            f"{equation.lost_mass:.2%} of the start lay outside the bounds. It was cut off and the rest renormalised."
        )
    traits = probe(equation, settings.time.start, settings.time.end, wider)
    assembly = Assembly(equation, traits, settings, jax.default_backend(), doubts=(doubt,) * bool(doubt))
    if equation.bounds and not assembly.can_be_windowed:
        raise InputError(
            'The published training knows no walls. With `bounds`, use recipe = "fast" with the default '
            "training.output_layer, training.loss and network.whiten."
        )
    _require_resolved(assembly)
    assembly.first_cells()  # Refuses a mesh that cannot be used.
    return assembly


def store_attributes(assembly: Assembly) -> dict[str, Any]:
    equation = assembly.equation
    return {
        **({"bounds": equation.bounds.as_lists()} if equation.bounds else {}),
        **({"warp": [list(pair) for pair in assembly.warp.pairs]} if assembly.warp else {}),
        "msbtm_version": __version__,
        "periods": equation.periods.tolist(),
        "start_density": "unknown" if equation.log_density is None else "known",
    }


def _require_resolved(assembly: Assembly) -> None:
    with np.errstate(over="ignore"):
        sample = assembly.equation.draw(Draws(256, sobol=False)).astype(assembly.dtype)
    limits, spread = np.finfo(sample.dtype), sample.astype(np.float64).std(axis=0)
    blurred = spread < 1e3 * limits.eps * np.abs(sample).mean(axis=0)
    if (unusable := blurred | ~((spread > limits.tiny ** (1 / 3)) & (spread < limits.max ** (1 / 3)))).any():
        axis = unusable.argmax()
        raise InputError(
            f"In {assembly.equation.names[axis]} the start has spread {spread[axis]:.3g} about "
            f"{sample[:, axis].mean():.3g}, which {sample.dtype} cannot resolve. "
            + ('Set precision = "float64", or shift' if sample.dtype == np.float32 else "Shift")
            + " and rescale the coordinate."
        )

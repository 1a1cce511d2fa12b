"""The log-density between the particles of a stored frame, from the solver's own model of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from msbtm.analysis.opening import rows_of
from msbtm.analysis.sources import Source
from msbtm.compilation.functions import Compiled
from msbtm.errors import InputError
from msbtm.model.bounds import Bounds, read_pairs
from msbtm.model.evaluation import Evaluation
from msbtm.model.sphere import Sphere
from msbtm.model.user_code import full_precision
from msbtm.model.warp import Warp
from msbtm.solver import policy
from msbtm.solver.cpu import Cpu
from msbtm.solver.density.audit import Circumstances, Sample, judged
from msbtm.solver.density.fitting import DensityFitter
from msbtm.solver.density.model import Features
from msbtm.solver.density.regression import Regression, regressed
from msbtm.solver.field.footprint import values_a_particle
from msbtm.solver.score.network import directions_of
from msbtm.solver.space import Space

# From points (n, d) to the log-density at each, and whether it is trusted
Estimate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_FEWEST_KEPT = 256  # With fewer particles, the fit understates its error.


def interpolant_of(source: Source, frame: int) -> tuple[Estimate, float]:
    """The log-density of a frame as a function, and its estimated mean error."""
    frames, t, log_mass = source.frames, float(source.frames.time[frame]), _log_mass(source.frames, frame)
    kept, needed = source.settings.kept_particles, max(_FEWEST_KEPT, 8 * frames.sizes["dim"])
    if kept < min(needed, source.settings.particles):
        raise InputError(
            f"The frames keep {kept} particles, too few for a density. "
            f"Give a tolerance, or run with output.particles of at least {needed}."
        )
    if log_mass == -np.inf:
        raise InputError(f"At t = {t:g} no mass is left. Ask for another frame.")
    fitter, found = _fitted(source, frame)
    if not np.isfinite(error := float(found.error)):
        raise InputError(f"At t = {t:g} the particles have no density. Ask for another frame, or draw a histogram.")
    evaluate = Compiled(lambda found, x: found.at(fitter.features, x), ("density between", fitter.structure))

    def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block = fitter.layout.block  # Equal blocks, so that one compiled program serves any number of points
        blocks = np.pad(points, ((0, -len(points) % block), (0, 0))).reshape(-1, block, points.shape[1]).astype(float)
        with jax.enable_x64():
            parts = [jax.device_get(evaluate(found, each)) for each in blocks]
        values, trusted = (np.concatenate(part)[: len(points)] for part in zip(*parts, strict=True))
        inside = fitter.features.space.bounds.contains(points) & short_of_exits(source, frame, points)
        return np.where(inside, values + log_mass, -np.inf), trusted | ~inside

    return at, error


def short_of_exits(source: Source, frame: int, x: np.ndarray) -> np.ndarray:
    """Whether each point is. Without the model that is unknown, and a point beyond an exit is merely not trusted."""
    if "exited" not in source.frames or source.lacks_model:
        return np.ones(len(x), bool)
    with jax.enable_x64(source.settings.precision == "float64"):
        t = float(source.frames.time[frame])
        return Evaluation(source.equation, t, x).inside(t, x)


def _fitted(source: Source, frame: int) -> tuple[DensityFitter, Regression]:
    """The fit is in float64, since the particles' values are precise enough to need it."""
    frames, record, dim = source.frames, source.record(frame), source.frames.sizes["dim"]
    bounds, warp = Bounds.of(read_pairs(frames.attrs.get("bounds")), dim), Warp.of(frames.attrs.get("warp", ()))
    space = Space(np.array(frames.attrs["periods"]), bounds, warp, sphere=Sphere.of(frames.attrs.get("sphere")))
    sample = _sample(frames, frame)
    drift, args, drift_values = None, None, 0
    if dim > 2 and not source.lacks_model:
        with jax.enable_x64(source.settings.precision == "float64"):
            assembly, t = source.assembly(), float(frames.time[frame])
            if drift := assembly.drift_with_potential:
                args = Evaluation(source.equation, t, sample.position).args(t)
                args = jax.tree.map(partial(np.asarray, dtype=assembly.dtype), args)
                drift_values = values_a_particle(assembly.equation, assembly.dtype)
    count, diffusing = len(sample.position), np.flatnonzero(np.isin(frames.dim, frames[frames.score.dims[-1]]))
    has_clusters, steepest = policy.regresses_on_clusters(space.inputs, count), policy.steepest_regressed(space.inputs)
    features = Features(space, policy.regression_units(count), Cpu(), drift, has_clusters, steepest)
    fitter = DensityFitter.of(features, count, drift_values)
    hints = directions_of(record.theta, dim).astype(float) if record else np.zeros((dim, 0))
    error = float(frames.density_error[frame]) if "density_error" in frames else np.nan
    # Format version 1 had no audits. Between two audits, a new fit with the drift's potential is often the better one.
    was_audited = frame % frames.sizes["time"] in (0, frames.sizes["time"] - 1) and frames.format_version > 3
    audits = bool(np.isnan(error) or (drift and not was_audited))
    is_even = np.bool_(source.settings.sampling == "sobol")
    given = Circumstances(hints, args, np.inf, float(frames.overfit[frame]), is_even, 1.0)
    key = "density of a frame", fitter.structure, tuple(diffusing), audits
    with jax.enable_x64():
        return fitter, jax.device_get(
            Compiled(partial(_regression, fitter, diffusing, audits), key)(
                sample, given, error, _trust(frames, frame, sample.position)
            )
        )


def _regression(
    fitter: DensityFitter,
    diffusing: np.ndarray,
    audits: bool,
    sample: Sample,
    given: Circumstances,
    error: Any,
    trust: Any,
) -> Regression:
    """`error` is that of the sample's log-density, or NaN. If it `audits`, a fit to the positions may replace that."""
    trust_in_score = jnp.array(True)
    with full_precision():
        if audits:
            units = policy.density_units(sample.position.shape[1], fitter.layout.total)
            matcher = replace(
                fitter,
                features=replace(fitter.features, units=units, has_clusters=False, steepest=policy.STEEPEST_MATCHED),
            )
            found = judged(matcher, diffusing, sample, given)
            fitted = matcher.in_blocks(partial(found.density.log_at, matcher.features), sample.position)
            error = jnp.where(jnp.isnan(error), found.carried_error, error)
            # The run's own audits had the companion's paths too. So this one counts only if it is far better.
            wins = found.fit_error < error / 2
            sample, trust_in_score = sample._replace(log_density=jnp.where(wins, fitted, sample.log_density)), ~wins
            error = jnp.where(wins, found.fit_error, error)
        return regressed(fitter, diffusing, sample, given.hints, given.args, error, (trust, trust_in_score))


def _trust(frames: xarray.Dataset, frame: int, x: np.ndarray) -> np.ndarray:
    """The weight of each particle's log-density in the fit. It falls to 0 at an edge where the diffusion vanishes.

    There the flow squeezes the particles into a thin layer, in which they keep every ripple. The score has none.
    """
    trust, age = np.ones(len(x)), float(frames.time[frame] - frames.time[0])
    for axis, end, slope in np.reshape(frames.attrs.get("edges", ()), (-1, 3)) if age else ():
        gaps = np.abs(x[:, int(axis)] - end)
        # The layer lies within the bulk of the particles, and within what the equation has had time to smooth.
        trust *= np.minimum(gaps / min(np.median(gaps), gaps.std(), slope * age / 2), 1) ** 4
    return trust


def _sample(frames: xarray.Dataset, frame: int) -> Sample:
    """Random particles of a frame, with the log-density of ρ over the mass."""
    total = frames.sizes["particle"]
    rows = np.random.default_rng(0).choice(total, policy.audit_points(total), replace=False)
    position, log_density, score = (rows_of(frames, name, frame, rows).astype(float) for name in Sample._fields)
    return Sample(position, log_density - _log_mass(frames, frame), score)


def _log_mass(frames: xarray.Dataset, frame: int) -> float:
    return float(frames.log_mass[frame]) if "log_mass" in frames else 0.0

"""The density, score, velocity and probability current at any points, after a run."""

import functools
from collections.abc import Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import xarray

from msbtm.analysis.opening import RunLike, blocks_of, rows_of
from msbtm.analysis.replay import Replay
from msbtm.analysis.sources import Source, source_of
from msbtm.analysis.to_tolerance import by_paths
from msbtm.analysis.walking import walk_to
from msbtm.errors import InputError
from msbtm.estimation.audit import Sample, audit
from msbtm.estimation.basis import in_blocks
from msbtm.estimation.density_fit import MEAN_OVER_DEVIATION
from msbtm.estimation.interpolation import Between
from msbtm.estimation.near_edges import Estimate, NearEdge
from msbtm.estimation.policy import GROUP, stated_accuracy
from msbtm.estimation.ripples import smoothed
from msbtm.model.arrays import finite_array, wrap
from msbtm.model.bounds import Bounds, read_pairs
from msbtm.model.evaluation import Evaluation
from msbtm.model.point_sources import is_data_frame, table_of
from msbtm.model.warp import Warp
from msbtm.runner.density_keeper import drift_at
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import Watcher, library_watcher
from msbtm.solver.score.network import directions_of

MAX_VALUES = 10**8
MAX_POINTS_BY_PATHS, MAX_PATHS, DEFAULT_PATHS = 10**6, 2**20, 2**15

# Particles that a query draws on. Finding neighbours among more is slow beyond a few dimensions.
_MOST_PARTICLES, _MOST_PARTICLES_IN_MANY_DIMENSIONS = 32_768, 16_384
_FEW_DIMENSIONS = 6
# The interpolation judges its error on a few particles that it holds out. With fewer than this, it understates it.
_FEWEST_KEPT = 256


@one_blas_thread()
def density(
    run: RunLike,
    time: float,
    points: Any,
    *,
    tolerance: float | None = None,
    max_paths: int | None = None,
    progress: bool = True,
) -> xarray.Dataset:
    """Evaluate a run's solution at the time of one of its frames.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.
        time: the time of a stored frame.
        points: an array (n, d), or a pandas DataFrame, whose columns are matched to the coordinates' names.
        tolerance: the standard error wanted in each log-density, which then comes from backward paths, in the tails
            too. By default it comes from the frame's particles, which is quicker.
        max_paths: with a tolerance, the most paths for one point. The default is 32,768.
        progress: with a tolerance, show a bar, on a terminal or in Jupyter.

    Returns:
        `log_density`, `density`, `score`, `velocity`, `current` and `trusted` along the dimension `point`.
        Where the particles give no evidence, `trusted` is False and the rest NaN. Without a score history or a
        model there is no score, velocity or current. The attribute `density_error` estimates the log-density's error.

        With a tolerance: `log_density` and its `standard_error`, `density`, the `paths` spent, and the weights'
        `pareto_k`. `converged` is False where the tolerance was not reached, and `trusted` where the weights are too
        skewed for the error to be right.

    Raises:
        InputError: for `recipe="samples"`. With a tolerance, also if the equation is not at hand, or is of a kind
            that the paths cannot follow.

    Warns:
        AccuracyWarning: if the error is beyond the stated accuracy or the tolerance. So does the attribute `warnings`.
    """
    source = source_of(run)
    if tolerance is None and max_paths is not None:
        raise InputError("max_paths has no effect without a tolerance. Give one, or remove it.")
    if tolerance is None:
        found = from_particles(source, time, points)
    else:
        found = to_tolerance(source, time, points, tolerance, max_paths, library_watcher(progress))
    for doubt in found.warnings:
        library_watcher(False).doubt(doubt)
    return found


@one_blas_thread()
def to_tolerance(
    source: Source, time: float, points: Any, tolerance: Any, max_paths: Any, watcher: Watcher
) -> xarray.Dataset:
    source.require_density("density")
    budget = DEFAULT_PATHS if max_paths is None else max_paths
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 < float(tolerance) <= 1:
        raise InputError(f"The tolerance must be above 0 and at most 1, such as 0.05, not {tolerance!r:.40}.")
    if not isinstance(budget, Real) or not GROUP <= float(budget) <= MAX_PATHS:
        raise InputError(f"The most paths for a point must be from {GROUP} to {MAX_PATHS:,}, not {budget!r:.40}.")
    frames, frame, budget = source.frames, source.frame_at(time), int(float(budget))
    if len(positions := _table(points, frames.dim.values.tolist())) > MAX_POINTS_BY_PATHS:
        raise InputError(f"With a tolerance the limit is {MAX_POINTS_BY_PATHS:,} points. Evaluate them in parts.")
    with walk_to(source, frame, watcher) as walk:
        x = wrap(positions, np.array(frames.attrs["periods"]))
        inside = walk.assembly.equation.bounds.contains(x) & _short_of_exits(source, frame, x)
        found = by_paths(walk, x, inside, float(tolerance), budget, watcher)
        found["density"] = np.exp(found["log_density"])
    doubts = []
    if short := int(np.sum(~found["converged"] & found["trusted"])):
        doubts.append(
            f"At {short:,} of {len(positions):,} points the standard error is still above {tolerance:g}. "
            f"See `converged` and `standard_error`. Allow more than {budget:,} paths a point, or a larger tolerance."
        )
    if skewed := int(np.sum(~found["trusted"])):
        doubts.append(
            f"At {skewed:,} of {len(positions):,} points a few paths hold too much of the weight, or all were lost. "
            "There the density is probably too low and its error too small. See `trusted`, and allow more paths."
        )
    labels = {"time": frames.time.values[frame], "dim": frames.dim.values, "position": (("point", "dim"), positions)}
    attributes = {"density_error": float(MEAN_OVER_DEVIATION * found["standard_error"].mean()), "warnings": doubts}
    return xarray.Dataset({name: ("point", values) for name, values in found.items()}, labels, attributes)


@one_blas_thread()
def from_particles(source: Source, time: float, points: Any) -> xarray.Dataset:
    source.require_density("density")
    frames = source.frames
    names, frame = tuple(frames.dim.values.tolist()), source.frame_at(time)
    positions, t = _table(points, names), frames.time.values[frame]
    x, record = wrap(positions, np.array(frames.attrs["periods"])), source.record(frame)
    between, error = interpolant_of(source, frame)
    doubts = []
    with np.errstate(all="ignore"):
        log_density, trusted = between(x)
        value = np.exp(log_density)
        variables: dict[str, Any] = {"log_density": ("point", log_density), "density": ("point", value)}
        if record and not source.lacks_model:
            replay = Replay(source)
            motion, doubts = replay.motion(frame, x), replay.doubts
            empty = value[:, None] == 0  # Beyond the bounds, where a score and a velocity have no meaning
            variables["score"] = ("point", frames.score.dims[-1]), np.where(empty, np.nan, motion.score)
            variables["velocity"] = ("point", "dim"), np.where(empty, np.nan, motion.velocity)
            variables["current"] = ("point", "dim"), np.where(empty, 0, value[:, None] * motion.velocity)
            trusted &= np.isfinite(motion.velocity).all(axis=1) | (value == 0)
    if error > (limit := stated_accuracy(len(names))):
        doubt = f"At t = {t:.6g} the log-density is confirmed only to a mean error of {error:.2g}, not {limit:.2g}."
        is_thinned = source.settings.kept_particles < source.settings.particles
        doubts.append(doubt + " A higher output.particles may help." * is_thinned)
    labels = {name: frames[name].values for name in ("dim", frames.score.dims[-1])}
    known = xarray.DataArray(trusted, dims="point")
    fields = xarray.Dataset(variables, {"time": t, **labels}).where(known).assign(trusted=known)
    fields = fields.assign_coords(position=(("point", "dim"), positions))
    return fields.assign_attrs(density_error=error, warnings=doubts)


@one_blas_thread()
def interpolant_of(source: Source, frame: int) -> tuple[Estimate, float]:
    """The log-density of a frame as a function, and its mean error."""
    precision = functools.partial(jax.enable_x64, source.settings.precision == "float64")
    with precision():
        estimate, error = _interpolant(source, frame)

    def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with precision():
            (values, trusted), inside = estimate(points), _short_of_exits(source, frame, points)
        return np.where(inside, values + _log_mass(source.frames, frame), -np.inf), trusted | ~inside

    return at, error


def _log_mass(frames: xarray.Dataset, frame: int) -> float:
    return float(frames.log_mass[frame]) if "log_mass" in frames else 0.0


def _short_of_exits(source: Source, frame: int, x: np.ndarray) -> np.ndarray:
    """Without the model, a point beyond an exit is only one that no particle is near."""
    if "exited" not in source.frames or source.lacks_model:
        return np.ones(len(x), bool)
    equation, t = source.assembly().equation, float(source.frames.time[frame])
    assert equation.exits
    return Evaluation(equation, t, x).values(equation.exits, t, x).min(axis=1) > 0


def _interpolant(source: Source, frame: int) -> tuple[Estimate, float]:
    frames, record = source.frames, source.record(frame)
    periods, dim = np.array(frames.attrs["periods"]), frames.sizes["dim"]
    if (kept := source.settings.kept_particles) < min(needed := max(_FEWEST_KEPT, 8 * dim), source.settings.particles):
        raise InputError(
            f"The frames keep {kept} particles, too few for a density. "
            f"Give a tolerance, or run with output.particles of at least {needed}."
        )
    sample, t = _sample(frames, frame), float(frames.time[frame])
    if _log_mass(frames, frame) == -np.inf:
        raise InputError(f"At t = {t:g} no mass is left. Ask for another frame.")
    hints = directions_of(record.theta, dim) if record else np.zeros((dim, 0))
    error = float(frames.density_error[frame]) if "density_error" in frames else np.nan
    diffusing = np.flatnonzero(np.isin(frames.dim, frames[frames.score.dims[-1]]))
    bounds, warp = Bounds.of(read_pairs(frames.attrs.get("bounds")), dim), Warp.of(frames.attrs.get("warp", ()))
    drift = None if source.lacks_model or dim <= 2 else drift_at(source.assembly(), t, sample.position)
    try:
        # Format version 1 had no audits, and nothing for a start of bare particles. Later ones audit only some frames.
        unaudited = np.isnan(error)
        if unaudited or (drift and frame):
            part, overfit = sample.first(_MOST_PARTICLES // 2), float(frames.overfit[frame])
            found = audit(
                part, periods, diffusing, hints, np.inf, overfit, source.settings.sampling == "sobol", 1, drift
            )
            if found.disagreement > 1 and (unaudited or found.fit_error < error):
                values = in_blocks(found.fitted.log_density.__call__, sample.position)
                sample, error = sample._replace(log_density=values), found.fit_error
            elif unaudited:
                error = found.carried_error
        elif dim <= 2 and error and not warp:
            sample, error = smoothed(sample, periods, diffusing, bounds, error)
        between = Between(sample, periods, hints, bounds, warp, drift)
        estimate: Estimate = between
        for axis, end, slope in np.reshape(frames.attrs.get("edges", ()), (-1, 3)) if frame else ():
            reach, score = slope * (t - float(frames.time[0])), int(np.searchsorted(diffusing, axis))
            estimate = NearEdge(estimate, sample, periods, int(axis), score, end, reach)
    except InputError:
        raise
    except (ValueError, IndexError):  # Such as numpy's LinAlgError, or too few distinct particles for neighbours
        raise InputError(f"At t = {t:g} the particles have no density. Ask for another frame.") from None
    return estimate, float(np.hypot(error, between.error))


def _sample(frames: xarray.Dataset, frame: int) -> Sample:
    """Random particles, and after them those furthest out, where a random sample would be thin."""
    total, tails = frames.sizes["particle"], []
    most = _MOST_PARTICLES if frames.sizes["dim"] <= _FEW_DIMENSIONS else _MOST_PARTICLES_IN_MANY_DIMENSIONS
    rows = np.random.default_rng(0).choice(total, min(most, total), replace=False)
    if total > most:
        for block in blocks_of(frames):
            values = frames.log_density[frame, block].values
            lowest = np.argsort(values)[: most // 4]
            tails.append((values[lowest], lowest + block.start))
        values, outermost = (np.concatenate(part) for part in zip(*tails, strict=True))
        rows = np.append(rows, np.setdiff1d(outermost[np.argsort(values)[: most // 4]], rows))
    sample = Sample(*(rows_of(frames, name, frame, rows) for name in Sample._fields)).first(len(rows))
    return sample._replace(log_density=sample.log_density - _log_mass(frames, frame))


def _table(points: Any, names: Sequence[str]) -> np.ndarray:
    if getattr(points, "size", 0) > MAX_VALUES:
        raise InputError(f"The points hold over {MAX_VALUES:,} numbers. Evaluate them in parts.")
    if is_data_frame(points):
        named = table_of(points, "The points")
        return named.take(named.coordinates(names, None, "Give the columns the coordinates' names."))
    table, dim = finite_array(points, "The points"), len(names)
    if table.ndim < 2 and (dim == 1 or table.size == dim):
        table = table.reshape(-1, dim)
    if table.ndim != 2 or table.shape[1] != dim or not len(table):
        raise InputError(f"The points have shape {table.shape}. Give (n, {dim}): a point a row, a coordinate a column.")
    return table

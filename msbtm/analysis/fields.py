"""The density, score, velocity and probability current at any points, after a run."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray

from msbtm.analysis.between import interpolant_of, short_of_exits
from msbtm.analysis.opening import RunLike
from msbtm.analysis.replay import Replay
from msbtm.analysis.sources import Source, source_of
from msbtm.analysis.to_tolerance import by_paths
from msbtm.analysis.walking import walk_to
from msbtm.analysis.weights import GROUP
from msbtm.errors import InputError
from msbtm.model.arrays import finite_array, wrap
from msbtm.model.point_sources import is_data_frame, table_of
from msbtm.model.sphere import Sphere
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import Watcher, library_watcher
from msbtm.solver.density.fitting import MEAN_OVER_DEVIATION
from msbtm.solver.policy import stated_accuracy

MAX_VALUES = 10**8
MAX_POINTS_BY_PATHS, MAX_PATHS = 10**6, 2**20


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
        max_paths: with a tolerance, the most paths for one point. By default it gets at most 32,768, and fewer if they
            would take over 2²² time steps in all.
        progress: with a tolerance, show a bar, on a terminal or in Jupyter.

    Returns:
        `log_density`, `density`, `score`, `velocity`, `current` and `trusted` along the dimension `point`.
        Where the particles give no evidence, `trusted` is False and the rest NaN. Without a score history or a
        model there is no score, velocity or current. The attribute `density_error` estimates the log-density's error.
        With species they have that dimension too, unless `run` is a selection of one.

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
        found = source.stacked(lambda own: from_particles(own, time, points))
    else:
        found = to_tolerance(source, time, points, tolerance, max_paths, library_watcher(progress))
    for doubt in found.warnings:
        library_watcher(False).doubt(doubt)
    return found


@one_blas_thread()
def to_tolerance(
    source: Source, time: float, points: Any, tolerance: Any, max_paths: Any, watcher: Watcher
) -> xarray.Dataset:
    """Evaluate `density` with a tolerance, by weighted paths that go back in time from the points."""
    source.require_density("density")
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 < float(tolerance) <= 1:
        raise InputError(f"The tolerance must be above 0 and at most 1, such as 0.05, not {tolerance!r:.40}.")
    if max_paths is not None and not (isinstance(max_paths, Real) and GROUP <= float(max_paths) <= MAX_PATHS):
        raise InputError(f"The most paths for a point must be from {GROUP} to {MAX_PATHS:,}, not {max_paths!r:.40}.")
    frames, frame, budget = source.frames, source.frame_at(time), None if max_paths is None else int(float(max_paths))
    if len(positions := _table(points, frames.dim.values.tolist())) > MAX_POINTS_BY_PATHS:
        raise InputError(f"With a tolerance the limit is {MAX_POINTS_BY_PATHS:,} points. Evaluate them in parts.")
    with walk_to(source, frame, watcher) as walk:
        x = wrap(positions, np.array(frames.attrs["periods"]))
        inside = walk.assembly.equation.bounds.contains(x) & short_of_exits(source, frame, x)
        found = by_paths(walk, x, inside, float(tolerance), budget, watcher)
        found["density"] = np.exp(found["log_density"])
    doubts = []
    if short := int(np.sum(~found["converged"] & found["trusted"])):
        doubts.append(
            f"At {short:,} of {len(positions):,} points the standard error is still above {tolerance:g}. "
            "See `converged` and `standard_error`. Allow more paths by max_paths, or a larger tolerance."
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
    """Evaluate `density` without a tolerance, from the frame's particles."""
    source.require_density("density")
    frames = source.frames
    names, frame = tuple(frames.dim.values.tolist()), source.frame_at(time)
    positions, t = _table(points, names), frames.time.values[frame]
    (sphere := Sphere.of(frames.attrs.get("sphere"))).require_unit(positions, "The table")
    x, record = sphere.onto(wrap(positions, np.array(frames.attrs["periods"]))), source.record(frame)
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


def _table(points: Any, names: Sequence[str]) -> np.ndarray:
    """Check the user's points, and return them with a row for each point and a column for each coordinate."""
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

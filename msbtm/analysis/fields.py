"""The density, score, velocity and probability current at any points, after a run."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray

from msbtm.analysis.opening import RunLike, blocks_of, rows_of
from msbtm.analysis.replay import Replay
from msbtm.analysis.sources import source_of
from msbtm.errors import AccuracyWarning, InputError
from msbtm.estimation.audit import Sample, audit
from msbtm.estimation.interpolation import Between
from msbtm.estimation.near_edges import Estimate, NearEdge
from msbtm.estimation.policy import stated_accuracy
from msbtm.model.arrays import finite_array, wrap
from msbtm.model.bounds import Bounds, read_pairs
from msbtm.model.point_sources import is_data_frame, table_of
from msbtm.model.warp import Warp
from msbtm.runner.threads import one_blas_thread
from msbtm.solver.record import Record
from msbtm.solver.score.network import directions_of

MAX_VALUES = 10**8

# Particles that a query draws on. Finding neighbours among more is slow beyond a few dimensions.
_MOST_PARTICLES, _MOST_PARTICLES_IN_MANY_DIMENSIONS = 32_768, 16_384
_FEW_DIMENSIONS = 6


@one_blas_thread()
def density(run: RunLike, time: float, points: Any) -> xarray.Dataset:
    """Evaluate a run's solution at the time of one of its frames.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.
        time: the time of a stored frame.
        points: an array (n, d), or a pandas DataFrame, whose columns are matched to the coordinates' names.

    Returns:
        `log_density`, `density`, `score`, `velocity`, `current` and `trusted` along the dimension `point`.
        Where the particles give no evidence, `trusted` is False and the rest NaN. Without a score history or a
        model there is no score, velocity or current. The attribute `density_error` estimates the log-density's error.

    Warns:
        AccuracyWarning: if that error is beyond the stated accuracy. The attribute `warnings` then says so too.
    """
    source = source_of(run)
    frames = source.frames
    names, frame = tuple(frames.dim.values.tolist()), source.frame_at(time)
    positions, t = _table(points, names), frames.time.values[frame]
    x, record = wrap(positions, np.array(frames.attrs["periods"])), source.record(frame)
    between, error = interpolant_of(frames, frame, record)
    with np.errstate(all="ignore"):
        log_density, trusted = between(x)
        value = np.exp(log_density)
        variables: dict[str, Any] = {"log_density": ("point", log_density), "density": ("point", value)}
        if record and not source.lacks_model:
            motion = Replay(source).motion(frame, x)
            empty = value[:, None] == 0  # Beyond the bounds, where a score and a velocity have no meaning
            variables["score"] = ("point", frames.score.dims[-1]), np.where(empty, np.nan, motion.score)
            variables["velocity"] = ("point", "dim"), np.where(empty, np.nan, motion.velocity)
            variables["current"] = ("point", "dim"), np.where(empty, 0, value[:, None] * motion.velocity)
            trusted &= np.isfinite(motion.velocity).all(axis=1) | (value == 0)
    doubts = []
    if error > (limit := stated_accuracy(len(names))):
        doubts = [f"At t = {t:.6g} the log-density is confirmed only to a mean error of {error:.2g}, not {limit:.2g}."]
        warnings.warn(doubts[0], AccuracyWarning, stacklevel=2)
    labels = {name: frames[name].values for name in ("dim", frames.score.dims[-1])}
    known = xarray.DataArray(trusted, dims="point")
    fields = xarray.Dataset(variables, {"time": t, **labels}).where(known).assign(trusted=known)
    fields = fields.assign_coords(position=(("point", "dim"), positions))
    return fields.assign_attrs(density_error=error, warnings=doubts)


@one_blas_thread()
def interpolant_of(frames: xarray.Dataset, frame: int, record: Record | None) -> tuple[Estimate, float]:
    """The log-density of a frame as a function, and its mean error."""
    periods, dim = np.array(frames.attrs["periods"]), frames.sizes["dim"]
    sample, t = _sample(frames, frame), float(frames.time[frame])
    hints = directions_of(record.theta, dim) if record else np.zeros((dim, 0))
    error = float(frames.density_error[frame]) if "density_error" in frames else np.nan
    diffusing = np.flatnonzero(np.isin(frames.dim, frames[frames.score.dims[-1]]))
    try:
        if np.isnan(error):  # Format version 1 had no audits, and nothing for a start of bare particles.
            overfit = float(frames.overfit[frame])
            found = audit(sample.first(_MOST_PARTICLES // 2), periods, diffusing, hints, np.inf, overfit)
            error = found.fit_error if found.disagreement > 1 else found.carried_error
            if found.disagreement > 1:
                sample = sample._replace(log_density=found.fitted.log_density(sample.position))
        bounds = Bounds.of(read_pairs(frames.attrs.get("bounds")), dim)
        between = Between(sample, periods, hints, bounds, Warp.of(frames.attrs.get("warp", ())))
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
    return Sample(*(rows_of(frames, name, frame, rows) for name in Sample._fields)).first(len(rows))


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

"""The density, score, velocity and probability current at any points, after a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from scipy.spatial import KDTree

from msbtm.analysis.opening import RunLike, blocks_of, run_folder, sample_of
from msbtm.analysis.replay import Replay
from msbtm.errors import InputError
from msbtm.model.arrays import finite_array, wrap
from msbtm.model.point_sources import is_data_frame, table_of
from msbtm.storage.frames import coordinates_of, dimensions_of

MAX_VALUES = 10**8

# How far below the outermost particle's log-density a point may lie.
_MARGIN = 0.5
_LARGEST_SHORTFALL = 0.1
_NEIGHBOURS = 20_000


def density(run: RunLike, time: float, points: Any) -> xarray.Dataset:
    """Evaluate a run's solution at the time of one of its frames, with no retraining.

    Args:
        run: a run's folder, or what `open_run` returned for it.
        points: an array (n, d), or a pandas DataFrame, whose columns are matched to the coordinates' names.

    Returns:
        `log_density`, `density`, `score`, `velocity`, `current` and `trusted` along the dimension `point`.
        Where a point's path leaves the region that the particles cover, `trusted` is False and the rest NaN.
        If the start's density is unknown, only the score and velocity are known.
    """
    replay = Replay(run_folder(run))
    return fields_of(replay, replay.frame_at(time), points)


def fields_of(replay: Replay, frame: int, points: Any) -> xarray.Dataset:
    equation = replay.equation
    given = _table(points, equation.names)
    x = wrap(given, equation.periods)
    with np.errstate(all="ignore"):
        motion = replay.motion(frame, x)
        if equation.log_density is None:
            log_density, trusted = np.full(len(x), np.nan), _among_particles(replay, frame, x)
        else:
            at_start, paths = replay.trace_back(frame, x)
            log_density = at_start - paths.expansion
            # The flow carries the region that the particles cover along, so its two ends decide.
            trusted = (at_start >= _lowest(replay, 0) - _MARGIN) & (log_density >= _lowest(replay, frame) - _MARGIN)
            trusted &= np.isfinite(log_density) & (paths.shortfall < _LARGEST_SHORTFALL)
        trusted &= np.isfinite(motion.velocity).all(axis=1)
        value = np.exp(log_density.astype(np.float64))
        variables = {
            "log_density": ("point", log_density),
            "density": ("point", value),
            "score": (
                ("point", dimensions_of("score", len(equation.diffusing) == equation.dim)[-1]),
                motion.score,
            ),
            "velocity": (("point", "dim"), motion.velocity),
            "current": (("point", "dim"), value[:, None] * motion.velocity),
        }
    labels = coordinates_of(equation.names, equation.diffusing.tolist())
    fields = xarray.Dataset(variables, {"time": replay.frames.time.values[frame], **labels}).drop_vars("dim2")
    known = xarray.DataArray(trusted, dims="point")
    return fields.where(known).assign(trusted=known).assign_coords(position=(("point", "dim"), given))


def _table(points: Any, names: Sequence[str]) -> np.ndarray:
    if getattr(points, "size", 0) > MAX_VALUES:
        raise InputError(f"The points hold over {MAX_VALUES:,} numbers. Evaluate them in parts.")
    if is_data_frame(points):
        given = table_of(points, "The points")
        return given.take(given.coordinates(names, None, "Give the columns the coordinates' names."))
    table, dim = finite_array(points, "The points"), len(names)
    if table.ndim < 2 and (dim == 1 or table.size == dim):
        table = table.reshape(-1, dim)
    if table.ndim != 2 or table.shape[1] != dim or not len(table):
        raise InputError(f"The points have shape {table.shape}. Give (n, {dim}): a point a row, a coordinate a column.")
    return table


def _lowest(replay: Replay, frame: int) -> float:
    return min(float(replay.frames.log_density[frame, block].min()) for block in blocks_of(replay.frames))


def _among_particles(replay: Replay, frame: int, x: np.ndarray) -> np.ndarray:
    """With no density to go by, trust a point that is as near a particle as the loneliest ones are."""
    particles = sample_of(replay.frames, "position", frame, _NEIGHBOURS, shuffled=False)
    spread = particles.std(axis=0)
    tree = KDTree(particles / spread)
    reach = np.quantile(tree.query(particles / spread, k=[2])[0], 0.999)
    return tree.query(x / spread, distance_upper_bound=reach * 1.001)[0] <= reach

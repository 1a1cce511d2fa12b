"""Figures of the last frame in more than two dimensions: single coordinates and pairs, beside the SDE's samples."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from msbtm.analysis.clouds import draw_cloud, limits_of
from msbtm.analysis.comparison import RunMetrics
from msbtm.analysis.style import BLUE, ORANGE, name_of, panels, plain

_MOST_SINGLES, _COLUMNS = 16, 4
_MOST_PAIRS, _PAIRED_DOTS = 5, 2048
HISTOGRAM_POINTS = 2**16


def singles(run: RunMetrics) -> tuple[Figure, str]:
    """Draw a histogram of each coordinate. Return the figure and its caption."""
    x, paths = run.sample("position", -1, HISTOGRAM_POINTS), _paths(run)
    count = min(x.shape[1], _MOST_SINGLES)
    figure, grid = panels(-(-count // _COLUMNS), min(count, _COLUMNS), width=2.5, height=1.9)
    for axis, axes in enumerate(grid.flat):
        if axis >= count:
            axes.remove()
            continue
        [limits] = limits_of(x[:, [axis]])
        draw_histogram(axes, x[:, axis], limits, fill=True, color=BLUE, alpha=0.5, label=name_of("", run.frames))
        if paths is not None:
            draw_histogram(axes, paths[:, axis], limits, color=ORANGE, linewidth=1.3, label="SDE")
        axes.set(xlabel=plain(run.frames.dim.values[axis]), ylabel="" if axis % _COLUMNS else "density")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure, f"The first {count} coordinates" * (count < x.shape[1]) + _caption(run, paths, count < x.shape[1])


def pairs(run: RunMetrics) -> tuple[Figure, str]:
    """Draw the pairs of coordinates whose values or squares are most correlated. Return the figure and its caption."""
    x, paths = run.sample("position", -1, _PAIRED_DOTS), _paths(run)
    first, second = np.triu_indices(x.shape[1], 1)
    with np.errstate(all="ignore"):
        strengths = sum(np.abs(np.corrcoef(each.T)) for each in (x, (x - x.mean(axis=0)) ** 2))[first, second]  # type: ignore[index]
    chosen = np.sort(np.argsort(-np.nan_to_num(strengths))[:_MOST_PAIRS])
    clouds = [(name_of("", run.frames), x, BLUE), *[("SDE", paths, ORANGE)] * (paths is not None)]
    figure, grid = panels(len(clouds), len(chosen), width=2.2, height=2.2)
    for row, (name, cloud, colour) in zip(grid, clouds, strict=True):
        for axes, pair in zip(row, chosen, strict=True):
            shown = [first[pair], second[pair]]
            draw_cloud(axes, run, np.asarray(cloud)[: len(x), shown], limits_of(x[:, shown]), colour, shown)
        row[0].set_title(name, loc="left")
    return figure, "The most strongly correlated pairs" + _caption(run, paths, True)


def draw_histogram(axes: Any, values: np.ndarray, limits: tuple[float, float], **look: Any) -> None:
    counts, edges = np.histogram(values, 30, limits)
    axes.stairs(counts / len(values) / np.diff(edges), edges, **look)


def _paths(run: RunMetrics) -> np.ndarray | None:
    """Give samples of the SDE at the last frame, from the check or else from the `sde` baseline."""
    if "check_position" in run.frames and np.isfinite(paths := run.frames.check_position[-1].values).any():
        return paths
    return run.sample("sde_position", -1, _PAIRED_DOTS) if "sde_position" in run.frames else None


def _caption(run: RunMetrics, paths: np.ndarray | None, continues: bool) -> str:
    beside = "" if paths is None else f", beside {len(paths):,} SDE paths with their sampling noise"
    return f"{' at' if continues else 'At'} t = {float(run.frames.time[-1]):.4g}{beside}."

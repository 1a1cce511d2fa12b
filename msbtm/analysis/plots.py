"""Plots of a run, each on one matplotlib axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from msbtm.analysis import clouds
from msbtm.analysis.comparison import RunMetrics
from msbtm.analysis.marginals import HISTOGRAM_POINTS, draw_histogram
from msbtm.analysis.opening import RunLike
from msbtm.analysis.sources import Source, source_of
from msbtm.analysis.style import band, plain
from msbtm.errors import InputError, suggest
from msbtm.storage.frames import OF_THE_SCORE

Dims = str | int | Sequence[str | int] | None
_MOST_LINES = 8


def plot_particles(run: RunLike, ax: Axes | None = None, *, time: float | None = None, dims: Dims = None) -> Axes:
    """Draw up to 5,000 particles in two coordinates, or their histogram in one.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.
        ax: the matplotlib axis to draw on. By default, that of a new figure.
        time: the time of a stored frame. By default, the last.
        dims: one or two coordinates, by name or by number from 0. By default, the first two.

    Returns:
        The axis drawn on.
    """
    found, frame, shown = _chosen(run, time, dims, 2)
    each, ax = clouds.clouds_of(found, frame, shown), _axis(ax)
    clouds.draw_clouds(ax, found, each, clouds.limits_of(np.concatenate(each)), shown)
    ax.set_title(f"t = {float(found.frames.time[frame]):.4g}")
    return ax


def plot_density(run: RunLike, ax: Axes | None = None, *, time: float | None = None, dims: Dims = None) -> Axes:
    """Draw the density on a line or in the plane. Where there are more coordinates, draw a histogram of one or two.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.
        ax: the matplotlib axis to draw on. By default, that of a new figure.
        time: the time of a stored frame. By default, the last.
        dims: one or two coordinates, by name or by number from 0. By default, the first two.

    Returns:
        The axis drawn on.
    """
    found, frame, shown = _chosen(run, time, dims, 2)
    found.source.require_density("density")
    ax, limits = _axis(ax), None
    if len(found.each) > 1:
        if len(shown) > 1:
            raise InputError(
                f"One axis shows one density in two coordinates. Choose a species, as by "
                f".sel(species={found.each[0].source.species!r}), or one coordinate with `dims`."
            )
        limits = clouds.limits_of(np.concatenate(clouds.clouds_of(found, frame, shown)))
    for own in found.each:
        clouds.draw_density(ax, own, frame, shown, limits)
    return ax


def plot_marginals(run: RunLike, ax: Axes | None = None, *, time: float | None = None, dims: Dims = None) -> Axes:
    """Draw a histogram of each of several coordinates.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.
        ax: the matplotlib axis to draw on. By default, that of a new figure.
        time: the time of a stored frame. By default, the last.
        dims: up to 8 coordinates, by name or by number from 0. By default, the first 8.

    Returns:
        The axis drawn on.
    """
    found, frame, shown = _chosen(run, time, dims, _MOST_LINES)
    ax = _axis(ax)
    for own in found.each:
        x = own.sample("position", frame, HISTOGRAM_POINTS)
        for axis in shown:
            label = plain(own.source.labelled(found.frames.dim.values[axis]))
            draw_histogram(ax, x[:, axis], *clouds.limits_of(x[:, [axis]]), label=label)
    ax.set(xlabel="position", ylabel="density", title=f"t = {float(found.frames.time[frame]):.4g}")
    ax.legend()
    return ax


def plot_series(run: RunLike, name: str = "entropy", ax: Axes | None = None, **look: Any) -> Axes:
    """Draw a variable of the frames against time, with a line for each of up to 8 coordinates, exits or observables.

    If it has error bars, a band shows two standard errors each way.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.
        name: the variable, such as `"entropy"` or `"mean"`. Of `"covariance"` it shows the diagonal.
        ax: the matplotlib axis to draw on. By default, that of a new figure.
        **look: keywords for matplotlib's `plot`, such as `color`.

    Returns:
        The axis drawn on.
    """
    frames = (source := source_of(run)).frames
    along = {"time", "species", "dim", "dim2", "exit", "observable"}
    known = [str(each) for each in frames if set(frames[each].dims) <= along]
    if not isinstance(name, str) or name not in known:
        if isinstance(name, str) and name in OF_THE_SCORE:
            source.require_density(f"series {name!r}")
        raise InputError(f"There is no series {name!r:.40}. {suggest(str(name), known)}")
    ax = _axis(ax)
    for own in source.each if "species" in frames[name].dims else [source]:
        _draw_series(ax, own, name, look)
    ax.set(xlabel="time", ylabel="variance" if name == "covariance" else name.replace("_", " "))
    return ax


def _draw_series(ax: Axes, source: Source, name: str, look: dict[str, Any]) -> None:
    frames = source.frames

    def columns(variable: str) -> Any:
        values = frames[variable].values
        table = values.diagonal(axis1=1, axis2=2) if values.ndim == 3 else values.reshape(len(values), -1)
        return table[:, :_MOST_LINES]

    if frames[name].ndim > 1:
        labels = frames[frames[name].dims[1]].values[:_MOST_LINES]
        look = {"label": [plain(source.labelled(each)) for each in labels], **look}
    elif source.species:
        look = {"label": plain(source.species), **look}
    lines = ax.plot(frames.time, values := columns(name), **look)
    if frames[name].ndim > 1 or source.species:
        ax.legend()
    if f"{name}_error" in frames:
        for line, own, errors in zip(lines, values.T, columns(f"{name}_error").T, strict=True):
            band(ax, frames.time.values, own, errors, line.get_color())


def _axis(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Late, because it chooses a back end, which a report does not need.

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be a matplotlib axis, not {ax!r:.40}. Give the time as time=….")
    return ax


def _chosen(run: RunLike, time: float | None, dims: Dims, most: int) -> tuple[RunMetrics, int, list[int]]:
    """Check a plot's arguments. Return the run, the frame's index and the indices of up to `most` coordinates."""
    source = source_of(run)
    names = source.frames.dim.values.tolist()
    wanted = names[:most] if dims is None else [dims] if isinstance(dims, str | int) else list(dims)
    for each in wanted:
        if each not in names and each not in range(len(names)):
            raise InputError(f"There is no coordinate {each!r:.40}. {suggest(str(each), names)}")
    shown = [names.index(each) if each in names else int(each) for each in wanted]
    if not 1 <= len(set(shown)) == len(shown) <= most:
        raise InputError(f"`dims` must be 1 to {most} different coordinates.")
    return RunMetrics(source), source.frame_at(time), shown

"""Figures of the particles and of the density. Beyond two dimensions they show the first two."""

import contextlib
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from msbtm.analysis.comparison import Comparison
from msbtm.analysis.fields import interpolant_of
from msbtm.analysis.opening import spread_over
from msbtm.analysis.style import BLUE, EXACT, SKY, SYSTEMS, panels, plain
from msbtm.errors import InputError

_DOTS = 5000
_GRID = 96
_ANIMATED_FRAMES = 60


def snapshots(run: Comparison, frames: Sequence[int]) -> Figure:
    """A row for the flow and for each baseline, and a column a frame."""
    prefixes = [prefix for prefix in SYSTEMS if f"{prefix}position" in run.frames]
    clouds = [[run.sample(f"{prefix}position", frame, _DOTS) for frame in frames] for prefix in prefixes]
    limits = _limits(np.concatenate([cloud for row in clouds for cloud in row]))
    figure, grid = panels(len(prefixes), len(frames), width=2.5, height=2.4, sharex=True, sharey=len(limits) > 1)
    for prefix, row, row_clouds in zip(prefixes, grid, clouds, strict=True):
        for axes, frame, cloud in zip(row, frames, row_clouds, strict=True):
            _draw_cloud(axes, run, cloud, limits, SYSTEMS[prefix][1])
            axes.set_title(f"{SYSTEMS[prefix][0]}, t = {float(run.frames.time[frame]):.4g}")
            if len(limits) > 1:
                axes.label_outer()
    return figure


def density_map(run: Comparison) -> tuple[Figure, str]:
    """The last frame's density, and a caption that says how it was found."""
    frame, dim = run.frames.sizes["time"] - 1, run.frames.sizes["dim"]
    cloud, t = run.sample("position", frame, 20_000), float(run.frames.time[frame])
    figure, [[axes]] = panels(1, 1, width=5.2, height=4 if dim > 1 else 3.2)
    limits = _limits(cloud)
    lines = [np.linspace(*ends, _GRID if dim > 1 else 400) for ends in limits]
    points, values = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines)), None
    caption = "A histogram of the particles" + (", since this is a marginal." if dim > 2 else ".")
    if dim <= 2:
        with contextlib.suppress(InputError):  # A cloud that has collapsed
            between, error = interpolant_of(run.frames, frame, None)
            log_density, trusted = between(points)
            values = np.exp(np.where(trusted, log_density, np.nan))
            caption = (
                f"Blank where the particles give no evidence. The logarithm's mean error is at most about {error:.1g}."
            )
    if dim == 1:
        axes.hist(cloud[:, 0], 60, limits[0], density=True, color=SKY, alpha=0.6, label="particles")
        if values is not None:
            axes.plot(lines[0], values, color=BLUE, label="density")
        if run.exact:
            axes.plot(lines[0], np.exp(run.exact.log_density(t, points)), **EXACT)
        axes.legend()
    elif values is None:
        figure.colorbar(axes.hist2d(*cloud[:, :2].T, 40, limits, density=True, rasterized=True)[3], label="density")
    else:
        figure.colorbar(axes.pcolormesh(*lines, values.reshape(_GRID, _GRID), vmin=0, rasterized=True), label="density")
    _label(axes, run, limits)
    axes.set_title(f"t = {t:.4g}")
    return figure, caption


def animation(run: Comparison) -> bytes:
    """A GIF of the particles."""
    frames = spread_over(run.frames.sizes["time"], _ANIMATED_FRAMES)
    clouds = [run.sample("position", frame, _DOTS) for frame in frames]
    limits, images = _limits(np.concatenate(clouds)), []
    figure, [[axes]] = panels(1, 1, width=4.4, height=4)
    for frame, cloud in zip(frames, clouds, strict=True):
        axes.clear()
        _draw_cloud(axes, run, cloud, limits, BLUE)
        if len(limits) == 1:
            axes.set_ylim(0, 1.05 * max(np.histogram(each, 50, limits[0], density=True)[0].max() for each in clouds))
        axes.set_title(f"t = {float(run.frames.time[frame]):.4g}")
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
        figure.set_layout_engine("none")  # Or the axes would shift with each title.
        images.append(Image.open(picture).convert("RGB"))
    images[0].save(movie := io.BytesIO(), "GIF", save_all=True, append_images=images[1:], duration=80, loop=0)
    return movie.getvalue()


def _limits(cloud: np.ndarray) -> list[tuple[float, float]]:
    low, high = np.quantile(cloud[np.isfinite(cloud).all(axis=1), :2], [0.0002, 0.9998], axis=0).astype(float)
    return list(zip(low - 0.06 * (high - low), high + 0.06 * (high - low), strict=True))


def _draw_cloud(axes: Any, run: Comparison, cloud: np.ndarray, limits: list[tuple[float, float]], colour: str) -> None:
    if len(limits) == 1:
        axes.hist(cloud[:, 0], 50, limits[0], density=True, color=colour)
    else:
        size = float(np.clip(4000 / len(cloud), 1.5, 8))
        axes.scatter(*cloud[:, :2].T, s=size, color=colour, alpha=0.7, linewidths=0, rasterized=True)
    _label(axes, run, limits)


def _label(axes: Any, run: Comparison, limits: list[tuple[float, float]]) -> None:
    names = run.frames.dim.values
    axes.set(xlim=limits[0], xlabel=plain(names[0]), ylabel=plain(names[1]) if len(limits) > 1 else "density")
    if len(limits) > 1:
        axes.set_ylim(limits[1])

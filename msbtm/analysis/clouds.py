"""Figures of the particles and of the density. Beyond two dimensions they show the first two."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from msbtm.analysis.comparison import Comparison
from msbtm.analysis.fields import fields_of
from msbtm.analysis.opening import spread_over
from msbtm.analysis.style import BLUE, EXACT, SKY, SYSTEMS, panels, plain
from msbtm.storage.files import read_json

_DOTS = 5000
_GRID = 96
_ANIMATED_FRAMES = 60
# The backward flow is drawn if it needs no more evaluations of a point than this: about 20 s on a CPU core.
_AFFORDABLE = 2e8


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
    known = dim <= 2 and run.frames.attrs["start_density"] == "known"
    figure, [[axes]] = panels(1, 1, width=5.2, height=4 if dim > 1 else 3.2)
    limits = _limits(cloud)
    points: np.ndarray | None
    values: np.ndarray | None
    if known and _backward_flow_is_affordable(run):
        lines = [np.linspace(*ends, _GRID if dim > 1 else 400) for ends in limits]
        points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, dim)
        values = fields_of(run.replay, frame, points).density.values
        caption = "The density by the backward flow. It is blank where the particles give no evidence."
    elif known:
        points, values = cloud, np.exp(run.sample("log_density", frame, 20_000))
        caption = "The density that the particles carry. The command “msbtm density” gives it between them."
    else:
        points = values = None
        reason = "this is a marginal" if dim > 2 else "the start's density is unknown"
        caption = f"A histogram of the particles, since {reason}."
    if dim == 1:
        axes.hist(cloud[:, 0], 60, limits[0], density=True, color=SKY, alpha=0.6, label="particles")
        if points is not None and values is not None:
            order = points[:, 0].argsort()
            axes.plot(points[order, 0], values[order], color=BLUE, label="density")
            if run.exact:
                axes.plot(points[order, 0], np.exp(run.exact.log_density(t, points[order])), **EXACT)
        axes.legend()
    else:
        if points is None or values is None:
            image = axes.hist2d(*cloud[:, :2].T, 40, limits, density=True, rasterized=True)[3]
        elif points is cloud:
            image = axes.scatter(*cloud.T, c=values, s=4, linewidths=0, vmin=0, rasterized=True)
        else:
            image = axes.pcolormesh(*lines, values.reshape(_GRID, _GRID), vmin=0, rasterized=True)
        figure.colorbar(image, label="density")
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


def _backward_flow_is_affordable(run: Comparison) -> bool:
    settings, total = run.settings, run.frames.sizes["particle"]
    points = _GRID**2 if run.frames.sizes["dim"] > 1 else 400
    field = read_json(run.folder.summary).get("mean_field", "direct")
    work = {"mesh": 2 * (points + total), "direct": (points + total) * (1 + total / 30)}.get(field, points)
    evaluations = {"euler": 2, "heun": 8, "rk4": 16}[settings.time.integrator] * int(run.frames.steps[-1])
    return settings.output.history and evaluations * (work * settings.network.depth**2 + 1000) < _AFFORDABLE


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

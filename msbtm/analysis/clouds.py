"""Figures of the particles and of the density. Beyond two dimensions they show the first two."""

import contextlib
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from msbtm.analysis.between import interpolant_of
from msbtm.analysis.comparison import RunMetrics
from msbtm.analysis.opening import spread_over
from msbtm.analysis.style import BLUE, COLOURS, EXACT, SKY, SYSTEMS, name_of, panels, plain
from msbtm.errors import InputError

DOTS = 5000
_GRID = 96
_ANIMATED_FRAMES = 60
_FILLED = {"density": True, "histtype": "stepfilled"}


def snapshots(run: RunMetrics, frames: Sequence[int]) -> Figure:
    """Draw the particles, with a row of panels for the cloud and each baseline, and a column for each frame."""
    prefixes = [prefix for prefix in SYSTEMS if f"{prefix}position" in run.frames]
    clouds = [[run.sample(f"{prefix}position", frame, DOTS)[:, :2] for frame in frames] for prefix in prefixes]
    limits = limits_of(np.concatenate([cloud for row in clouds for cloud in row]))
    figure, grid = panels(len(prefixes), len(frames), width=2.5, height=2.4, sharex=True, sharey=len(limits) > 1)
    for prefix, row, row_clouds in zip(prefixes, grid, clouds, strict=True):
        for axes, frame, cloud in zip(row, frames, row_clouds, strict=True):
            draw_cloud(axes, run, cloud, limits, SYSTEMS[prefix][1], first_two(run))
            axes.set_title(f"{name_of(prefix, run.frames)}, t = {float(run.frames.time[frame]):.4g}")
            if len(limits) > 1:
                axes.label_outer()
    return figure


def density_map(run: RunMetrics) -> tuple[Figure, str]:
    """The last frame's density, and a caption that says how it was found."""
    figure, [[axes]] = panels(1, 1, width=5.2, height=4 if run.frames.sizes["dim"] > 1 else 3.2)
    return figure, draw_density(axes, run, run.frames.sizes["time"] - 1, first_two(run))


def first_two(run: RunMetrics) -> list[int]:
    return [0, 1][: run.frames.sizes["dim"]]


def draw_density(axes: Any, run: RunMetrics, frame: int, shown: list[int], limits: Any = None) -> str:
    """Draw a frame's density in the coordinates `shown`, and return a caption that says how it was found."""
    cloud, t = run.sample("position", frame, 20_000)[:, shown], float(run.frames.time[frame])
    limits = limits or limits_of(cloud)
    is_marginal = len(shown) < run.frames.sizes["dim"]
    whole = not is_marginal and "sphere" not in run.frames.attrs  # A grid would miss a sphere.
    lines = [np.linspace(low, high, _GRID if len(shown) > 1 else 400) for low, high in limits]
    points, values = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))[:, np.argsort(shown)], None
    caption = "A histogram of the particles" + (", since this is a marginal." if is_marginal else ".")
    if whole and run.settings.has_score:
        with contextlib.suppress(InputError):  # A collapsed cloud has no density, and gets a histogram.
            between, error = interpolant_of(run.source, frame)
            log_density, trusted = between(points)
            if "log_mass" in run.frames:  # Like the histograms, it shows the density over the mass.
                log_density -= float(run.frames.log_mass[frame])
            values = np.exp(np.where(trusted & (log_density > -np.inf), log_density, np.nan))
            caption = (
                f"Blank where the particles give no evidence. The logarithm's mean error is at most about {error:.1g}."
            )
    if len(shown) == 1:
        source = run.source
        bars, line = [COLOURS[source.number]] * 2 if source.species else (SKY, BLUE)
        label = plain(source.species or "particles")
        axes.hist(cloud[:, 0], 60, range=limits[0], **_FILLED, color=bars, alpha=0.6, label=label)
        if values is not None:
            axes.plot(lines[0], values, color=line, label=None if source.species else "density")
        if run.exact and whole:
            axes.plot(lines[0], np.exp(run.exact.log_density(t, points)), **EXACT)
        axes.legend()
    elif values is None:
        colours = axes.hist2d(*cloud.T, bins=40, range=limits, density=True, rasterized=True)[3]
        axes.figure.colorbar(colours, label="density")
    else:
        colours = axes.pcolormesh(*lines, values.reshape(_GRID, _GRID), vmin=0, rasterized=True)
        axes.figure.colorbar(colours, label="density")
    _label(axes, run, limits, shown)
    axes.set_title(f"t = {t:.4g}")
    return caption


def animation(run: RunMetrics) -> bytes:
    """A GIF of the particles."""
    frames = spread_over(run.frames.sizes["time"], _ANIMATED_FRAMES)
    stills = [clouds_of(run, frame, first_two(run)) for frame in frames]
    clouds = [cloud for still in stills for cloud in still]
    limits, images = limits_of(np.concatenate(clouds)), []
    figure, [[axes]] = panels(1, 1, width=4.4, height=4)
    for frame, still in zip(frames, stills, strict=True):
        axes.clear()
        draw_clouds(axes, run, still, limits, first_two(run))
        if len(limits) == 1:
            axes.set_ylim(0, 1.05 * max(np.histogram(each, 50, limits[0], density=True)[0].max() for each in clouds))
        axes.set_title(f"t = {float(run.frames.time[frame]):.4g}")
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
        figure.set_layout_engine("none")  # Or the axes would shift with each title.
        images.append(Image.open(picture).convert("RGB"))
    images[0].save(movie := io.BytesIO(), "GIF", save_all=True, append_images=images[1:], duration=80, loop=0)
    return movie.getvalue()


def limits_of(cloud: np.ndarray) -> list[tuple[float, float]]:
    """The axes' limits for a cloud. A heavy tail is cut off, or it would leave the rest no room."""
    low, first, third, high = np.quantile(cloud[np.isfinite(cloud).all(axis=1)], [0.0002, 0.1, 0.9, 0.9998], axis=0)
    low, high = np.maximum(low, first - 2 * (third - first)), np.minimum(high, third + 2 * (third - first))
    return list(zip((low - 0.06 * (high - low)).tolist(), (high + 0.06 * (high - low)).tolist(), strict=True))


def clouds_of(run: RunMetrics, frame: int, shown: list[int]) -> list[np.ndarray]:
    """The particles to draw of each species, or of the only cloud."""
    return [own.sample("position", frame, DOTS)[:, shown] for own in run.each]


def draw_clouds(axes: Any, run: RunMetrics, clouds: list[np.ndarray], limits: Any, shown: list[int]) -> None:
    """Draw what `clouds_of` gave, each in its species' colour."""
    for own, cloud in zip(run.source.each, clouds, strict=True):
        look = {"label": plain(own.species), "alpha": 0.5} if len(clouds) > 1 else {}
        draw_cloud(axes, run, cloud, limits, COLOURS[own.number], shown, **look)
    if len(clouds) > 1:
        axes.legend(loc="upper right", markerscale=4)


def draw_cloud(
    axes: Any, run: RunMetrics, cloud: np.ndarray, limits: Any, colour: str, shown: list[int], **look: Any
) -> None:
    """Draw particles as dots, or in one dimension as a histogram. `cloud` has only the coordinates `shown`."""
    if len(limits) == 1:
        axes.hist(cloud[:, 0], 50, range=limits[0], **_FILLED, color=colour, **look)
    else:
        look = {"alpha": 0.7, "markersize": float(np.clip(4000 / len(cloud), 1.5, 8)) ** 0.5, **look}
        axes.plot(*cloud.T, "o", color=colour, markeredgewidth=0, rasterized=True, **look)
    _label(axes, run, limits, shown)


def _label(axes: Any, run: RunMetrics, limits: list[tuple[float, float]], shown: list[int]) -> None:
    names = run.frames.dim.values[shown]
    axes.set(xlim=limits[0], xlabel=plain(names[0]), ylabel=plain(names[1]) if len(limits) > 1 else "density")
    if len(limits) > 1:
        axes.set_ylim(limits[1])

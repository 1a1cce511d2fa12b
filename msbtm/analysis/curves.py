"""Figures of quantities against time."""

import functools
import itertools
from typing import Any

import matplotlib
import numpy as np
import xarray
from matplotlib.figure import Figure

from msbtm.analysis.opening import covariance_trace
from msbtm.analysis.style import BLUE, EXACT, RED, SYSTEMS, band, full_tick, name_of, panels, plain
from msbtm.solver.policy import DOUBTFUL_RATIO

_MOST_COORDINATES = 6
_MOST_LABELS = 12


def draw_with_band(axes: Any, series: xarray.Dataset, name: str, **look: Any) -> None:
    """Draw a variable against time, with a band of two standard errors each way if it has errors."""
    [line] = axes.plot(series.time, series[name], **look, **_dots(series))
    if (error := f"{name}_error") in series:
        band(axes, series.time.values, series[name].values, series[error].values, line.get_color())


def draw_trace(axes: Any, series: xarray.Dataset) -> None:
    _draw_systems(axes, series, "covariance_trace", "trace of the covariance")


def draw_entropy_rate(axes: Any, series: xarray.Dataset) -> None:
    _draw_systems(axes, series, "entropy_rate", "entropy rate")


def draw_fisher(axes: Any, series: xarray.Dataset) -> None:
    for prefix, line, label in (("", "-", "on the particles"), ("sde_", "--", "on SDE samples")):
        if (name := f"{prefix}relative_fisher") in series:
            axes.semilogy(series.time, series[name], line, color=SYSTEMS[prefix][1], label=label)
    _finish(axes, "relative Fisher divergence")


def draw_total_variation(axes: Any, series: xarray.Dataset) -> None:
    own = name_of("", series)
    for prefix, (label, colour) in SYSTEMS.items():
        if (name := f"{prefix}total_variation") in series:
            axes.plot(series.time, series[name], color=colour, label=f"{own} to {label}")
    if "reference_total_variation" in series:
        axes.plot(series.time, series.reference_total_variation, "o", color=BLUE, label=f"{own} to reference")
    axes.set_ylim(bottom=0)
    _finish(axes, "total variation (no factor ½)")


def moments(frames: xarray.Dataset, series: xarray.Dataset) -> Figure:
    figure, [[means, spreads, trace]] = panels(1, 3)
    names = frames.dim.values[:_MOST_COORDINATES]
    shown = slice(len(names))
    deviations = np.sqrt(np.abs(np.diagonal(frames.covariance[:, shown, shown].values, axis1=1, axis2=2)))
    for axis, name in enumerate(names):
        own = frames.isel(dim=axis, dim2=axis)
        draw_with_band(means, own, "mean", label=plain(name))
        errors = own.get("covariance_error", np.nan * own.covariance) / (2 * deviations[:, axis])
        own = own.assign(deviation=("time", deviations[:, axis]), deviation_error=errors)
        draw_with_band(spreads, own, "deviation", label=plain(name))
    _finish(means, "mean")
    _finish(spreads, "standard deviation")
    # A mean that stays put must not look as if it swung.
    (low, high), least = means.get_ylim(), 0.1 * np.nanmedian(deviations)
    if high - low < 2 * least:
        means.set_ylim((low + high) / 2 - least, (low + high) / 2 + least)
    draw_trace(trace, series)
    return figure


def expectations(frames: xarray.Dataset) -> Figure | None:
    if "expectation" not in frames:
        return None
    names = frames.observable.values[:_MOST_COORDINATES]
    figure, grid = panels(-(-len(names) // 3), min(len(names), 3))
    for axes, name in itertools.zip_longest(grid.flat, names):
        if name is None:
            axes.remove()
            continue
        draw_with_band(axes, frames.sel(observable=name), "expectation")
        _finish(axes, plain(name))
    return figure


def entropy(frames: xarray.Dataset, series: xarray.Dataset) -> Figure:
    known = bool(np.isfinite(frames.entropy).any())
    produces = "entropy_production" in frames and bool(np.isfinite(frames.entropy_production).any())
    figure, [row] = panels(1, 1 + known + produces, width=3.3 if known and produces else 4.2)
    if known:
        errors = {"entropy_error": frames.entropy_error.sel(time=series.time)} if "entropy_error" in frames else {}
        _draw_systems(row[0], series.assign(errors), "entropy", "entropy")
    draw_entropy_rate(row[int(known)], series)
    if produces:
        _draw_systems(row[-1], frames, "entropy_production", "entropy production")
    return figure


def mass(frames: xarray.Dataset) -> Figure | None:
    """Draw the mass, if it changes. With exits, also draw the density of the exit times and its integral."""
    if "mass" not in frames or not ("exited" in frames or np.ptp(frames.log_mass.values)):
        return None
    figure, [row] = panels(1, 3 if "exited" in frames else 1, width=3.3 if "exited" in frames else 4.2)
    if np.ptp(frames.log_mass.values) > np.log(100):
        row[0].set_yscale("log")
    _draw_systems(row[0], frames, "mass", "mass")
    if "exited" in frames:
        for name in frames.exit.values[:_MOST_COORDINATES]:
            own, label = frames.sel(exit=name), plain(name)
            stairs = row[1].stairs(own.exit_rate[1:], own.time, baseline=None, label=label)
            if "exit_rate_error" in own:
                band(row[1], own.time, own.exit_rate, own.exit_rate_error, stairs.get_edgecolor(), step="pre")
            draw_with_band(row[2], own, "exited", label=label)
        _finish(row[1], "exit rate")
        _finish(row[2], "exited")
    return figure


def check(frames: xarray.Dataset) -> Figure | None:
    if "check_gap" not in frames:
        return None
    figure, [[gap, ratio]] = panels(1, 2, width=4.2, height=2.6)
    gap.plot(frames.time, frames.check_gap, label="gap", **_dots(frames))
    gap.plot(frames.time, frames.check_resolution, **{**EXACT, "label": "resolution"})
    ratio.plot(frames.time, frames.check_ratio, color=RED, **_dots(frames))
    ratio.axhline(DOUBTFUL_RATIO, **{**EXACT, "label": "doubt"})
    for axes, label in ((gap, "distance / spread"), (ratio, "error / sampling error")):
        axes.set_ylim(-0.03 * axes.get_ylim()[1], None)
        _finish(axes, label)
    return figure


def health(frames: xarray.Dataset) -> Figure:
    figure, [[losses, misfit], [sizes, counts]] = panels(2, 2, width=4.2, height=2.5)
    time, dots = frames.time.values, _dots(frames)
    losses.plot(time, frames.loss, label="training", **dots)
    if np.isfinite(frames.held_out_loss).any():
        losses.plot(time, frames.held_out_loss, "--", label="held out", **dots)
    _finish(losses, "score-matching loss")
    misfit.plot(time, frames.score_misfit, label="misfit", **dots)
    if "noise" in frames and frames.noise.max() > 0:
        misfit.plot(time, frames.noise, "--", label="share of noise", **dots)
    misfit.set_ylim(bottom=0)
    _finish(misfit, "score misfit")
    _draw_steps(sizes, counts, frames)
    return figure


def steps(frames: xarray.Dataset) -> Figure:
    figure, [[sizes, counts]] = panels(1, 2, width=4.2, height=2.5)
    _draw_steps(sizes, counts, frames)
    return figure


def comparisons(series: xarray.Dataset) -> Figure | None:
    drawers = [draw_fisher, _draw_density_errors] * ("relative_fisher" in series)
    drawers += [draw_total_variation] * any(str(name).endswith("total_variation") for name in series)
    if not drawers:
        return None
    figure, [row] = panels(1, len(drawers), width=3.3 if len(drawers) > 2 else 4.2)
    for axes, draw in zip(row, drawers, strict=True):
        draw(axes, series)
    return figure


def overlay(runs: dict[str, xarray.Dataset]) -> Figure:
    """Draw the moments and the entropy of a sweep, with a line for each task."""
    rows = 1 + any("entropy" in frames for frames in runs.values())
    figure, grid = panels(rows, 2, width=4.2, height=2.6 + 0.1 * min(len(runs), _MOST_LABELS) / rows)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(runs)))
    for colour, (label, run) in zip(colours, runs.items(), strict=True):
        frames = run.assign(trace=("time", covariance_trace(run))).isel(dim=0)
        curves = {f"mean of {plain(frames.dim.item())}": "mean", "trace of the covariance": "trace"}
        if "entropy" in frames:
            curves |= {"entropy": "entropy"} if np.isfinite(frames.entropy).any() else {"loss": "loss"}
            curves["entropy rate"] = "entropy_rate"
        for axes, (name, variable) in zip(grid.flat, curves.items(), strict=False):
            draw_with_band(axes, frames, variable, color=colour, label=plain(label, 64))
            axes.set(xlabel="time", ylabel=name)
    lines = grid[0, 0].get_lines()
    stride = -(-len(lines) // _MOST_LABELS)
    title = f"one task in {stride}" if stride > 1 else None
    figure.legend(handles=lines[::stride], loc="outside lower center", ncols=2, title=title)
    return figure


def _draw_systems(axes: Any, series: xarray.Dataset, name: str, label: str) -> None:
    """Draw one variable for the run, for each baseline and for the exact answer, as far as the series has them."""
    for prefix, (_, colour) in SYSTEMS.items():
        if prefix + name in series:
            system, layer = name_of(prefix, series), 1.5 if prefix else 2  # The run's own line lies on top.
            draw_with_band(axes, series, prefix + name, color=colour, label=system, zorder=layer)
    if f"exact_{name}" in series:
        axes.plot(series.time, series[f"exact_{name}"], **EXACT)
    _finish(axes, label)


def _draw_steps(sizes: Any, counts: Any, frames: xarray.Dataset) -> None:
    sizes.semilogy(frames.time[1:], frames.step_size[1:], ".-", label="step")
    if frames.step_error.any():
        sizes.semilogy(frames.time[1:], frames.step_error[1:], ".-", color=RED, label="error / spread")
    _finish(sizes, "step and error")
    for name, style in (("steps", "-"), ("updates", "--"), ("rejected_steps", ":")):
        if name in frames:
            counts.plot(frames.time, frames[name], style, label=name.replace("_", " "), **_dots(frames))
    _finish(counts, "count so far")


def _draw_density_errors(axes: Any, series: xarray.Dataset) -> None:
    axes.semilogy(series.time[1:], series.log_density_error[1:], label="log-density error")
    axes.semilogy(series.time[1:], series.kl[1:], color=RED, label="KL divergence")
    _finish(axes, "error of the density")


def _dots(frames: xarray.Dataset) -> dict[str, str]:
    """Mark the points of a curve that has only a few."""
    return {"marker": "."} if frames.sizes["time"] < 8 else {}


def _finish(axes: Any, label: str) -> None:
    """Label the axes, and add a legend if any curve has a label."""
    axes.set(xlabel="time", ylabel=label)
    if axes.get_yscale() == "linear":  # Ticks are written in full, since the legend would cover a multiplier.
        axes.yaxis.set_major_formatter(functools.partial(full_tick, axes))
    if labels := axes.get_legend_handles_labels()[1]:
        # The legend goes above the axes, where it can hide no curve.
        fit_one_row = sum(map(len, labels)) < 20 and len(labels) < 4
        columns = len(labels) if fit_one_row else 2 if max(map(len, labels)) < 19 else 1
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0.1, columnspacing=1)

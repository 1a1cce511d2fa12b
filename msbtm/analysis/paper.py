"""The figures of Lu, Wu and Xiang, "Score-based Transport Modeling for Mean-Field Fokker-Planck Equations"."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from msbtm.analysis import clouds, curves, style
from msbtm.analysis.comparison import RunMetrics
from msbtm.analysis.known_answers import against_known_answer
from msbtm.analysis.page import Page
from msbtm.analysis.sources import InFolder
from msbtm.settings.schema import Flat
from msbtm.storage.folder import Folder

RECIPES = ("fast", "paper")
# The paper shows the swimmer after 0, 1000, 3000 and 5000 of its steps.
_SAMPLE_TIMES = (0.0, 0.5, 1.5, 2.5)
_TRAIL_TIMES = (0.5, 2.0, 5.0)
_PURPLE = "#6A3D9A"


def experiments(out: Path, changes: Flat) -> dict[Folder, Flat]:
    """List the runs that the figures need: each one's folder and settings."""
    return {
        _folder(out, problem, recipe): {
            "problem": problem,
            "recipe": recipe,
            "baselines": ["sde", "noise_free"],
            "output.every": every,
            **changes,
        }
        for recipe in RECIPES
        for problem, every in (("harmonic", 0.01), ("swimmer", 0.05))
    }


def write_figures(out: Path) -> Path:
    """Draw the figures from the finished runs, and return the path of the page that shows them all."""
    page = Page("The paper's figures", out / "figures")
    page.facts = {"paper": "Lu, Wu and Xiang, Score-based Transport Modeling for Mean-Field Fokker-Planck Equations"}
    results: dict[str, list[str]] = {}
    with style.styled():
        for recipe in RECIPES:
            runs = {name: RunMetrics(InFolder(_folder(out, name, recipe))) for name in ("harmonic", "swimmer")}
            series = {name: run.series() for name, run in runs.items()}
            for name, run in runs.items():
                summary = run.source.summary
                page.warnings += [f"{name}, {recipe}: {warning}" for warning in summary["warnings"]]
                stepping = {"stepping time, with both baselines": f"{summary['seconds']['stepping']:.3g} s"}
                for quantity, text in (against_known_answer(run, series[name]) | stepping).items():
                    results.setdefault(f"{name}: {quantity}", []).append(text)
            _add_figures(page, recipe, runs, series)
    page.add_table("The two recipes", ["", *RECIPES], [[name, *values] for name, values in results.items()])
    return page.write(out / "report.html")


def _folder(out: Path, problem: str, recipe: str) -> Folder:
    return Folder.at(out / f"{problem}-{recipe}")


def _add_figures(page: Page, recipe: str, runs: dict[str, RunMetrics], series: dict[str, Any]) -> None:
    def add(name: str, figure: Figure, caption: str) -> None:
        page.add(f"{name}_{recipe}", f"{name.replace('_', ' ').capitalize()}, recipe “{recipe}”", figure, caption)

    figure, [row] = style.panels(1, 3)
    for axes, draw in zip(row, (curves.draw_trace, curves.draw_fisher, curves.draw_entropy_rate), strict=True):
        draw(axes, series["harmonic"])
    add("harmonic_curves", figure, "The covariance trace, the relative Fisher divergence and the entropy rate.")
    harmonic, swimmer = runs["harmonic"], runs["swimmer"]
    add("harmonic_one_particle", _trails(harmonic, slice(1), _TRAIL_TIMES[-1:], 2.0), "One particle's recent path.")
    add("harmonic_all_particles", _trails(harmonic, slice(300), _TRAIL_TIMES, 0.3), "The particles' recent paths.")
    figure, [[axes]] = style.panels(1, 1, width=4.6, height=3)
    curves.draw_total_variation(axes, series["swimmer"].drop_vars("noise_free_total_variation"))
    add("swimmer_total_variation", figure, "On 12 × 12 cells over [−3, 3]². The SDE's own sampling noise dominates.")
    samples = clouds.snapshots(swimmer, [_nearest(swimmer, t) for t in _SAMPLE_TIMES])
    add("swimmer_samples", samples, "The times of the paper's steps 0, 1000, 3000 and 5000.")


def _nearest(run: RunMetrics, t: float) -> int:
    return int(np.abs(run.frames.time.values - t).argmin())


def _trails(run: RunMetrics, particles: slice, times: tuple[float, ...], length: float) -> Figure:
    """Draw the particles' paths over the last `length` of time before each of the `times`, with the trap's."""
    assert run.exact is not None
    figure, grid = style.panels(len(times), 3, width=3, height=3 + 0.3 / len(times), sharex=True, sharey=True)
    for row, t in zip(grid, times, strict=True):
        last = _nearest(run, t)
        recent = run.frames.isel(time=slice(_nearest(run, float(run.frames.time[last]) - length), last + 1))
        trap = run.exact.trap(recent.time.values)
        for axes, (prefix, (name, _)) in zip(row, style.SYSTEMS.items(), strict=True):
            paths = recent[f"{prefix}position"][:, particles].values
            alone = paths.shape[1] == 1
            _draw_fading(axes, trap[:, None], style.GREEN, 1.5, 0.9)
            _draw_fading(axes, paths, _PURPLE, *((1.3, 0.9) if alone else (0.5, 0.25)))
            axes.scatter(*paths[-1].T, s=30 if alone else 5, color=_PURPLE, linewidths=0, zorder=3, label="particle")
            axes.scatter(*trap[-1], s=130, marker="*", color=style.GREEN, zorder=4, label="centre of the trap")
            title = f"{name}, t = {float(recent.time[-1]):g}"
            axes.set(title=title, xlabel="x", ylabel="y", xlim=(-3.2, 3.2), ylim=(-3.2, 3.2), aspect="equal")
            axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _draw_fading(axes: Any, paths: np.ndarray, colour: str, width: float, strongest: float) -> None:
    """Draw paths that are faint at their start and `strongest` at their end."""
    segments = np.stack([paths[:-1], paths[1:]], axis=2).reshape(-1, 2, 2)
    strengths = np.repeat(np.linspace(0.03, strongest, len(paths) - 1), paths.shape[1])
    colours = np.column_stack([np.tile(to_rgb(colour), (len(segments), 1)), strengths])
    axes.add_collection(
        LineCollection(list(segments), colors=colours, linewidths=width, rasterized=len(segments) > 1000)
    )

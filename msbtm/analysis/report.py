"""The report on a run or a sweep."""

import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import xarray

from msbtm.analysis import clouds, curves, marginals, style
from msbtm.analysis.comparison import RunMetrics
from msbtm.analysis.entropy import DEFAULT_PATHS, bounds_at
from msbtm.analysis.known_answers import MOST_FRAMES, MOST_PARTICLES, against_known_answer
from msbtm.analysis.opening import RunLike, spread_over
from msbtm.analysis.page import Page
from msbtm.analysis.sources import InFolder, Source, source_of
from msbtm.batch.status import task_statuses
from msbtm.errors import InputError
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import Watcher
from msbtm.storage.folder import Folder
from msbtm.storage.inventory import published_length
from msbtm.storage.sweep_index import Sweep, label
from msbtm.storage.verdicts import beside
from msbtm.text import with_error

_BANDS = "Bands are two standard errors each way."
_MOST_TASKS_DRAWN = 64


@one_blas_thread()
def report(
    run: RunLike, path: str | os.PathLike[str] | None = None, *, animate: bool = False, entropy_bounds: bool = False
) -> Page:
    """One self-contained page about a run or a sweep. As the last line of a notebook's cell, it shows inline.

    Args:
        run: a folder, or what `solve`, `open_run` or `open_sweep` returned.
        path: the HTML file to write. By default none is written.
        animate: add an animation of the particles.
        entropy_bounds: add `msbtm.entropy_bounds` for the last frame. That takes about as long as a small run.

    Returns:
        The page. Its attribute `html` is the text, and `path` the file, if one was written.
    """
    file = None if path is None else Path(path).expanduser().absolute()
    if file and (file.suffix.lower() not in (".html", ".htm") or file.is_dir()):
        raise InputError(f"A report is a file whose name ends in .html, which {path} is not.")
    place = run.attrs.get("folder") if isinstance(run, xarray.Dataset) else run
    is_sweep = isinstance(place, str | os.PathLike) and Folder.at(place).is_sweep
    page = _page(Folder.at(str(place)) if is_sweep else source_of(run), None, animate, None, entropy_bounds)
    if file:
        page.write(file)
    return page


def write_report(
    folder: Folder, animate: bool = False, renderers: Executor | None = None, brackets: bool = False
) -> Path:
    """Write report.html into the folder, with the figures beside it as PNG and PDF.

    `brackets` adds the entropy's bounds.
    """
    page = _page(folder if folder.is_sweep else InFolder(folder), folder.path / "figures", animate, renderers, brackets)
    return page.write(folder.path / "report.html")


def _page(
    subject: Folder | Source, figures: Path | None, animate: bool, renderers: Executor | None, brackets: bool
) -> Page:
    """Build the page for a run, or for a sweep if `subject` is a folder."""
    if brackets and isinstance(subject, Folder):
        raise InputError(f"The entropy's bounds are one run's. Name a task's folder, such as {subject.task(0).path}.")
    if animate and isinstance(subject, Folder):
        raise InputError(f"An animation shows one run. Name a task's folder, such as {subject.task(0).path}.")
    page = Page(subject.path.name if isinstance(subject, Folder) else subject.name, figures, renderers)
    with style.styled():
        _describe_sweep(page, subject) if isinstance(subject, Folder) else _describe_run(page, subject, animate)
    if brackets and isinstance(subject, Source):
        _bracket_entropy(page, subject)
    return page


def _bracket_entropy(page: Page, source: Source) -> None:
    try:
        found = bounds_at(source, source.frame_at(None), DEFAULT_PATHS, Watcher())
    except InputError as refusal:
        page.warnings.append(f"The entropy has no bounds here. {refusal}")
        return
    head = {"lower": "lower bound", "entropy": "the run's", "upper": "upper bound", "standard_error": "standard error"}
    note = "The bounds come from weighted SDE paths, and hold whatever the score."
    row = [f"{float(found[name]):.4f}" for name in head]
    page.add_table(f"The entropy at t = {float(found.time):g}", list(head.values()), [row], note)


def _describe_run(page: Page, source: Source, animate: bool) -> None:
    summary, settings = source.summary, source.settings
    page.settings = settings.flat()
    page.facts = {"problem": settings.problem, "state": summary["state"], "particles": f"{settings.particles:,}"}
    if settings.kept_particles < settings.particles:
        page.facts["kept in frames"] = f"{settings.kept_particles:,}"
    page.warnings = list(summary["warnings"])
    page.verdict = beside(summary.get("check") or {}, page.warnings, summary["state"] == "failed")
    if summary["state"] != "finished":
        reason = summary.get("reason") or ""
        page.warnings.insert(0, f"This run has not reached its end, t = {settings.time.end:g}. {reason}")
    if isinstance(source, InFolder) and not published_length(source.folder.store):
        return
    run = RunMetrics(source, MOST_PARTICLES)
    frames = run.frames
    page.facts["time"] = f"{float(frames.time[0]):g} to {float(frames.time[-1]):g}"
    if "steady_from" in frames.attrs:
        page.facts["steady from"] = f"{frames.steady_from:g}"
    page.facts["steps"] = f"{int(frames.steps[-1]):,}"
    if "mean_field" in summary:
        page.facts["mean field"] = summary["mean_field"]
        page.facts["devices"] = f"{summary['devices']['count']} × {summary['devices']['kind']}"
        page.facts["stepping"] = f"{summary['seconds']['stepping']:.3g} s"
    sampled = f" Computed on {run.count:,} of the particles." if run.count < settings.particles else ""
    if results := summary.get("results"):
        rows = [[name, with_error(*found)] for name, found in results.items()]
        page.add_table("At the last frame", ["quantity", "value"], rows, "Each ± is one standard error.")
    for own in run.each:
        series = own.series(MOST_FRAMES)
        if measured := against_known_answer(own, series):
            page.add_table("Against the known answer", ["quantity", "value"], list(measured.items()), sampled)
        _add_figures(page, own, series, sampled)
    if animate:
        page.add_animation(clouds.animation(run))


def _add_figures(page: Page, run: RunMetrics, series: xarray.Dataset, sampled: str) -> None:
    frames, many, has_score = run.frames, run.frames.sizes["dim"] > 2, run.settings.has_score
    source, is_last = run.source, run.source.number == len(run.source.whole.each) - 1

    def add(name: str, title: str, figure: Any, caption: str, place: int | None = None) -> None:
        # A file is named by its species' number, since a name may be any text.
        page.add(name + f"-{source.number}" * bool(source.species), source.labelled(title), figure, caption, place)

    if many:
        add("marginals", "Marginals", *marginals.singles(run))
        add("pairs", "Pairs", *marginals.pairs(run))
    shown, first_two = spread_over(frames.sizes["time"], 4).tolist(), " The first two coordinates are shown." * many
    add("particles", "Particles", clouds.snapshots(run, shown), f"Up to 5,000 particles.{first_two}")
    place_of_density = page.next_place  # The density is slow, so it is drawn last, while the other figures render.
    caption = "What is left, and by up to six exits. The other figures are of the density over this."
    add("mass", "Mass", curves.mass(frames), caption)
    add("moments", "Moments", curves.moments(frames, series), f"The mean and spread of up to six coordinates. {_BANDS}")
    add("expectations", "Expectations", curves.expectations(frames), f"Of up to six observables. {_BANDS}")
    if has_score:
        caption = "The production, mean(v·D⁻¹v), is drawn only if D is invertible. It vanishes in equilibrium."
        add("entropy", "Entropy", curves.entropy(frames, series), caption)
    caption = "A gap below the resolution may be sampling noise. The ratio leaves that out; above 1.5 it means doubt."
    page.add("check", "The check against the SDE", curves.check(frames) if is_last else None, caption)
    caption = f"The run against the exact answer, the reference or the baselines, as far as they exist.{sampled}"
    add("comparisons", "Comparisons", curves.comparisons(series), caption)
    if has_score:
        caption = "A held-out loss far above the training loss means too few particles."
        add("health", "Training health", curves.health(frames), caption)
    elif is_last:
        page.add("steps", "Steps", curves.steps(frames), "The last step before each frame, and how many were taken.")
    add("density", "Density" if has_score else "Histogram", *clouds.density_map(run), place=place_of_density)


def _describe_sweep(page: Page, folder: Folder) -> None:
    sweep, statuses = Sweep.kept_in(folder), task_statuses(folder, {})
    page.settings = {**sweep.shared, **{f"sweep.{name}": values for name, values in sweep.axes.items()}}
    finished = sum(status["state"] == "finished" for status in statuses)
    page.facts = {"problem": sweep.shared["problem"], "tasks": len(statuses), "finished": finished}
    rows = []
    for status in statuses:
        task, state, verdict = status["task"], status["state"], (status["check"] or {}).get("state", "")
        notes = [status["reason"]] * (state == "failed") + status["warnings"]
        page.warnings += [f"Task {task}: {note}" for note in notes]
        values = map(status["values"].get, sweep.axes)
        rows.append([task, *values, state, f"{status['progress']:.0%}", status["steps"], verdict])
    page.add_table("Tasks", ["task", *sweep.axes, "state", "progress", "steps", "check"], rows)
    started = [task for task in range(len(statuses)) if published_length(folder.task(task).store)]
    if not started:
        return
    drawn = [started[at] for at in spread_over(len(started), _MOST_TASKS_DRAWN)]
    runs = {
        f"{task}: {own.labelled(label(sweep.tasks[task]).replace('parameters.', ''))}": own.frames
        for task in drawn
        for own in InFolder(folder.task(task)).each
    }
    caption = f"{len(drawn)} of {len(statuses)} tasks. A report on a task’s folder shows it in full."
    title = "Moments" + " and entropy" * any("entropy" in frames for frames in runs.values())
    page.add("tasks", title, curves.overlay(runs), caption)
    measured = {}
    for task in drawn:
        run = RunMetrics(InFolder(folder.task(task)), MOST_PARTICLES, use_history=False)
        if run.builtin:
            measured[task] = against_known_answer(run, run.series(11))
    if names := dict.fromkeys(name for texts in measured.values() for name in texts):
        rows = [[task, *(texts.get(name, "") for name in names)] for task, texts in measured.items()]
        note = f"On 11 frames and at most {MOST_PARTICLES:,} particles of each task."
        page.add_table("Against the known answer", ["task", *names], rows, note)

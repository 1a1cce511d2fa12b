"""One self-contained page about a run or a sweep, with its figures beside it as PNG and PDF."""

import base64
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from msbtm import __version__
from msbtm.analysis import clouds, curves, style
from msbtm.analysis.checks import MOST_FRAMES, MOST_PARTICLES, checks_of
from msbtm.analysis.comparison import Comparison
from msbtm.analysis.opening import plain_frames, spread_over
from msbtm.batch.status import task_statuses
from msbtm.errors import InputError
from msbtm.storage.files import read_json, write_whole
from msbtm.storage.folder import Folder
from msbtm.storage.store import published_length
from msbtm.storage.sweep_index import Sweep, label

_MOST_TASKS_DRAWN = 64


@dataclass
class Page:
    title: str
    figures_folder: Path
    facts: dict[str, Any] = field(default_factory=dict)
    verdict: str = ""
    warnings: list[str] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    pictures: list[dict[str, str]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    def add(self, name: str, title: str, figure: Figure | None, caption: str) -> None:
        if figure is not None:
            self.embed(title, "png", style.save(figure, self.figures_folder, name), caption)

    def embed(self, title: str, kind: str, content: bytes, caption: str) -> None:
        source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
        self.pictures.append({"title": title, "source": source, "caption": caption})

    def write(self, path: Path) -> Path:
        pages = jinja2.Environment(loader=jinja2.PackageLoader("msbtm.analysis", "."), autoescape=True)
        write_whole(path, pages.get_template("report.html").render(page=self, version=__version__))
        return path


def write_report(folder: Folder, animate: bool = False) -> Path:
    page = Page(folder.path.name, folder.path / "figures")
    if animate and folder.is_sweep:
        raise InputError(f"An animation shows one run. Name a task's folder, such as {folder.task(0).path}.")
    with style.styled():
        _describe_sweep(page, folder) if folder.is_sweep else _describe_run(page, folder, animate)
    return page.write(folder.path / "report.html")


def _describe_run(page: Page, folder: Folder, animate: bool) -> None:
    [status], summary, settings = task_statuses(folder, {}), read_json(folder.summary), folder.settings()
    page.settings = settings.flat()
    page.facts = {
        "problem": settings.problem,
        "state": status["state"],
        "particles": f"{settings.particles:,}",
    }
    page.warnings, page.verdict = list(status["warnings"]), (status["check"] or {}).get("text", "")
    if status["state"] != "finished":
        page.warnings.insert(
            0, f"This run has not reached its end, t = {settings.time.end:g}. {status['reason'] or ''}"
        )
    if not published_length(folder.store):
        return
    run = Comparison(folder, MOST_PARTICLES)
    frames, series = run.frames, run.series(MOST_FRAMES)
    page.facts |= {
        "time": f"{float(frames.time[0]):g} to {float(frames.time[-1]):g}",
        "steps": f"{int(frames.steps[-1]):,}",
    }
    if "mean_field" in summary:
        page.facts |= {
            "mean field": summary["mean_field"],
            "devices": f"{summary['devices']['count']} × {summary['devices']['kind']}",
            "stepping": f"{summary['seconds']['stepping']:.3g} s",
        }
    sampled = f" Computed on {run.count:,} of the particles." if run.count < settings.particles else ""
    if checks := checks_of(run, series):
        rows = [[check.name, check.text] for check in checks]
        page.tables.append(
            {"title": "Against the known answer", "head": ["check", "value"], "rows": rows, "note": sampled}
        )
    shown = spread_over(frames.sizes["time"], 4).tolist()
    first_two = " The first two coordinates are shown." * (frames.sizes["dim"] > 2)
    page.add("particles", "Particles", clouds.snapshots(run, shown), f"Up to 5,000 particles.{first_two}")
    page.add("density", "Density", *clouds.density_map(run))
    page.add("moments", "Moments", curves.moments(frames, series), "The mean and spread of up to six coordinates.")
    caption = "The production is mean(v·D⁻¹v), and is known where D is invertible. It vanishes in equilibrium."
    page.add("entropy", "Entropy", curves.entropy(frames, series), caption)
    caption = "A gap below the resolution may be chance. The ratio counts only what is not, and above 1.5 means doubt."
    page.add("check", "The check against the SDE", curves.check(frames), caption)
    caption = f"The flow against the exact answer, the reference or the baselines, as far as they exist.{sampled}"
    page.add("comparisons", "Comparisons", curves.comparisons(series), caption)
    caption = "A held-out loss far above the training loss means too few particles, and a growing misfit too few units."
    page.add("health", "Training health", curves.health(frames), caption)
    if animate:
        write_whole(page.figures_folder / "animation.gif", movie := clouds.animation(run))
        page.embed("Animation", "gif", movie, "The flow's particles.")


def _describe_sweep(page: Page, folder: Folder) -> None:
    sweep, statuses = Sweep.kept_in(folder), task_statuses(folder, {})
    page.settings = {**sweep.shared, **{f"sweep.{name}": values for name, values in sweep.axes.items()}}
    finished = sum(status["state"] == "finished" for status in statuses)
    page.facts = {"problem": sweep.shared["problem"], "tasks": len(statuses), "finished": finished}
    for status in statuses:
        notes = [status["reason"]] * (status["state"] == "failed") + status["warnings"]
        page.warnings += [f"Task {status['task']}: {note}" for note in notes]
    rows = [
        [
            status["task"],
            *map(status["values"].get, sweep.axes),
            status["state"],
            f"{status['progress']:.0%}",
            status["steps"],
            (status["check"] or {}).get("state", ""),
        ]
        for status in statuses
    ]
    page.tables.append(
        {"title": "Tasks", "head": ["task", *sweep.axes, "state", "progress", "steps", "check"], "rows": rows}
    )
    started = [task for task in range(len(statuses)) if published_length(folder.task(task).store)]
    if not started:
        return
    drawn = [started[at] for at in spread_over(len(started), _MOST_TASKS_DRAWN)]
    runs = {
        f"{task}: {label(sweep.tasks[task]).replace('parameters.', '')}": plain_frames(folder.task(task))
        for task in drawn
    }
    caption = f"{len(drawn)} of {len(statuses)} tasks. A report on a task’s folder shows it in full."
    page.add("tasks", "Moments and entropy", curves.overlay(runs), caption)
    checked = {}
    for task in drawn:
        run = Comparison(folder.task(task), MOST_PARTICLES, use_history=False)
        if run.builtin:
            checked[task] = {check.name: check.text for check in checks_of(run, run.series(11))}
    if names := list({name: None for checks in checked.values() for name in checks}):
        rows = [[task, *(checks.get(name, "") for name in names)] for task, checks in checked.items()]
        note = f"On 11 frames and at most {MOST_PARTICLES:,} particles of each task."
        page.tables.append({"title": "Against the known answer", "head": ["task", *names], "rows": rows, "note": note})

"""An accuracy study: the errors of runs of one problem with more and more particles."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from msbtm.analysis import saving, style
from msbtm.analysis.comparison import exact_density
from msbtm.analysis.opening import plain_frames
from msbtm.model.evaluation import Evaluation
from msbtm.runner.job import Job
from msbtm.storage.files import read_json, write_json
from msbtm.storage.folder import Folder

_MOST_COORDINATES = 32
_LEVELS = ndtr(np.linspace(-3.5, 3.5, 513))
REFERENCES = {"exact": "the exact answer", "sde": "the largest run's SDE", "largest": "the largest run"}


def errors_of(folders: list[Folder]) -> list[dict[str, Any]]:
    """Measure the errors of finished runs, which are given in order of size.

    An error is the worst Wasserstein-1 distance of a coordinate or observable at the end, in its standard deviations.
    Unless the answer is known, the last run is the reference, and must have the `sde` baseline.
    """
    largest = folders[-1]
    job = Job.kept_in(largest)

    def observed(folder: Folder, name: str = "position") -> list[np.ndarray]:
        x = plain_frames(folder)[name][-1].values
        return [column for own in x.reshape(len(x), -1, x.shape[-1]).swapaxes(0, 1) for column in of_one_cloud(own)]

    def of_one_cloud(x: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(job.settings.precision == "float64"):
            terms = Evaluation(job.equation, job.settings.time.end, x[:1])
            own = [terms.values(function, job.settings.time.end, x) for function in job.equation.observables.values()]
        return [np.sort(column) for column in (*x.T[:_MOST_COORDINATES], *own)]

    if exact := exact_density(job.settings):
        references = {"exact": exact.quantiles(job.settings.time.end, _LEVELS)[:_MOST_COORDINATES]}
    else:
        samples = {"sde": observed(largest, "sde_position"), "largest": observed(largest)}
        references = {name: [np.quantile(each, _LEVELS) for each in sample] for name, sample in samples.items()}
    points = []
    for folder in folders:
        columns, summary = observed(folder), read_json(folder.summary)
        count, seconds = len(columns[0]), summary["seconds"]
        point = {
            "particles": count,
            "seconds": seconds["stepping"] + seconds["checks"],
            "check": summary["check"]["state"],
        }
        for reference, quantiles in references.items():
            gaps, noises = zip(*(_distances(*pair) for pair in zip(columns, quantiles, strict=True)), strict=True)
            point[f"error_{reference}"] = None if (reference, folder) == ("largest", largest) else max(gaps)
            point["sampling_error"] = max(noises) / count**0.5
        points.append(point)
    return points


def _distances(ordered: np.ndarray, quantiles: np.ndarray) -> tuple[float, float]:
    """Give a sorted sample's distance from the quantiles, and √N times the mean distance of N exact samples."""
    middle = np.trapezoid(quantiles, _LEVELS)
    spread = np.sqrt(np.trapezoid((quantiles - middle) ** 2, _LEVELS)) + 1e-300
    gaps = np.searchsorted(ordered, quantiles) / len(ordered) - _LEVELS
    parts = np.abs(gaps), np.sqrt(2 / np.pi * _LEVELS * (1 - _LEVELS))
    gap, noise = (float(np.trapezoid(part, quantiles) / spread) for part in parts)
    return gap, noise


def write_results(out: Path, points: list[dict[str, Any]]) -> None:
    write_json(out / "scaling.json", {"study": "accuracy", "points": points})
    with style.styled():
        figure, [panels] = style.panels(1, 2, height=3.1, sharey=True)
        for axes, along in zip(panels, ("particles", "seconds"), strict=True):
            for reference, name in REFERENCES.items():
                if known := [(point[along], error) for point in points if (error := point.get(f"error_{reference}"))]:
                    axes.loglog(*zip(*known, strict=True), "o-", label=f"against {name}")
            axes.set(xlabel=along if along == "particles" else "seconds, without compiling")
        samples = [point["particles"] for point in points], [point["sampling_error"] for point in points]
        panels[0].loglog(*samples, **{**style.EXACT, "label": "exact, independent samples"})
        panels[0].set(ylabel="error (standard deviations)")
        panels[0].legend()
        saving.save(figure, out, "scaling")

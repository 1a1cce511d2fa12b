"""The three terms of the paper's error bound, each against exact paths: python -m hpc.convergence OUT"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

import msbtm
from hpc.common import show
from msbtm.analysis import saving, style
from msbtm.analysis.comparison import exact_density
from msbtm.storage.folder import Folder
from msbtm.storage.sweep_index import Sweep
from validation.commands import COMMAND


def squared_errors(run):
    """Of the particles' ends, and of the score over time. In one dimension exact paths keep their quantile."""
    exact, frames = exact_density(run.settings()), msbtm.open_run(run.path).load()
    line, x, times = np.linspace(-8, 10, 400_001), frames.position.values.astype(float), frames.time.values
    first, last = (
        cumulative_trapezoid(np.exp(exact.log_density(t, line[:, None])), line, initial=0) for t in times[[0, -1]]
    )
    ends = np.interp(np.interp(x[0, :, 0], line, first), last, line)
    scores = np.array([exact.score(t, points) for t, points in zip(times, x, strict=True)])
    return np.mean((x[-1, :, 0] - ends) ** 2), np.mean((frames.score.values - scores) ** 2)


def measured(name, out):
    """For each task of a sweep: its swept values and its errors."""
    study = Path(__file__).parent / f"convergence_sweeps/{name}.toml"
    subprocess.run([*COMMAND, "run", study, "--out", out / name], check=True, stdout=subprocess.DEVNULL)
    root = Folder.at(out / name)
    return [(values, *squared_errors(root.task(task))) for task, values in enumerate(Sweep.kept_in(root).tasks)]


def draw(axes, label, x, errors):
    slope = np.polyfit(np.log(x), np.log(errors), 1)[0]
    axes.loglog(x, errors, "o-", label=f"{label}: slope {slope:.2f}")
    axes.legend()
    show(f"slope, {label}", slope)


def draw_groups(axes, tasks, along, by):
    for group in dict.fromkeys(values[by] for values, *_ in tasks):
        own = [(values[along], error) for values, error, _ in tasks if values[by] == group]
        x = sorted({at for at, _ in own})
        draw(axes, group, x, [np.sqrt(np.mean([error for at, error in own if at == each])) for each in x])


if __name__ == "__main__":
    out = Path(sys.argv[1])
    with style.styled():
        figure, [row] = style.panels(1, 3, height=2.9)
        draw_groups(row[0], measured("particles", out), "particles", "sampling")
        draw_groups(row[1], measured("step", out), "time.step", "time.integrator")
        paths, scores = np.sqrt([errors for _, *errors in measured("score", out)]).T
        draw(row[2], "ridge varied", scores, paths)
        for axes, name in zip(row, ("particles", "step", "rms error of the score"), strict=True):
            axes.set(xlabel=name, ylabel="rms error of the paths")
            axes.tick_params(which="minor", labelbottom=False)
        saving.save(figure, out, "convergence")

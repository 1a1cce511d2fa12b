"""Exits, resets and growth against their true answers: python -m hpc.first_passage [NAME...] [--seeds 3]

Each figure is the mean over the seeds, with N = 4096.
"""

import dataclasses
import time
import warnings

import click
import numpy as np

import msbtm
from msbtm.settings.reading import parse_assignments
from validation.first_passage import EXITING, GROWING, STEADY_RATES, Decision, growth_errors, neurons


def exiting(name, **arguments):
    frames = EXITING[name].solve(**arguments)
    return frames, EXITING[name].errors(frames) | {
        "balance": float(abs(frames.mass + frames.exited.sum("exit") - 1).max())
    }


def growing(name, **arguments):
    case = GROWING[name]
    frames = msbtm.solve(case.problem(), particles=4096, end=case.end, **arguments)
    return frames, growth_errors(case, frames) | {"true log-mass": case.at(case.end)[2]}


def firing(name, **arguments):
    coupling = float(name.split()[1])
    frames = msbtm.solve(neurons(coupling), particles=4096, end=40, every=2, **arguments)
    return frames, {
        "steady rate": abs(float(frames.exit_rate.sel(time=slice(11, None)).mean()) / STEADY_RATES[coupling] - 1)
    }


def survival(name, **arguments):
    frames = Decision(end=8.5).solve(**arguments)
    late = frames.log_mass.sel(time=slice(3, None))
    return frames, {
        "decay rate": abs(np.polyfit(late.time, late, 1)[0] / (0.5 + np.pi**2 / 8) + 1),
        "mass": float(frames.mass[-1]),
    }


def cost(name, settings, **arguments):
    """A step's time over that of the same equation with noise alone and the same network, without exits or growth."""
    problem = (EXITING | GROWING)[name.removeprefix("cost of ")].problem()
    settings, plain = (
        settings
        | {"flow.noise": 1, "check.paths": 0, "network.width": 64 if problem.initial._dimension(0) == 1 else 192},
        dataclasses.replace(problem, exits=None, growth=None),
    )
    runs = [
        msbtm.solve(each, particles=4096, end=1, step=0.005, every=1, settings=settings, **arguments)
        for each in (problem, plain)
    ]
    return runs[0], {"ratio": runs[0].stepping_seconds / runs[1].stepping_seconds}


MEASURES = dict.fromkeys(EXITING, exiting) | dict.fromkeys(GROWING, growing) | {"survival": survival}
MEASURES |= dict.fromkeys(("neurons 0", "neurons 0.5"), firing)
MEASURES |= {f"cost of {name}": cost for name in ("decision", "race 10", "selection 8")}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)))
@click.option("--seeds", default=3, show_default=True)
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Change a setting. May be repeated.")
def main(names, seeds, assignments):
    with warnings.catch_warnings(action="ignore"):
        for name in names or MEASURES:
            runs, waits = [], [time.perf_counter()]
            for seed in range(seeds):
                runs.append(MEASURES[name](name, seed=seed, settings=parse_assignments(assignments), progress=False))
                waits.append(time.perf_counter())
            figures = ", ".join(f"{key} {np.mean([run[1][key] for run in runs]):.2g}" for key in runs[0][1])
            doubts = {doubt[:70] for frames, _ in runs for doubt in frames.warnings}
            steps, seconds = int(runs[0][0].steps[-1]), np.diff(waits).round(1)
            print(f"{name}: {figures}; {steps} steps, {seconds} s; warnings: {doubts or 'none'}", flush=True)


if __name__ == "__main__":
    main()

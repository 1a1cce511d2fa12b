"""The equations that a deterministic flow fails on: python -m hpc.hard [--seeds 3] [--set NAME=VALUE] [NAME...]

A ratio is a Wasserstein-1 error over that of as many exact samples, as a mean over the coordinates and the seeds.
"""

import time
import warnings

import click
import numpy as np

from msbtm.settings.reading import parse_assignments
from validation.hard_targets import RUNS


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(RUNS)))
@click.option("--seeds", default=3, show_default=True)
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Change a setting. May be repeated.")
def main(names, seeds, assignments):
    with warnings.catch_warnings(action="ignore"):
        for name in names or RUNS:
            (case, particles, limits), runs, waits = RUNS[name], [], []
            for seed in range(seeds):
                began = time.perf_counter()
                runs.append(case.solve(particles, seed=seed, settings=parse_assignments(assignments), progress=False))
                waits.append(time.perf_counter() - began)
            figures = [
                f"{measure.__name__.replace('_', ' ')} {np.mean(each):.3g} {np.round(each, 3)} (limit {limit:g})"
                for measure, limit in limits.items()
                for each in [[measure(case, frames) for frames in runs]]
            ]
            share, steps, seconds = np.mean(
                [(frames.noise.max(), frames.steps[-1], frames.stepping_seconds) for frames in runs], axis=0
            )
            doubts = {"check" if "in doubt" in each else each[:70] for each in runs[0].warnings}
            print(
                f"{name}: {', '.join(figures)}; share {share:.2g}, {steps:.0f} steps in {seconds:.2g} s; "
                f"the first whole run {waits[0]:.0f} s; its warnings: {', '.join(doubts) or 'none'}",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""The errors of recipe = "samples": python -m hpc.samples [--seeds 3] [--set NAME=VALUE] [NAME...]

A ratio is a Wasserstein-1 error over that of as many exact, independent samples. N is 4096 unless it is given.
"""

import warnings

import click
import numpy as np

from msbtm.settings.reading import parse_assignments
from validation.awkward_exits import AWKWARD
from validation.sample_targets import TARGETS

MEASURES = {name: (solve, measure) for name, (solve, measure, _) in TARGETS.items()}
MEASURES |= {name: (case.solve, case.standard_errors) for name, case in AWKWARD.items()}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)))
@click.option("--seeds", default=3, show_default=True)
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Change a setting. May be repeated.")
def main(names, seeds, assignments):
    settings = parse_assignments(assignments)
    recipe = settings.pop("recipe", "samples")
    with warnings.catch_warnings(action="ignore"):
        for name in names or MEASURES:
            solve, measure = MEASURES[name]
            runs = [solve(seed=seed, recipe=recipe, settings=settings, progress=False) for seed in range(seeds)]
            each, last = [measure(frames) for frames in runs], runs[-1]
            print(
                f"{name}: {np.mean(each):.3g} {np.round(each, 4)}{'' if name in TARGETS else ' standard errors'}; "
                f"{int(last.steps[-1])} steps in {last.stepping_seconds:.2g} s; "
                f"warnings: {' | '.join(text[:70] for text in last.warnings) or 'none'}",
                flush=True,
            )


if __name__ == "__main__":
    main()

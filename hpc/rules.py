"""What each of the solver's rules is worth: python -m hpc.rules [RULE...]

Each is turned off in turn, on generated equations from the tuning set and on smooth ones whose figures the manual
gives. A row has each equation's error ratio and steps, and their geometric means.
"""

import contextlib
import os
import warnings
from unittest import mock

import click
import numpy as np

from msbtm.compilation import functions
from msbtm.solver import policy
from msbtm.solver.score.network import ScoreNetwork
from validation.cases import Mixture, Wells
from validation.equations import CASES, SETTLING_DOWN
from validation.generated import generated
from validation.hard import OnGrid

EQUATIONS = [
    (OnGrid(CASES["driven"], 2048), 2048),
    (OnGrid(SETTLING_DOWN["stiff"], 2048), 2048),
    (Mixture(2), 4096),
    (Wells(8), 4096),
    *((generated(seed), generated(seed).particles) for seed in (2, 8, 16)),
]
# A name with a dot is a setting. Any other is the policy's, or else the network's.
WITHOUT = {
    "nothing": {},
    "training": {"training.max_updates": 0},
    "agreement": {"least_rate": lambda dim: 1.0},
    "pace": {"FULL_PACE": 1e-9},
    "cross-validation": {"PENALTY_RANGE": (policy.FIRST_PENALTY, policy.FIRST_PENALTY)},
    "crosswise ridge": {"crosswise_share": lambda scores: 0.0},
    "candidates": {"CANDIDATES_PER_UNIT": 1},
    "fixed directions": {"redirected": lambda self, hidden, old, new: hidden},
    "b/D": {"network.drift_feature": False},
    "damping of the controllers": {
        "PROPORTIONAL_GAIN": 0.0,
        "UNINFORMATIVE_ERROR": 0.0,
        "RELAXING": 0.0,
        "PENALTY_RISE": 1.0,
    },
    "worst particle": {"WORST_PARTICLE": 1e9, "POSITION_AT_REST": 1.0},
}


def measure(changes, seeds):
    """For each equation, the mean error ratio and steps."""
    settings = {"check.paths": 0} | {name: value for name, value in changes.items() if "." in name}
    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.dict(functions._kept, clear=True))
        patches.enter_context(mock.patch.dict(os.environ, MSBTM_CACHE="off"))
        for name in changes.keys() - settings:
            patches.enter_context(
                mock.patch.object(policy if hasattr(policy, name) else ScoreNetwork, name, changes[name])
            )
        for case, particles in EQUATIONS:
            runs = [case.solve(particles, seed=seed, devices=1, settings=settings) for seed in range(seeds)]
            yield np.mean(
                [
                    (case.error_ratios(each.position[-1]).mean(), each.steps[-1] + each.rejected_steps[-1])
                    for each in runs
                ],
                axis=0,
            )


@click.command()
@click.argument("rules", nargs=-1, type=click.Choice(list(WITHOUT)))
@click.option("--seeds", default=2, show_default=True)
def main(rules, seeds):
    with warnings.catch_warnings(action="ignore"):
        for rule in rules or WITHOUT:
            figures = np.array(list(measure(WITHOUT[rule], seeds)))
            ratio, steps = np.exp(np.log(figures).mean(axis=0))
            each = " ".join(f"{one:.3f}/{other:.0f}" for one, other in figures)
            print(f"without {rule:16} ratio {ratio:.3f}, {steps:.0f} steps: {each}", flush=True)


if __name__ == "__main__":
    main()

"""Does the width that grows with N buy its cost back? python -m hpc.width [NAME ...]

An error falls as 1/√N at a cost of N, so the better width has the smaller product of seconds and squared error.
"""

import sys
import warnings

import numpy as np

import msbtm
from msbtm.solver.policy import SMALL_CLOUD
from validation.cases import Mixture, Wells

RUNS = {
    "mixture 2": (Mixture(2), 2**18),
    "mixture 4": (Mixture(4), 2**18),
    "wells 2": (Wells(2), 2**18),
    "wells 3": (Wells(3), 2**18),
    "million": (Mixture(2), 2**20),
}
SEEDS = range(2)


def measured(case, particles, width, seed):
    frames = case.solve(particles, seed=seed, settings={"network.width": width})
    last = frames.isel(time=-1)
    few = last.isel(particle=slice(2**14))
    log_error = np.abs(few.log_density.values - case.log_density(case.end, few.position.values.astype(float))).mean()
    return int(last.width), frames.stepping_seconds, case.error_ratios(last.position).mean(), log_error


if __name__ == "__main__":
    warnings.simplefilter("ignore", msbtm.AccuracyWarning)
    for name in sys.argv[1:] or RUNS:
        case, particles = RUNS[name]
        for width in (int(case.solve(SMALL_CLOUD).width[-1]), "auto"):
            units, seconds, ratio, log_error = np.mean([measured(case, particles, width, seed) for seed in SEEDS], 0)
            print(
                f"{name}, width {units:.0f}: {seconds:.0f} s, ratio {ratio:.3f}, log-density {log_error:.4f}",
                flush=True,
            )

"""What the companion gives and costs: python -m hpc.bars [awkward] [tolerance] [smooth] [cost]"""

import sys
import time
import warnings

import numpy as np

import msbtm
from hpc.common import show
from validation.bars import AWKWARD, WITH_ANSWERS, to_tolerance
from validation.cases import Mixture, Wells

SEEDS = range(3)


def awkward():
    for name, run in AWKWARD.items():
        for seed in SEEDS:
            value, error, exact = run(particles=4096, seed=seed, progress=False)
            show(f"{name}: {value:.4g} ± {error:.2g} for {exact:.4g}; in stated errors", abs(value - exact) / error)


def tolerance():
    for name in WITH_ANSWERS:
        for wanted in (1e-2, 1e-3, 1e-4):
            began = time.perf_counter()
            frames, error = to_tolerance(name, wanted, progress=False)
            took = f"N = {frames.sizes['particle']:,} in {time.perf_counter() - began:.0f} s"
            stated = float(frames.get("expectation_error", frames.mean_error)[-1].max()) / wanted
            show(f"{name} to {wanted:g}: {took}, stating {stated:.2f}; error over that", error / wanted)


def smooth():
    """No such run should turn to noise, and its error should fall as 1/√N or faster."""
    for case in (Wells(1), Mixture(2), Mixture(3)):
        for particles in (2**11, 2**13, 2**17, 2**19):
            runs = [case.solve(particles, seed=seed, progress=False) for seed in SEEDS]
            switched = sum(bool(frames.noise[-1]) for frames in runs)
            ratio = np.mean([case.error_ratio(frames) for frames in runs])
            show(f"{case}, N = {particles:,}: {switched} of {len(runs)} turn to noise; error ratio", ratio)


def cost():
    """Each is the better of two."""
    direct = {"interaction.method": "direct"}
    for name, end, settings in (
        ("swimmer", 2.5, {}),
        ("double_well", 10, {}),
        ("swarm", 1, {}),
        ("swarm", 0.2, direct),
    ):
        seconds = {paths: [] for paths in ("auto", 0)}
        for _ in range(2):
            for paths, times in seconds.items():
                own = settings | {"check.paths": paths, "flow.noise": 0}
                frames = msbtm.solve(msbtm.builtin(name), particles=16_384, end=end, every=end / 5, settings=own)
                times.append(frames.stepping_seconds)
        added = min(seconds["auto"]) / min(seconds[0]) - 1
        show(f"{name}{' by direct sums' * bool(settings)}, N = 16,384: stepping added by the companion", added)


if __name__ == "__main__":
    for benchmark in (awkward, tolerance, smooth, cost):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with warnings.catch_warnings(action="ignore"):
                benchmark()

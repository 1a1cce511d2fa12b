"""Whether the run's check catches wrong answers, and what a density costs: python -m hpc.check [alarms] [density]"""

import sys
import tempfile
import time
import warnings

import numpy as np

import msbtm
from hpc.common import show
from validation.cases import Mixture, Wells
from validation.commands import msbtm as command
from validation.commands import sets

# Each is too narrow a network for its case, and gets no noise to make up for that.
NARROW = [
    (Wells(1), 65_536, 1),
    (Wells(2), 8192, 2),
    (Wells(4), 4096, 4),
    (Wells(8), 4096, 8),
    (Wells(16), 4096, 16),
    (Wells(32), 4096, 16),
    (Mixture(1), 16_384, 1),
    (Mixture(2), 8192, 3),
    (Mixture(4), 16_384, 4),
    (Mixture(10), 16_384, 8),
]


def alarms():
    wrong = missed = 0
    for case, particles, width in NARROW:
        for seed in range(3):
            with warnings.catch_warnings(action="ignore"):
                settings = {
                    "network.width": width,
                    "network.clusters": 0,
                    "network.drift_feature": False,
                    "flow.noise": 0,
                }
                frames = case.solve(particles, seed=seed, settings=settings)
            ratio, warned = case.error_ratio(frames), "in doubt" in frames.check
            wrong, missed = wrong + (ratio > 3), missed + (ratio > 3 and not warned)
            show(f"{case}, N = {particles}, width {width}, seed {seed}: error ratio", ratio, "warned" * warned)
    show("runs with a ratio above 3", wrong, "at least 20")
    show("of those, runs that did not warn", missed, "0")


def density():
    points = np.random.default_rng(0).uniform(-1, 1, (10_000, 2))
    with tempfile.TemporaryDirectory() as folder:
        command("run", "swarm", "--out", folder, *sets(particles=10**6, time__end=0.2, output__every=0.1))
        msbtm.density(folder, 0.1, points)
        began = time.perf_counter()
        msbtm.density(folder, 0.2, points)
        show("swarm, N = 1e6: seconds for the density at 10,000 points", time.perf_counter() - began, "under 5")


if __name__ == "__main__":
    for benchmark in (alarms, density):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark()

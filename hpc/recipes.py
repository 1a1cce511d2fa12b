"""The two recipes on the swimmer, N = 5000, to t = 2.5: python -m hpc.recipes"""

import tempfile

from hpc.common import show
from validation.commands import msbtm, sets, stored, summary_of
from validation.targets import swimmer_variation


def measure(recipe, seed):
    with tempfile.TemporaryDirectory() as folder:
        msbtm("run", "swimmer", "--out", folder, *sets(recipe=recipe, seed=seed))
        seconds, variation = (
            summary_of(folder)["seconds"]["stepping"],
            swimmer_variation(stored(folder).position[-1], 2.5),
        )
    show(f"{recipe}, seed {seed}: stepping seconds", seconds)
    show(f"{recipe}, seed {seed}: total variation", variation)
    return seconds


if __name__ == "__main__":
    ratios = [measure("paper", seed) / measure("fast", seed) for seed in range(3)]
    show("paper over fast, least of 3 seeds", min(ratios), "at least 50")

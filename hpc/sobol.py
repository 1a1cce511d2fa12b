"""How the time to draw a start grows with the particles: python -m hpc.sobol [MOST]"""

import sys
import time

import msbtm
from hpc.common import show
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws

BLOCK = 2**20  # As a run draws them
STARTS = {"Gaussian in the plane": None, "the same, cut in half": [(0, None), None]}


def seconds_to_draw(bounds, total, seed):
    """Processor time. Each call needs a new seed, or it would find some of its work done."""
    equation = equation_of(msbtm.Problem(diffusion=1, initial=msbtm.Gaussian([0, 0], 1), bounds=bounds))
    began = time.thread_time()
    for first in range(0, total, BLOCK):
        equation.draw(Draws(total, seed), first, min(first + BLOCK, total))
    return time.thread_time() - began


if __name__ == "__main__":
    most = int(float(sys.argv[1])) if sys.argv[1:] else 10**8
    for name, bounds in STARTS.items():
        before = None
        for total in (most // 100, most // 10, most):
            seconds = min(seconds_to_draw(bounds, total, seed) for seed in (1, 2, 3))
            show(f"{name}, {total:,} points: seconds", seconds)
            if before:
                show("    over a tenth as many", seconds / before, "at most 12")
            before = seconds

"""How the time to draw a start grows with the particles: python -m hpc.sobol [MOST]

With --table it instead writes the package's table of Sobol masks, from SciPy's sequence.
"""

import sys
import time

import numpy as np
from scipy.stats import qmc

import msbtm
from hpc.common import show
from msbtm.model import sobol
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws

BLOCK = 2**20  # As a run draws them
STARTS = {"Gaussian in the plane": None, "the same, cut in half": [(0, None), None]}
TABLED_COLUMNS = 1024  # The most that a start can ask for


def masks_from_scipy(columns):
    """The unscrambled points 1, 2, 4, … as integers, with a row for each.

    Skipping 2²⁹ points would take many minutes. But in Gray's order the step to the point 2ᵏ XORs in the k-th direction
    number whatever came before, so the engine is only told that it has got that far.
    """
    engine, points = qmc.Sobol(columns, scramble=False, bits=sobol.BITS), []
    for bit in range(sobol.BITS):
        engine.num_generated = 2**bit
        points.append(engine.random(1)[0])
    sums = np.pad((np.array(points) * 2**sobol.BITS).astype("<u4"), ((2, 0), (0, 0)))
    return sums[2:] ^ sums[:-2]  # The point 2ᵏ is the XOR of the direction numbers k and k − 1.


def seconds_to_draw(bounds, total, seed):
    """Processor time. Each call needs a new seed, or it would find some of its work done."""
    equation = equation_of(msbtm.Problem(diffusion=1, initial=msbtm.Gaussian([0, 0], 1), bounds=bounds))
    began = time.thread_time()
    for first in range(0, total, BLOCK):
        equation.draw(Draws(total, seed), first, min(first + BLOCK, total))
    return time.thread_time() - began


def show_times(most):
    for name, bounds in STARTS.items():
        before = None
        for total in (most // 100, most // 10, most):
            seconds = min(seconds_to_draw(bounds, total, seed) for seed in (1, 2, 3))
            show(f"{name}, {total:,} points: seconds", seconds)
            if before:
                show("    over a tenth as many", seconds / before, "at most 12")
            before = seconds


if __name__ == "__main__":
    if sys.argv[1:] == ["--table"]:
        np.save(sobol.TABLE, masks_from_scipy(TABLED_COLUMNS))
    else:
        show_times(int(float(sys.argv[1])) if sys.argv[1:] else 10**8)

"""Two `solve` scripts side by side, with BLAS's threads as a user has them and with one: python -m hpc.threads"""

import os
import subprocess
import sys
import time

from hpc.common import show

SCRIPT = """
import msbtm
from validation.cases import Wells
frames = Wells(8).solve(4096)
msbtm.density(frames, float(frames.time[-1]), frames.position[-1])
"""


def side_by_side(**variables):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    began = time.perf_counter()
    processes = [subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment | variables) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    return time.perf_counter() - began


if __name__ == "__main__":
    pairs = [(side_by_side(), side_by_side(OPENBLAS_NUM_THREADS="1")) for _ in range(2)]
    as_it_is, with_one = map(min, zip(*pairs, strict=True))
    show("seconds with one thread", with_one)
    show("with the default threads, over that", as_it_is / with_one, "at most 1.15")

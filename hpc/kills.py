"""Kill runs at random moments and check that each ends identical to an unbroken one: python -m hpc.kills [COUNT]"""

import collections
import contextlib
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray

from tests.commands import SLOW, assert_identical, msbtm, outcome, start, stored, summary_of


def what_was_cut(folder):
    if list(folder.glob("checkpoints/*.partial")):
        return "a checkpoint"
    if list(folder.glob("*.zarr*/**/*.partial")) or list(folder.glob("*.zarr.partial")):
        return "a frame write"
    return "start-up or a step"


def main(count, scratch):
    chance, cut, runs = random.Random(0), collections.Counter(), 0
    msbtm("run", *SLOW, "--out", scratch / "warm-up")
    began = time.perf_counter()
    msbtm("run", *SLOW, "--out", scratch / "unbroken")
    length, whole = time.perf_counter() - began, stored(scratch / "unbroken")
    while cut.total() < count:
        folder, runs = scratch / str(runs), runs + 1
        while summary_of(folder).get("state") != "finished":
            process = start("run", *SLOW, "--out", folder)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(chance.uniform(0, 0.75 * length) if cut.total() < count else None)
            process.kill()
            outcome(process, status=None)
            assert process.returncode in (0, -9)
            cut[what_was_cut(folder)] += process.returncode == -9
            if (folder / "trajectory.zarr").exists():
                seen = stored(folder)
                xarray.testing.assert_equal(seen, whole.isel(time=slice(seen.sizes["time"])))
        assert_identical(folder, scratch / "unbroken")
    print(f"{cut.total()} kills over {runs} runs, all identical. They cut: {dict(cut)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if sys.argv[1:] else 50, Path(scratch))

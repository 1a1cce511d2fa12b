"""Kill runs at random moments and check that each ends identical to an unbroken one: python -m hpc.kills [COUNT]"""

import collections
import contextlib
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import xarray

from validation.commands import SLOW, assert_identical, msbtm, outcome, start, stored, summary_of


def what_was_cut(folder):
    if list(folder.glob("checkpoints/*.partial")):
        return "a checkpoint"
    if list(folder.glob("*.zarr*/**/*.partial")) or list(folder.glob("*.zarr.partial")):
        return "a frame write"
    return "a step, or between writes"


def kill_at_random(folder, chance):
    """Returns what it cut, or None if the run ended first. Start-up takes most of the time, so most kills skip it."""
    process, early = start("run", *SLOW, "--out", folder), chance.random() < 0.2
    if not early:
        next((line for line in process.stdout if line.startswith("t = ")), None)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(chance.uniform(0, 3 if early else 1.5))
    process.kill()
    outcome(process, status=None)
    assert process.returncode in (0, -9)
    return None if process.returncode == 0 else "start-up" if early else what_was_cut(folder)


def main(count, scratch):
    chance, cut, runs = random.Random(0), collections.Counter(), 0
    msbtm("run", *SLOW, "--out", scratch / "unbroken")
    whole = stored(scratch / "unbroken")
    while cut.total() < count:
        folder, runs = scratch / str(runs), runs + 1
        while summary_of(folder).get("state") != "finished":
            if cut.total() == count:
                msbtm("run", *SLOW, "--out", folder)
            elif moment := kill_at_random(folder, chance):
                cut[moment] += 1
            if (folder / "trajectory.zarr").exists():
                seen = stored(folder)
                xarray.testing.assert_equal(seen, whole.isel(time=slice(seen.sizes["time"])))
        assert_identical(folder, scratch / "unbroken")
    print(f"{cut.total()} kills over {runs} runs, all identical. They cut: {dict(cut)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if sys.argv[1:] else 50, Path(scratch))

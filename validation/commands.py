"""Run the real command line in real processes."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray

COMMAND = [sys.executable, "-m", "msbtm"]


def sets(**settings):
    """--set options. A double underscore stands for a dot."""
    return [f"--set={name.replace('__', '.')}={value}" for name, value in settings.items()]


SMALL = ["swimmer", "--devices=1", *sets(particles=1003, time__end=0.8, baselines="sde")]
# A checkpoint at every frame makes the same run last some seconds, which leaves time to interrupt it.
SLOW = [*SMALL, *sets(checkpoint__every=0)]


def msbtm(*arguments, status=0, **options):
    """Returns all that it printed."""
    return outcome(start(*arguments, **options), status)


def start(*arguments, prefix=(), **options):
    command = [*prefix, *COMMAND, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def outcome(process, status=0, timeout=600):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert status is None or process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def team(count, *arguments):
    """Start the processes of one run, on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        joining = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", f"--processes={count}"]
    return [start(*arguments, *joining, f"--process-id={rank}") for rank in range(count)]


def wait_for(condition, timeout=200):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "Waited too long."
        time.sleep(0.02)


def summary_of(folder):
    path = Path(folder, "summary.json")
    return json.loads(path.read_text()) if path.exists() else {}


def under_way(folder, frames=2):
    wait_for(lambda: summary_of(folder).get("frames", 0) >= frames)


def stored(folder, name="trajectory.zarr"):
    return xarray.open_zarr(Path(folder, name), chunks=None).load()


def assert_identical(folder, reference):
    for name in ("trajectory.zarr", "history.zarr"):
        xarray.testing.assert_equal(stored(folder, name), stored(reference, name))


def assert_close(folder, reference, tolerance=1e-3, until=0.5):
    """For runs on other devices, whose sums round differently."""
    ours, theirs = stored(folder), stored(reference)
    np.testing.assert_array_equal(ours.time, theirs.time)
    assert np.isfinite(ours.position).all()
    assert (
        float(abs(ours.position - theirs.position).sel(time=slice(until)).mean(["particle", "dim"]).max()) < tolerance
    )

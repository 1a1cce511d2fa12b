"""Run the real command line in real processes."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray

COMMAND = [sys.executable, "-m", "msbtm"]


def sets(**settings):
    """--set options. A double underscore stands for a dot."""
    return [f"--set={name.replace('__', '.')}={value}" for name, value in settings.items()]


SMALL = ["swimmer", "--devices=1", *sets(particles=1003, time__end=0.8, baselines="sde")]
# With a checkpoint at every frame, the same run can be held at any of them.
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


def team(count, *arguments, **options):
    """Start the processes of one run, on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        joining = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", f"--processes={count}"]
    return [start(*arguments, *joining, f"--process-id={rank}", **options) for rank in range(count)]


def wait_for(condition, *needed, timeout=200):
    """Fails as soon as one of the `needed` has ended. Like a process, each has `poll` and `communicate`."""
    deadline = time.monotonic() + timeout
    while True:
        ended = [each for each in needed if each.poll() is not None]
        if condition():
            return
        assert not ended, f"It ended first, and said: {ended[0].communicate(timeout=10)[0]}"
        assert time.monotonic() < deadline, "Waited too long."
        time.sleep(0.02)


class Hold:
    """Keeps a run waiting, once, until a signal reaches it or it is released. So it cannot finish before the test acts.

    Start the run with this `environment`. It waits after the first checkpoint with at least so many `frames`.
    """

    def __init__(self, folder, frames=2):
        self._gate = tempfile.TemporaryDirectory(prefix="msbtm-hold-")
        self._held = Path(self._gate.name, "held")
        wanted = {"folder": os.path.realpath(folder), "frames": frames, "tester": os.getpid()}
        self._held.with_name("armed").write_text(json.dumps(wanted))
        paths = filter(None, [str(Path(__file__).with_name("holding")), os.environ.get("PYTHONPATH")])
        self.variables = {"HOLD_GATE": self._gate.name, "PYTHONPATH": os.pathsep.join(paths)}
        self.environment = os.environ | self.variables

    def wait(self, *needed):
        wait_for(self._held.exists, *needed)

    def release(self):
        self._held.unlink()


def summary_of(folder):
    path = Path(folder, "summary.json")
    return json.loads(path.read_text()) if path.exists() else {}


def under_way(folder, frames=2):
    """The run goes on meanwhile. To signal it, use a `Hold`."""
    wait_for(lambda: summary_of(folder).get("frames", 0) >= frames)
    assert summary_of(folder)["state"] == "running", "The run has ended."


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

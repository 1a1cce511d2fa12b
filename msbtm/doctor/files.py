"""The trials of a lock, a checkpoint and a store, in a folder that all processes share."""

import secrets
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import jax

from msbtm.analysis.opening import plain_frames
from msbtm.doctor.solving import judged, particles_for
from msbtm.errors import RunError
from msbtm.runner import team
from msbtm.runner.in_folder import Context, execute
from msbtm.runner.job import Job
from msbtm.storage.files import read_json
from msbtm.storage.folder import Folder

_SEPARATION, _LIMIT = 3.0, 0.01
_SEES_LOCK = "import sys; from msbtm.storage.folder import Folder; sys.exit(not Folder.at(sys.argv[1]).has_writer())"


@contextmanager
def scratch_in(parent: Path) -> Iterator[Path]:
    """Yield a new path on which all processes agree, and delete whatever is there afterwards."""
    path = parent / f"msbtm-doctor-{team.gathered([secrets.randbits(30)])[0, 0]}"
    try:
        yield path
    finally:
        if jax.process_index() == 0:
            shutil.rmtree(path, ignore_errors=True)


def try_lock(scratch: Path) -> str:
    """Check that other processes see a lock that the first one holds."""
    folder, first = Folder.at(scratch / "lock"), jax.process_index() == 0
    with ExitStack() as held:
        if first:
            held.enter_context(folder.locked())
        team.barrier()
        if first:
            seen = not subprocess.run([sys.executable, "-P", "-c", _SEES_LOCK, folder.path], check=False).returncode
        else:
            seen = folder.has_writer()
        if not team.gathered([seen]).all():
            raise RunError("Another process does not see a lock that is held. Use a file system with shared locks.")
    return "other processes see it"


def try_run(scratch: Path, devices: int) -> str:
    """Run, extend from the checkpoint and read back. The start is two Gaussians, so the score must be learnt too."""
    folder = Folder.at(scratch / "run")
    given = {"problem": "harmonic", "parameters.separation": _SEPARATION, "particles": particles_for("linear")}
    for end in (0.2, 0.4):
        job = Job.of({**given, "time.end": end, "output.every": 0.1}, scratch)
        execute(job, folder, Context(devices=devices))
    summary, frames = read_json(folder.summary), plain_frames(folder).load()
    team.barrier()
    if loss := folder.loss(thorough=True):
        raise RunError(str(loss))
    if not summary["attempt"]["steps"] < summary["steps"] or frames.sizes["time"] != 5:
        raise RunError("The run did not resume from its checkpoint.")
    if not abs(frames.position.mean("particle") - frames["mean"]).max() < _LIMIT:
        raise RunError("The stored particles are not those that were computed.")
    if summary["warnings"]:
        raise RunError(summary["warnings"][0])
    last = {name: frames[name].values[-1] for name in ("time", "mean", "covariance", "entropy")}
    return f"{judged(last, _LIMIT, separation=_SEPARATION)}; resumed, read back, and agrees with the SDE"

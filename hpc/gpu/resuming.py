"""Kill a run of the command, resume it, and compare it with one that was left alone."""

import os
import signal
from pathlib import Path

import numpy as np

from hpc.gpu.rows import compared, measured
from validation.commands import Hold, msbtm, outcome, sets, start, stored, summary_of

# Those of docs/runs.md
DETERMINISTIC = "--xla_gpu_deterministic_ops=true --xla_gpu_autotune_level=0"
_RUN = ["swimmer", *sets(particles=1024, time__end=0.4, output__every=0.1, checkpoint__every=0)]
_MEAN_DISTANCE = 1e-4  # Rounding alone stays well below it in so short a run.


def kill_and_resume(subject, folder, devices):
    """`devices` are their kinds. This process stays off them, and the runs' summaries tell where they were."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {DETERMINISTIC}".strip()
    unbroken, broken, on_all = Path(folder, "unbroken"), Path(folder, "broken"), f"--devices={len(devices)}"
    hold = Hold(broken, frames=2)
    process = start("run", *_RUN, on_all, "--out", broken, env=hold.environment)
    hold.wait(process)
    process.kill()
    outcome(process, -signal.SIGKILL)
    other = start("run", *_RUN, on_all, "--out", unbroken)
    msbtm("resume", broken, on_all)
    outcome(other)

    resumed = summary_of(broken)
    if not 0 < resumed["attempt"]["steps"] < resumed["steps"]:
        raise RuntimeError("The run did not go on from a checkpoint on its way.")
    if (kinds := {summary_of(run)["devices"]["kind"] for run in (broken, unbroken)}) != {devices[0]}:
        raise RuntimeError(f"The runs were on {sorted(kinds)}, and not both on {devices[0]}.")
    gaps = stored(broken).position.values - stored(unbroken).position.values
    distance = np.linalg.norm(gaps, axis=-1).mean(axis=1).max()
    yield compared(subject, "mean distance from the unbroken run, worst frame", distance, _MEAN_DISTANCE)

    differing = [name for store in ("trajectory.zarr", "history.zarr") for name in _differing(broken, unbroken, store)]
    finding = f"The bits differed in {', '.join(differing)}" if differing else "The bits were equal"
    quantity, note = "variables with other bits", f"{finding}, with {DETERMINISTIC}."
    if devices[0] == "cpu":  # Only there does the manual promise equal bits.
        yield compared(subject, quantity, len(differing), 0, note)
    else:
        yield measured(subject, quantity, len(differing), "", note=note)


def _differing(run, other, store):
    ours, theirs = stored(run, store), stored(other, store)
    return [name for name in theirs.data_vars if ours[name].values.tobytes() != theirs[name].values.tobytes()]

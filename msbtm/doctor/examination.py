"""Run every trial, and say what was found in a form to paste into a bug report."""

import functools
import platform
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jax

from msbtm import __version__
from msbtm.doctor import files, solving
from msbtm.errors import InputError, RunError


def examine(folder: Path, devices: int | None, say: Callable[[str], None]) -> bool:
    """Run the trials with scratch files in `folder`, `say` a line for each, and return whether all passed."""
    devices = devices or jax.local_device_count()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "orbax-checkpoint", "zarr"))
    device, failed = jax.local_devices()[0], []
    say(f"msbtm {__version__}, Python {platform.python_version()}, {libraries}")
    say(f"{platform.platform()}; processes: {jax.process_count()}; devices of each: {devices} × {device.device_kind}")
    if device.platform == "cpu":
        say("JAX found no GPU. If there is one, install msbtm with its `cuda` or `cuda13` extra.")
    with files.scratch_in(folder) as scratch:
        trials = {f"{path} mean field": functools.partial(solving.try_path, path, devices) for path in solving.PATHS}
        trials |= {
            "lock": functools.partial(files.try_lock, scratch),
            "checkpoint and store": functools.partial(files.try_run, scratch, devices),
        }
        for name, trial in trials.items():
            try:
                say(f"ok      {name:<21} {trial()}")
            except (InputError, RunError, OSError, jax.errors.JaxRuntimeError) as error:
                say(f"FAILED  {name:<21} {str(error).strip()[:400]}")
                failed.append(name)
                if jax.process_count() > 1:  # The others may be waiting in the middle of this trial.
                    raise RunError(f"Process {jax.process_index()} failed the trial of the {name}: {error}") from None
    say(
        f"Verdict: do not rely on msbtm here. It failed: {', '.join(failed)}."
        if failed
        else "Verdict: msbtm works here."
    )
    return not failed

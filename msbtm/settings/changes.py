"""Which settings may change once a run has started."""

from pathlib import Path

from msbtm.errors import InputError
from msbtm.settings.schema import Flat

# The defaults of format version 1 that have since changed. A run that began with one of them resumes with it.
FIRST_DEFAULTS: Flat = {
    "time.tolerance": 3e-3,
    "time.integrator": "heun",
    "flow.noise": 0.0,
    "network.width": 64,
    "network.clusters": 0,
    "network.pair_features": False,
    "network.warp": False,
    "network.weight_cap": 8.0,
    "training.max_updates": 1,
    "training.batch": 1024,
    "training.learning_rate": 0.05,
}


def setting_changes(old: Flat, new: Flat) -> list[str]:
    """A line for each changed setting that would make this a different run.

    A later end does not, and neither do the settings for checkpoints and Slurm.
    """
    lines = []
    for name in {**old, **new}:
        before, now = old.get(name, "(not set)"), new.get(name, "(not set)")
        free = name == "problem" or name.startswith(("checkpoint.", "slurm.")) or (name == "output.history" and not now)
        free |= name in ("tolerance", "particles") and "particles" not in old  # Pilot runs have yet to choose them.
        if before != now and not free and not (name == "time.end" and now > before):
            lines.append(f"{name}: {before!r} -> {now!r}")
    return lines


def refuse_changes(folder: Path, lines: list[str], from_python: bool = False) -> None:
    if lines:
        listed = "".join(f"  {line}\n" for line in lines)
        remedy = "`out` folder, or the first call" if from_python else "--out folder, or `msbtm resume`"
        raise InputError(
            f"{folder} was started with other settings or another model:\n{listed}"
            f"Use a new {remedy} to continue as it was. Only time.end may grow."
        )

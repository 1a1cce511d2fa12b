"""Scaling studies. Each point gets a process or Slurm job, so that its peak memory is its own."""

import dataclasses
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from msbtm.batch.slurm import MSBTM, Submission, clusters_of
from msbtm.batch.slurm_queue import queued
from msbtm.batch.slurm_sending import Receipt, send, submitting
from msbtm.errors import InputError, RunError
from msbtm.settings.reading import Study
from msbtm.settings.schema import Flat, Slurm
from msbtm.storage.folder import Folder

MAX_POINTS = 32
BY_SIZE = ("size", "accuracy")  # These studies vary the particles, on one number of devices.


@dataclass(frozen=True)
class ScalingPoint:
    """One measurement of a scaling study: a number of particles on a number of devices."""

    folder: Folder
    devices: int
    particles: int
    steps: int  # The number of steps to time, or 0 for a whole run

    @property
    def result(self) -> Path:
        return self.folder.path / "timing.json"

    @property
    def measured(self) -> bool:
        return self.result.exists() if self.steps else self.folder.reached(self.folder.settings().time.end)

    def study(self, study: Study, changes: Flat) -> Study:
        return dataclasses.replace(study, given={**study.given, **changes, "particles": self.particles})

    def measure_here(self) -> None:
        """Measure the point in a new process on this machine."""
        # Pinning makes a CPU device mean one core. Otherwise a single device would borrow the idle ones.
        cores = sorted(os.sched_getaffinity(0))[: self.devices] if hasattr(os, "sched_getaffinity") else []
        arguments = [*self._arguments(self.devices), *(f"--cpu-core={core}" for core in cores if self.steps)]
        alone = {**os.environ, "SLURM_STEP_NUM_TASKS": "1"}  # This shell may be one task of several.
        ended = subprocess.run([*MSBTM, *arguments], env=alone, capture_output=True, text=True, check=False)
        if ended.returncode:
            cause = (ended.stderr.strip().splitlines() or ["It was killed, perhaps for lack of memory."])[-1]
            failure = InputError if ended.returncode == 2 else RunError
            raise failure(
                f"With {self.particles:,} particles on {self.devices} devices: {cause.removeprefix('Error: ')}"
            )

    def submit(self, resources: Slurm) -> Receipt:
        """Send the point to Slurm, unless it is queued or measured already."""
        submission = self.submission(resources)
        with submitting(self.folder):
            # The queue is read first, so a job that ends in between is seen by its result.
            if queued(self.folder, clusters_of(resources)) or self.measured:
                return Receipt()
            return send(submission)

    def submission(self, resources: Slurm) -> Submission:
        """Size the point's job. `resources.gpus` counts a whole node's GPUs. Without any, a device is a core."""
        per_node = min(self.devices, resources.gpus or self.devices)
        if self.devices % per_node:
            raise InputError(f"{self.devices} devices do not fill nodes of {per_node} GPUs. Use a multiple.")
        tasks = per_node if resources.tasks_per_node > 1 else 1
        changes = {"gpus": per_node} if resources.gpus else {"cpus": per_node // tasks}
        changes |= {"nodes": self.devices // per_node, "tasks_per_node": tasks}
        if self.steps:
            changes["max_requeues"] = 0
        return Submission(self.folder, resources.model_copy(update=changes), [0], self._arguments(per_node // tasks))

    def _arguments(self, devices: int) -> list[str]:
        if not self.steps:
            return ["resume", str(self.folder.path), f"--devices={devices}"]
        return ["time-steps", str(self.folder.path), f"--steps={self.steps}", f"--devices={devices}"]


def points_of(kind: str, devices: list[int], particles: list[int], steps: int, out: Path) -> list[ScalingPoint]:
    """Return a study's points. `particles` are totals, except in a weak study, where they are for each device."""
    if len(devices if kind in BY_SIZE else particles) > 1:
        single = "--devices" if kind in BY_SIZE else "--particles"
        raise InputError(f"The {kind} study takes one value for {single}.")
    pairs = sorted({(count, size * count if kind == "weak" else size) for count in devices for size in particles})
    if len(pairs) > MAX_POINTS:
        raise InputError(f"A study has at most {MAX_POINTS} points, not {len(pairs)}.")
    steps = 0 if kind == "accuracy" else steps
    return [ScalingPoint(Folder.at(out / f"point-{count}x{size}"), count, size, steps) for count, size in pairs]

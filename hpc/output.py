"""What frames cost the host: python -m hpc.output [--particles 1e7] [--kept 1e5] [--folder DIR]"""

import argparse
import dataclasses
import os
import tempfile
import time
from collections import Counter
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import jax
import numpy as np

from hpc.common import show
from msbtm.runner.admission import assemble
from msbtm.runner.job import Job
from msbtm.runner.recorder import Recorder
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.storage.folder import Folder


class HostTimedSimulation(Simulation):
    """Counts the calling thread's own CPU time in each phase, which leaves out its waits for the devices."""

    def __init__(self, particles, kept=None):
        given = {"problem": "harmonic", "particles": particles, "output.every": 1e-3, "time.end": 1.0}
        job, self.host_seconds = Job.of(given, Path()), Counter()
        assembly = assemble(job.equation, job.settings)
        super().__init__(assembly, jax.local_devices()[:1], job.settings.every, Watcher(), kept_particles=kept)

    @contextmanager
    def timed(self, phase):
        began = time.thread_time()
        with super().timed(phase):
            yield
        self.host_seconds[phase] += time.thread_time() - began

    def next_frame(self):
        if not self.progress.frames:
            self.begin()
        while not (frame := self.cycle()):
            pass
        return frame


@contextmanager
def timed_writer(simulation, folder):
    """Gives a function that writes one frame, as a run does, and returns the seconds until it is published."""
    with (
        tempfile.TemporaryDirectory(prefix="msbtm-output-", dir=folder) as place,
        closing(Recorder(Folder.at(place), simulation, keeps_history=True)) as recorder,
    ):

        def write(frame):
            began = time.perf_counter()
            recorder.add(frame)
            recorder.flush()
            recorder.wait()
            return time.perf_counter() - began

        yield write


def writing_seconds(particles, frames=5, folder=None):
    """The median time to write, sync and publish a frame of `harmonic`, with 20 bytes a particle, under `folder`.

    The frame is a small run's, repeated to that size, so nothing large is computed.
    """
    frame = HostTimedSimulation(2048).next_frame()
    arrays = {name: np.resize(array, (particles, *array.shape[1:])) for name, array in frame.particles.items()}
    frame = dataclasses.replace(frame, particles=arrays)
    with timed_writer(HostTimedSimulation(particles), folder) as write:
        write(frame)  # This one also makes the stores.
        return float(np.median([write(frame) for _ in range(frames)]))


def host_seconds(particles, kept, frames=5, folder=None):
    """The host's median time for a frame of a real run: to fetch `kept` particles, and to write them."""
    simulation, times = HostTimedSimulation(particles, kept), []
    with timed_writer(simulation, folder) as write:
        for _ in range(frames + 1):
            simulation.host_seconds.clear()
            writing = write(simulation.next_frame())
            times.append(simulation.host_seconds["output"] + writing)
    return float(np.median(times[1:]))


def pin(cores):
    """Linux pins each thread apart, and zarr's are running already."""
    for thread in os.listdir("/proc/self/task"):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=float, default=1e7)
    parser.add_argument("--kept", type=float, default=1e5, help="at most a tenth of the particles")
    parser.add_argument("--folder", help="where to write; by default the temporary folder")
    given = parser.parse_args()
    particles, kept, cores = int(given.particles), int(given.kept), sorted(os.sched_getaffinity(0))
    if len(cores) < 2 or not 16 <= kept <= particles // 10:
        parser.error("It needs two cores, and --kept from 16 to a tenth of --particles.")
    trials = {1: [], 2: []}
    for count in (1, 2) * 3:  # In turns, so that a slow spell of the disk meets both.
        pin(cores[:count])
        trials[count].append(writing_seconds(particles, folder=given.folder))
    pin(cores)
    one, two = (np.median(each) for each in trials.values())
    show(f"seconds to write a frame of {particles:,} particles, on one core", one)
    show("on two cores", two)
    show("one core's time over two cores'", one / two, "at least 1.6")
    small, large = (host_seconds(count, kept, folder=given.folder) for count in (particles // 10, particles))
    show(f"the host's seconds a frame, keeping {kept:,} of {particles // 10:,} particles", small)
    show(f"of {particles:,}", large)
    show("for ten times the particles", large / small, "at most 1.5")


if __name__ == "__main__":
    main()

"""Large clouds: python -m hpc.large [size] [mesh] [cores] [output] [report] [stop] [swimmer]"""

import json
import signal
import sys
import tempfile
import time
from pathlib import Path

from hpc.common import show, watched
from validation import references
from validation.commands import msbtm, outcome, sets, start, stored, summary_of, under_way


def points(folder, problem, *options):
    msbtm("scale", problem, "--out", folder, *options)
    return json.loads((folder / "scaling.json").read_text())["points"]


def size(folder):
    million, ten = points(folder / "a", "harmonic", "--study=size", "--particles=1e6,1e7", "--devices=2", "--steps=5")
    show("harmonic, 1e6: seconds a step", million["seconds_per_step"])
    show(
        "harmonic, 1e7 over 1e6: time a step",
        ten["seconds_per_step"] / million["seconds_per_step"],
        "at most 12",
    )
    _, peak = watched(
        "run", "harmonic", "--out", folder / "b", *sets(particles=10**7, time__end=0.03, output__every=0.01)
    )
    show("harmonic, 1e7, with frames and checkpoints: peak GiB", peak, "at most 3")
    _, peak = watched("resume", folder / "b", *sets(time__end=0.04))
    show("the same, resumed: peak GiB", peak, "at most 3")


def mesh(folder):
    """A large swarm gets a richer network than the Gaussian does. Only the same network shows what the mesh costs."""
    lean = sets(network__width=64, network__clusters=0, training__max_updates=1, training__batch=1024)
    harmonic, *swarms = (
        points(folder / str(at), *run, "--particles=1e6", "--devices=2", "--steps=20")[0]
        for at, run in enumerate((["harmonic"], ["swarm"], ["swarm", *lean]))
    )
    for swarm, network in zip(swarms, ("its own", "harmonic's"), strict=True):
        assert swarm["mean_field"] == "mesh"
        ratio = swarm["seconds_per_step"] / harmonic["seconds_per_step"]
        show(f"swarm with {network} network over harmonic, 1e6: time a step", ratio, "at most 2")


def cores(folder):
    one, two = points(folder, "harmonic", "--particles=1e6", "--devices=1,2", "--steps=20")
    show("harmonic, 1e6: 2 cores against 1", one["seconds_per_step"] / two["seconds_per_step"], "at least 1.7")


def output(folder):
    settings = sets(particles=10**6, time__end=3, time__step=0.01)

    def seconds(name, **writing):
        msbtm("run", "harmonic", "--out", folder / name, *settings, *sets(**writing))
        spent = summary_of(folder / name)["seconds"]
        return spent["total"] - spent["compile"] - spent["start_up"]

    # Bare runs on both sides, so that a drift in the machine's speed cancels.
    before = seconds("a", output__every=3)
    busy = seconds("b", output__every=0.1, checkpoint__every=30)
    added = 2 * busy / (before + seconds("c", output__every=3)) - 1
    show("a frame every 10 steps, a checkpoint every 30 s, 1e6: added time", added, "at most 0.1")


def report(folder):
    msbtm("run", "harmonic", "--out", folder, *sets(particles=10**6, time__end=1, output__every=0.01))
    seconds, peak = watched("report", folder)
    show("report on 1e6 particles and 101 frames: seconds", seconds, "under 60")
    show("report on 1e6 particles and 101 frames: peak GiB", peak, "under 2")


def stop(folder):
    for problem in ("harmonic", "swarm"):
        process = start(
            "run", problem, "--out", folder / problem, *sets(particles=10**5, time__end=500, output__every=5)
        )
        under_way(folder / problem, 1)
        time.sleep(3)
        began = time.perf_counter()
        process.send_signal(signal.SIGTERM)
        outcome(process, 75)
        show(f"{problem}, 1e5: seconds from SIGTERM to exit 75", time.perf_counter() - began, "under 10")


def swimmer(folder):
    for seed in range(3):
        msbtm("run", "swimmer", "--out", folder / str(seed), *sets(particles=2**18, output__every=2.5, seed=seed))
        variation = references.swimmer_variation(stored(folder / str(seed)).position[-1])
        show(f"swimmer, 2^18, seed {seed}: total variation at t = 2.5", variation, "at most 0.004")


if __name__ == "__main__":
    for benchmark in (size, mesh, cores, output, report, stop, swimmer):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                benchmark(Path(scratch))

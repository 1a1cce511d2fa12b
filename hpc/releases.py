"""This code's whole wait over an earlier release's: python -m hpc.releases FOLDER [example] [demo] [million] [step]

FOLDER holds the earlier `msbtm/`, as from `git archive COMMIT msbtm | tar -x -C FOLDER`. Whatever it imports must be
installed. The two take turns, so that a drift in the machine's speed meets both.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from hpc.common import show

ROOT = Path(__file__).parents[1]
TURNS = 5
# A first script, which any release can run
EXAMPLE = """
import jax.numpy as jnp
import msbtm
start = msbtm.Gaussian(mean=[0.3], cov=0.25)
problem = msbtm.Problem(drift=lambda t, x: x - x**3, kernel=lambda x, y: jnp.tanh(x - y), diffusion=0.3, initial=start)
frames = msbtm.solve(problem, particles=2048, end=2.0)
print(msbtm.density(frames, time=2.0, points=[0.0, 1.0]).density.values)
msbtm.plot_density(frames).figure.savefig("density.png")
"""
# What that would take if solving took no time
LIBRARIES = """
import jax.numpy, scipy.interpolate, xarray
from matplotlib import pyplot
xarray.Dataset(coords={"x": [0, 1]}).x.plot()
pyplot.savefig("nothing.png")
"""
MILLION = """
import json, time
from validation.cases import Mixture
case, began = Mixture(2), time.perf_counter()
frames = case.solve(2**20)
seconds = time.perf_counter() - began
ratio = case.error_ratios(frames.position[-1].values).mean()
print(json.dumps([seconds, frames.stepping_seconds, float(ratio), int(frames.width[-1])]))
"""
# For each line that it reads, the seconds of one step
STEPPER = """
import sys, warnings, msbtm
from validation.cases import Mixture
warnings.simplefilter("ignore")
for name, particles in map(str.split, sys.stdin):
    problem = Mixture(8).problem() if name == "mixture" else msbtm.builtin(name)
    sizes = {"particles": int(particles), "step": 0.001, "end": 0.03, "every": 0.03}
    frames = msbtm.solve(problem, **sizes, settings={"flow.noise": 0})
    print(frames.stepping_seconds / 30, flush=True)
"""


def python(release, scratch, *arguments):
    """Its seconds and its output. The cache of compiled programs is in `scratch`."""
    environment = os.environ | {"PYTHONPATH": f"{release}{os.pathsep}{ROOT}", "MSBTM_CACHE": f"{scratch}/cache"}
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], cwd=scratch, env=environment)
    return time.perf_counter() - began, output


def compared(releases, names, waits):
    """`waits` times some commands in an empty folder."""
    seconds = []
    for release in releases * TURNS:
        with tempfile.TemporaryDirectory() as scratch:
            seconds.append(waits(release, scratch))
    before, now = np.median(np.reshape(seconds, (TURNS, 2, -1)), axis=0)
    for name, old, new in zip(names, before, now, strict=True):
        show(f"{name}: {new:.1f} s over {old:.1f} s", new / old)


def example(releases):
    names, scripts = (
        ("a first script, cold", "in a second process", "its libraries alone"),
        (EXAMPLE, EXAMPLE, LIBRARIES),
    )
    compared(releases, names, lambda *where: [python(*where, "-c", each)[0] for each in scripts])


def demo(releases):
    command = "-m", "msbtm", "run", "swimmer", "--out=demo", "--set=baselines=sde,noise_free", "--report"
    compared(releases, ["make demo, cold"], lambda *where: [python(*where, *command)[0]])


def million(releases):
    with tempfile.TemporaryDirectory() as scratch:
        before, now = (json.loads(python(release, scratch, "-c", MILLION)[1]) for release in releases)
    names = "whole seconds", "stepping seconds", "error ratio", "width"
    for name, old, new in zip(names, before, now, strict=True):
        show(f"mixture in the plane, N = 2²⁰, {name}: {new:.3g} over {old:.3g}", new / old)


def step(releases):
    workers = [
        subprocess.Popen(
            [sys.executable, "-P", "-c", STEPPER],
            env=os.environ | {"PYTHONPATH": f"{release}{os.pathsep}{ROOT}"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for release in releases
    ]

    def seconds(worker, case):
        print(case, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    for case in ("swimmer 4096", "swimmer 65536", "swarm 16384", "settling 16384", "mixture 8192"):
        before, now = np.transpose([[seconds(worker, case) for worker in workers] for _ in range(3 * TURNS)])
        show(f"a step of {case}", np.median(now / before))
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    both = [Path(sys.argv[1]).absolute(), ROOT]
    for each in both:
        compileall.compile_dir(each / "msbtm", quiet=1)
    for benchmark in (example, demo, million, step):
        if benchmark.__name__ in sys.argv[2:] or not sys.argv[2:]:
            benchmark(both)

"""Where users wait: python -m hpc.waits [settled] [sweep] [singular] [slopes]"""

import dataclasses
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import msbtm
from hpc.common import show, watched
from validation import steady
from validation.cases import soft_spheres
from validation.equations import SETTLING_DOWN

UNCHECKED = {"check.paths": 0, "flow.noise": 0}
MODEL = """
import msbtm
def build(pull=1.0):
    return msbtm.Problem(drift=lambda t, x: x - x**3, kernel=msbtm.LinearKernel(pull), diffusion=0.3,
                         initial=msbtm.Gaussian([0.3], 0.25))
"""


def settled():
    """Without the check, whose paths take the same substeps beside either."""
    cases = {name: (case.problem(), case.end) for name, case in SETTLING_DOWN.items()}
    cases |= {case.__name__: (case().problem, case().end) for case in (steady.underdamped, steady.hopf)}
    for (name, (problem, end)), target in zip(cases.items(), (10, 2, 2, 2), strict=True):
        # The quickest of three, taken in turn, where a run is short enough for a hiccup to matter.
        runs = [
            msbtm.solve(problem, end=end, every=end / 5, settings={**UNCHECKED, "time.integrator": integrator})
            for integrator in ("auto", "heun") * (3 if name in SETTLING_DOWN else 1)
        ]
        chosen, explicit = (min(runs[at::2], key=lambda run: run.stepping_seconds) for at in range(2))
        show(f"{name}: steps", int(chosen.steps[-1]), f"Heun's: {int(explicit.steps[-1])}")
        show(
            f"{name}: Heun's stepping time over this",
            explicit.stepping_seconds / chosen.stepping_seconds,
            f"at least {target}",
        )


def sweep():
    seconds = []
    for values in ([1.0], np.linspace(0.5, 1.6, 12).round(1).tolist()):
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "model.py").write_text(MODEL)
            study = [
                "model.py:build",
                "--set=time.end=2",
                "--set=output.every=0.5",
                f"--set=sweep.parameters.pull={values}",
            ]
            seconds.append(
                watched("run", *study, "--out=out", cwd=scratch, env=os.environ | {"MSBTM_CACHE": f"{scratch}/cache"})[
                    0
                ]
            )
    show(f"12 values of a parameter over one ({seconds[0]:.0f} s), cold cache", seconds[1] / seconds[0], "at most 2")


def _a_step(frames):
    return frames.stepping_seconds / float(frames.steps[-1] + frames.rejected_steps[-1] + 1)


def singular():
    problem = msbtm.builtin("keller_segel")
    mesh, direct = (
        msbtm.solve(
            problem, particles=65_536, end=end, every=end / 2, settings={**UNCHECKED, "interaction.method": method}
        )
        for method, end in (("auto", 1.0), ("direct", 0.01))
    )
    show("keller_segel, N = 65,536: a direct step over the mesh's", _a_step(direct) / _a_step(mesh), "at least 20")
    for frames, limit in ((mesh, 65_536), (msbtm.solve(problem, particles=10**6, end=0.02, every=0.01), 10**6)):
        slope = np.polyfit(frames.time, np.trace(frames.covariance.values, axis1=1, axis2=2), 1)[0]
        show(f"N = {limit:,}: relative error of the slope", abs(slope / 2 - 1), "at most 0.02")
        show(f"N = {limit:,}: seconds a step", _a_step(frames), f"mesh error {float(frames.mesh_error.max()):.1g}")


def slopes():
    """With the same network for both."""
    settings = {**UNCHECKED, "network.width": 112, "network.pair_features": False}
    elementwise = dataclasses.replace(soft_spheres(), drift=lambda t, x: x - x**3)
    coupled, paired, plain = (
        _a_step(msbtm.solve(problem, particles=10_000, end=0.2, step=0.01, every=0.2, settings=own))
        for problem, own in (
            (soft_spheres(), settings),
            (soft_spheres(), {**settings, "network.pair_features": True}),
            (elementwise, settings),
        )
    )
    show("soft spheres: a step over an elementwise drift's", coupled / plain, "at most 4")
    show("the same with the features of pairs, as by default", paired / plain, "at most 4")


if __name__ == "__main__":
    warnings.simplefilter("ignore", msbtm.AccuracyWarning)
    for benchmark in (settled, sweep, singular, slopes):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark()

"""Error against stepping time for the flow and for Euler-Maruyama, on one core: python -m hpc.versus_sde OUT

The flow has its default settings, and only N varies. The SDE gets the best of a range of N and steps.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import msbtm
from hpc import plain_sdes
from hpc.common import show, use_one_core
from msbtm.analysis import saving, style
from msbtm.analysis.comparison import cell_counts
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws
from validation import references
from validation.cases import Wells
from validation.hard import SAMPLED

SEEDS = range(3)
COLOURS = {"flow": style.BLUE, "SDE": style.ORANGE}


@dataclass
class Race:
    problem: msbtm.Problem
    end: float
    simulate: Callable
    measure: str
    error: Callable
    goals: tuple
    flows: list  # Particles
    sdes: list  # Particles and steps
    settings: dict = field(default_factory=dict)

    def sde_runs(self, particles, steps):
        """From the same Sobol start as the flow, with the quicker of JAX's generators."""
        equation = equation_of(self.problem)
        starts = [[jnp.asarray(column, "f") for column in equation.draw(Draws(particles, seed)).T] for seed in SEEDS]

        def timed(seed, steps, generator):
            began = time.perf_counter()
            end = jax.block_until_ready(self.simulate(starts[seed], self.end, seed, steps, generator=generator))
            return time.perf_counter() - began, np.array(end).T

        generator = min(("threefry2x32", "rbg"), key=lambda kind: min(timed(0, 4, kind)[0] for _ in range(3)))
        return [timed(seed, steps, generator) for seed in SEEDS]

    def flow_runs(self, particles):
        sizes = {"particles": particles, "end": self.end, "every": self.end}
        runs = [msbtm.solve(self.problem, seed=seed, settings=self.settings, **sizes) for seed in SEEDS]
        return [(run.stepping_seconds, run.position[-1].values) for run in runs]

    def points(self):
        for method, runs_of, choices in (
            ("flow", self.flow_runs, [(particles,) for particles in self.flows]),
            ("SDE", self.sde_runs, self.sdes),
        ):
            for choice in choices:
                seconds, clouds = zip(*runs_of(*choice), strict=True)
                error = float(np.mean([self.error(cloud) for cloud in clouds]))
                yield {"method": method, "choice": choice, "seconds": float(np.median(seconds)), "error": error}


def variation_from(reference):
    cells = cell_counts(reference) / len(reference)
    return lambda cloud: references.total_variation(cloud, cells)


def swimmer():
    problem, error = msbtm.builtin("swimmer"), references.swimmer_variation
    sdes = [(2**power, round(share * 2 ** (power / 2))) for power in range(14, 21) for share in (0.35, 0.7)]
    flows = [2**power for power in (11, 12, 14, 15, 16, 18)]
    return Race(problem, 2.5, plain_sdes.swimmer, "total variation", error, (0.02, 0.01, 0.005), flows, sdes)


def swarm():
    # A quarter of a million SDE paths with small steps, on the mesh. The flow beside them is not used.
    problem, unused = msbtm.builtin("swarm"), {"network.width": 16, "time.tolerance": 0.03, "check.paths": 0}
    settings = {"time.baseline_step": 0.005, **unused}
    run = msbtm.solve(problem, particles=2**18, end=2, every=1, baselines=["sde"], settings=settings)
    sdes = [(particles, steps) for particles in (4096, 8192, 16_384) for steps in (20, 40)]
    error, direct = variation_from(run.sde_position[-1].values), {"interaction.method": "direct"}
    return Race(problem, 2.0, plain_sdes.swarm, "total variation", error, (0.04,), [512, 1024, 2048], sdes, direct)


def marginals(case, diffusion, goal, flows, sdes):
    def error(cloud):
        return case.error_ratios(cloud).mean() / len(cloud) ** 0.5

    simulate = plain_sdes.for_drift(case.problem().drift, diffusion)
    return Race(case.problem(), case.end, simulate, "error ratio / √N", error, (goal,), flows, sdes)


def wells():
    sdes = [(2**power, round(share * 2 ** (power / 2))) for power in (14, 16, 18) for share in (0.35, 0.7)]
    return marginals(Wells(8), 0.2, 0.004, [2048, 4096, 8192], sdes)


def thomas():
    sdes = [(2**power, steps) for power in (13, 14, 15, 16) for steps in (500, 1000, 2000)]
    return marginals(SAMPLED["Thomas"], 0.02, 0.012, [2048, 4096, 8192], sdes)


def rate_network():
    sdes = [(2**power, steps) for power in (13, 14, 15) for steps in (100, 200, 400)]
    return marginals(SAMPLED["rate network 20"], 0.1, 0.01, [2048, 4096], sdes)


def seconds_to(goal, seconds, errors):
    """Interpolated among the runs that no quicker one beats. NaN beyond them."""
    best = errors <= np.minimum.accumulate(errors)
    return np.exp(np.interp(-np.log(goal), -np.log(errors[best]), np.log(seconds[best]), np.nan, np.nan))


def draw(axes, name, race, points):
    needed = {}
    for method, colour in COLOURS.items():
        own = sorted((point["seconds"], point["error"]) for point in points if point["method"] == method)
        seconds, errors = np.transpose(own)
        axes.loglog(seconds, errors, "o", color=colour, markersize=3.5, label=method)
        axes.plot(seconds, np.minimum.accumulate(errors), color=colour)
        needed[method] = np.array([seconds_to(goal, seconds, errors) for goal in race.goals])
    for method, times in needed.items():
        for goal, seconds, ratio in zip(race.goals, times, times / needed["SDE"], strict=True):
            show(f"{name}, {method}: seconds to {goal}", seconds, f"{ratio:.2g} times the SDE's")
    axes.set(title=name, xlabel="stepping seconds", ylabel=race.measure)
    axes.tick_params(which="minor", labelbottom=False)
    axes.legend()


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore", msbtm.AccuracyWarning)  # The coarsest choices are meant to be poor.
    (out := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    results = {}
    with style.styled():
        figure, rows = style.panels(2, 3)
        rows[1][2].remove()
        for axes, make in zip(np.ravel(rows), (swimmer, swarm, wells, thomas, rate_network), strict=False):
            race, name = make(), make.__name__.replace("_", " ")
            results[name] = list(race.points())
            (out / "versus_sde.json").write_text(json.dumps(results, indent=1))
            draw(axes, name, race, results[name])
        saving.save(figure, out, "versus_sde")

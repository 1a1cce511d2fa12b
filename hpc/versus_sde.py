"""Error against stepping time for the flow and for Euler-Maruyama, on one core: python -m hpc.versus_sde OUT"""

import functools
import itertools
import json
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import msbtm
from hpc.common import show, use_one_core
from msbtm.analysis import style
from msbtm.analysis.comparison import cell_counts
from msbtm.model import answers
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws
from msbtm.storage.compile_cache import CompileCache

SEEDS = range(4)
ENDS, GOALS = {"swimmer": 2.5, "swarm": 2.0}, {"swimmer": 0.02, "swarm": 0.04}
# Particles and steps for the SDE. Particles, step tolerance and other settings for the flow.
SDE = {
    "swimmer": itertools.product((8192, 24_576, 32_768, 49_152, 65_536, 131_072), (60, 90, 140, 250)),
    "swarm": itertools.product((1024, 4096, 8192, 12_288), (20, 40)),
}
FLOW = {
    "swimmer": itertools.product((2048, 4096, 5120), (3e-2,), ("default", "lean")),
    "swarm": itertools.product((256, 512, 1024, 2048), (1e-2,), ("default",)),
}
# Long steps need a higher learning rate. The rest is work that a short run can do without.
LEAN = {"training.learning_rate": 0.2, "training.batch": 512, "training.ridge": 2e-5, "network.drift_feature": False}
tuned = functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512}, static_argnames="generator")


@tuned
def swimmer_sde(x, v, seed, steps, generator):
    h, key = ENDS["swimmer"] / steps, jax.random.key(seed, impl=generator)

    def step(number, state):
        x, v = state
        kick = jnp.sqrt(0.2 * h) * jax.random.normal(jax.random.fold_in(key, number), x.shape)
        return x + h * (v - x**3), v - h * (0.1 * v + 0.5 * (x - x.mean())) + kick

    return jax.lax.fori_loop(0, steps, step, (x, v))


@tuned
def swarm_sde(x, y, seed, steps, generator):
    """The pair sum is laid out like the solver's own, and needs no slopes."""
    h, key = ENDS["swarm"] / steps, jax.random.key(seed, impl=generator)

    def step(number, state):
        x, y = state

        def add_sources(sums, sources):
            for source_x, source_y in sources:
                bump = jnp.exp(-2 * ((x - source_x) ** 2 + (y - source_y) ** 2))
                sums = sums[0] + (x - source_x) * bump, sums[1] + (y - source_y) * bump
            return sums, None

        pushes = jax.lax.scan(add_sources, (0 * x, 0 * y), jnp.stack(state, axis=1).reshape(-1, 8, 2))[0]
        kicks = jnp.sqrt(0.2 * h) * jax.random.normal(jax.random.fold_in(key, number), (2, len(x)))
        return tuple(
            own + h * (8 * push / len(x) - (x**2 + y**2) * own) + kick
            for own, push, kick in zip(state, pushes, kicks, strict=True)
        )

    return jax.lax.fori_loop(0, steps, step, (x, y))


def sde_runs(name, particles, steps):
    """From the same Sobol start as the flow, with the quicker of JAX's generators."""
    simulate, equation = {"swimmer": swimmer_sde, "swarm": swarm_sde}[name], equation_of(msbtm.builtin(name))

    def timed(seed, steps, generator):
        start = [jnp.asarray(column, "f") for column in equation.draw(Draws(particles, seed)).T]
        began = time.perf_counter()
        end = jax.block_until_ready(simulate(*start, seed, steps, generator=generator))
        return time.perf_counter() - began, np.column_stack(end)

    generator = min(("threefry2x32", "rbg"), key=lambda kind: min(timed(0, 4, kind)[0] for _ in range(3)))
    return [timed(seed, steps, generator) for seed in SEEDS]


def flow_runs(name, particles, tolerance, others):
    settings = {
        **(LEAN if others == "lean" else {}),
        "time.tolerance": tolerance,
        "interaction.method": "direct" if name == "swarm" else "auto",
    }
    runs = [
        msbtm.solve(
            msbtm.builtin(name),
            particles=particles,
            end=ENDS[name],
            every=ENDS[name],
            seed=seed,
            settings=settings,
        )
        for seed in SEEDS
    ]
    return [(run.stepping_seconds, run.position[-1].values) for run in runs]


def reference(name):
    if name == "swimmer":
        return answers.swimmer_cells()[2.5]
    # A quarter of a million SDE paths with small steps, on the mesh. The flow beside them is not used.
    settings = {"time.baseline_step": 0.005, "network.width": 16, "time.tolerance": 0.03}
    run = msbtm.solve(
        msbtm.builtin(name), particles=2**18, end=ENDS[name], every=1, baselines=["sde"], settings=settings
    )
    return cell_counts(run.sde_position[-1].values) / 2**18


def measure(name):
    cells = reference(name)
    for method, runs_of, choices in (("flow", flow_runs, FLOW), ("SDE", sde_runs, SDE)):
        for choice in choices[name]:
            seconds, clouds = zip(*runs_of(name, *choice), strict=True)
            error = np.mean([np.abs(cell_counts(cloud) / len(cloud) - cells).sum() for cloud in clouds])
            yield {
                "method": method,
                "choice": choice,
                "seconds": float(np.median(seconds)),
                "error": float(error),
            }


def draw(axes, name, points):
    quickest = {}
    for method, colour in (("flow", style.BLUE), ("SDE", style.ORANGE)):
        own = sorted((point for point in points if point["method"] == method), key=lambda point: point["seconds"])
        seconds, errors = (np.array([point[key] for point in own]) for key in ("seconds", "error"))
        axes.loglog(seconds, errors, "o", color=colour, markersize=3.5, label=method)
        axes.step(seconds, np.minimum.accumulate(errors), where="post", color=colour)
        best = next(point for point in own if point["error"] <= GOALS[name])
        quickest[method] = best["seconds"]
        show(
            f"{name}, {method} {best['choice']}: seconds to a total variation of {GOALS[name]}",
            best["seconds"],
        )
    show(
        f"{name}: flow over SDE",
        quickest["flow"] / quickest["SDE"],
        "at most 2" if name == "swimmer" else "under 1",
    )
    axes.axhline(GOALS[name], **{**style.EXACT, "label": "goal"})
    axes.set(title=name, xlabel="stepping seconds", ylabel="total variation")
    axes.legend()


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore", msbtm.AccuracyWarning)  # The coarsest choices are meant to be poor.
    with CompileCache():
        results = {name: list(measure(name)) for name in ENDS}
    (out := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    (out / "versus_sde.json").write_text(json.dumps(results, indent=1))
    with style.styled():
        figure, [row] = style.panels(1, 2, width=4, height=3)
        for axes, (name, points) in zip(row, results.items(), strict=True):
            draw(axes, name, points)
        style.save(figure, out, "versus_sde")

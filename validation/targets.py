"""The accuracy that the default settings promise. Each function measures some of it, for one seed.

The tests check each on one seed; hpc/accuracy.py prints the worst of several.
"""

import dataclasses
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import msbtm
from msbtm.analysis.between import interpolant_of
from msbtm.analysis.sources import source_of
from msbtm.model import answers
from msbtm.model.builtin import default_parameters, harmonic
from msbtm.runner.in_folder import Context, execute
from msbtm.runner.job import Job
from msbtm.storage.folder import Folder
from validation import references, steady, terms
from validation.equations import CASES, DOUBLE_WELL, SETTLING_DOWN, TABLE

solve = partial(msbtm.solve, devices=1)
HERE = Path(__file__).parent


def run_in(folder, problem, **settings):
    """A run with a folder, in this process. A double underscore in a name stands for a dot."""
    given = {"problem": problem, **{name.replace("__", "."): value for name, value in settings.items()}}
    execute(Job.of(given, HERE), Folder.at(folder), Context(devices=1))
    return folder


def exact_harmonic(**parameters):
    return answers.Harmonic(**{**default_parameters(harmonic), **parameters})


def _harmonic_errors(seed, particles, **parameters):
    """The worst of each error over the frames from t = 0.5 to 5."""
    frames = solve(harmonic(**parameters), particles=particles, end=5, every=0.1, seed=seed)
    exact, errors = exact_harmonic(**parameters), []
    for t in frames.time.values[5:]:
        frame = frames.sel(time=t)
        x = frame.position.values
        errors.append(
            [
                np.sum((frame.score.values - exact.score(t, x)) ** 2) / np.sum(exact.score(t, x) ** 2),
                abs(np.trace(np.cov(x.T, bias=True)) / exact.trace(t) - 1),
                np.abs(frame.log_density.values - exact.log_density(t, x)).mean(),
                abs(float(frame.entropy_rate) - exact.entropy_rate(t)),
            ]
        )
    return np.max(errors, axis=0)


def harmonic_small(seed):
    names = (
        "relative Fisher divergence",
        "relative trace error",
        "mean log-density error",
        "entropy rate error",
    )
    return dict(zip(names, zip(_harmonic_errors(seed, 300), (2e-6, 4e-4, 3e-3, 1e-3), strict=True), strict=True))


def harmonic_from_two_gaussians(seed):
    return {"relative Fisher divergence": (_harmonic_errors(seed, 4096, separation=3.0)[0], 1e-3)}


def harmonic_in_32_dimensions(seed):
    fisher, trace, *_ = _harmonic_errors(seed, 16_384, dim=32)
    return {"relative Fisher divergence": (fisher, 1e-6), "relative trace error": (trace, 1e-3)}


def swimmer_variation(x, t):
    return references.total_variation(x, answers.swimmer_cells()[t])


def _worst_variation(frames):
    times = [t for t in answers.swimmer_cells() if t <= frames.time[-1]]
    return np.max([swimmer_variation(frames.position.sel(time=t), t) for t in times])


def swimmer(seed):
    frames = solve(msbtm.builtin("swimmer"), particles=5000, end=10, every=0.05, seed=seed)
    return {"total variation to t = 10": (_worst_variation(frames), 0.03)}


def swimmer_by_the_papers_recipe(seed):
    with tempfile.TemporaryDirectory() as folder:
        frames = msbtm.open_run(run_in(folder, "swimmer", recipe="paper", seed=seed))
        return {"total variation to t = 2.5": (_worst_variation(frames), 0.12)}


def double_well(seed):
    frames = solve(msbtm.builtin("double_well"), particles=1024, end=100, every=0.5, seed=seed)
    worst = np.max([DOUBLE_WELL.grid.wasserstein(t, frames.position.sel(time=t).values) for t in DOUBLE_WELL.times])
    return {
        "W1 to t = 100": (worst, 0.009),
        "error of the final mean": (abs(frames.position[-1].mean() - 0.70550), 3e-4),
    }


def kuramoto(seed):
    def order(kappa):
        frames = solve(msbtm.builtin("kuramoto", kappa=kappa), particles=1024, end=30, every=0.5, seed=seed)
        return abs(np.exp(1j * frames.position[-1].values).mean())

    return {"error of the order": (abs(order(2.0) - 0.83146), 3e-3), "order at κ = 0.8": (order(0.8), 0.05)}


def keller_segel(seed):
    frames = solve(msbtm.builtin("keller_segel"), particles=2048, end=1, every=0.05, seed=seed)
    slope = np.polyfit(frames.time, (frames.position**2).sum("dim").mean("particle"), 1)[0]
    return {"relative error of the second moment's slope": (abs(slope / 2 - 1), 0.02)}


def vortex(seed):
    frames = solve(msbtm.builtin("vortex"), particles=2048, start=1, end=3, every=0.05, seed=seed)
    points = frames.position.values @ [1, 1j]
    turned = np.diff(np.unwrap(np.angle(points), axis=0)[[0, -1]], axis=0).mean()
    exact = answers.vortex_turn(0.1, 1, 2, abs(points[0])).mean()
    return {"relative error of the mean turning angle": (abs(turned / exact - 1), 0.02)}


def against_grid(name, seed):
    ratio = CASES[name].error_ratio(CASES[name].solve(seed=seed, devices=1))
    smooth = name in ("tanh kernel", "length 1e-3", "length 1e3", "repulsion", "two peaks")
    return {"W1 over that of exact samples": (ratio, 0.15 if smooth else 1 / 3)}


def sde_with_varying_diffusion(seed):
    frames = CASES["D(x)"].solve(8192, seed=seed, devices=1, baselines=["sde"])
    # The worst of five frames, each with a sampling error of its own that can be twice the mean one.
    return {
        "W1 of the SDE over that of exact samples": (CASES["D(x)"].error_ratio(frames, "sde_position"), 2.5),
        "W1 of the flow over that of exact samples": (CASES["D(x)"].error_ratio(frames), 1 / 3),
    }


def device_counts(seed):
    problem = msbtm.builtin("swimmer")
    one, *more = (solve(problem, particles=1003, end=0.5, every=0.05, seed=seed, devices=count) for count in (1, 2, 8))
    gaps = [np.linalg.norm(each.position[-1] - one.position[-1], axis=1).mean() for each in more]
    return {"mean distance between 1, 2 and 8 devices": (np.max(gaps), 1e-5)}


def harmonic_density(seed):
    exact, random = exact_harmonic(), np.random.default_rng(seed)
    offsets = 1.5 * np.sqrt(random.random(500)) * np.exp(2j * np.pi * random.random(500))
    points = exact.mean(1) + np.sqrt(exact.component_variance(1)) * np.column_stack([offsets.real, offsets.imag])
    with tempfile.TemporaryDirectory() as folder:
        found = msbtm.density(run_in(folder, "harmonic", particles=4096, time__end=1, seed=seed), 1, points)
    return {
        "mean log-density error": (
            np.abs(found.log_density.values - exact.log_density(1, points)).mean(),
            2e-3,
        )
    }


def swimmer_density(seed):
    line = (np.arange(192) + 0.5) / 32 - 3
    points = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    with tempfile.TemporaryDirectory() as folder:
        found = msbtm.density(run_in(folder, "swimmer", seed=seed), 2.5, points)
    cells = np.nan_to_num(found.density.values).reshape(12, 16, 12, 16).sum(axis=(1, 3)) / 32**2
    variation = np.abs(cells - answers.swimmer_cells()[2.5]).sum()
    return {"error of the mass": (abs(cells.sum() - 1), 0.02), "total variation": (variation, 0.05)}


def swarm_density_at_the_particles(seed, method="direct"):
    with tempfile.TemporaryDirectory() as folder:
        run_in(
            folder,
            "swarm",
            particles=1024,
            time__end=1,
            output__every=0.5,
            seed=seed,
            interaction__method=method,
        )
        last = msbtm.open_run(folder).isel(time=-1).load()
        found = msbtm.density(folder, 1, last.position)
    return {
        "mean gap to the particles' log-density, over their stated error": (
            np.abs(found.log_density.values - last.log_density.values).mean() / float(last.density_error),
            1,
        )
    }


def _settled(case, seed, entropy_limit=0.005):
    """The settled frames, and the worst errors of their density."""
    frames = solve(case.problem, particles=case.particles, end=case.end, seed=seed).sel(time=slice(case.settled, None))
    pairs = zip(frames.log_density.values, frames.position.values, strict=True)
    on_particles = np.max([np.abs(values - case.log_density(x)).mean() for values, x in pairs])
    points = case.samples(2000)
    values, trusted = interpolant_of(source_of(frames), -1)[0](points)
    assert trusted.mean() > 0.98
    return frames, {
        "entropy error": (abs(frames.entropy.values - case.entropy).max(), entropy_limit),
        "steps": (frames.steps[-1], 3000),
        "entropy rate": (abs(frames.entropy_rate.values).max(), 0.01),
        "mean log-density error on the particles": (on_particles, 0.08),
        "mean log-density error between them": (np.abs(values - case.log_density(points))[trusted].mean(), 0.08),
    }


def settled_underdamped(seed):
    return _settled(steady.underdamped(), seed)[1]


def settled_hopf(seed):
    frames, figures = _settled(case := steady.hopf(), seed)
    exact = case.mean(lambda x: (squares := np.sum(x**2, axis=1)) * (1 + squares) ** 2) / 0.05
    return {
        **figures,
        "relative error of the entropy production": (abs(frames.entropy_production.values / exact - 1).max(), 0.02),
    }


def settled_chain(seed):
    return {"entropy error": _settled(steady.stirred_chain(), seed, 0.02)[1]["entropy error"]}


def _settling_down(case, most_steps, seed):
    frames = case.solve(seed=seed, devices=1)
    return {"error ratio": (case.error_ratio(frames), 0.2), "steps": (frames.steps[-1], most_steps)}


def stiff(seed):
    return _settling_down(SETTLING_DOWN["stiff"], 300, seed)


def barrier(seed):
    return _settling_down(SETTLING_DOWN["barrier"], 150, seed)


def _entropy_error(case, frames, since=0.0):
    return np.max([abs(float(frames.entropy.sel(time=t)) - case.grid.entropy(t)) for t in case.times if t >= since])


def tabulated_potential(seed):
    return {"entropy error": (_entropy_error(TABLE, TABLE.solve(seed=seed, devices=1)), 3e-3)}


def start_from_a_file(seed):
    case = dataclasses.replace(DOUBLE_WELL, end=5, frames=20)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder, "start.csv"), np.random.default_rng(seed).normal(0.3, 0.5, 4096))
        problem = dataclasses.replace(msbtm.builtin("double_well"), initial=msbtm.Particles(file))
        frames = solve(problem, end=5, every=0.25, seed=seed)
    return {"entropy error from t = 0.5": (_entropy_error(case, frames, 0.5), 0.03)}


TARGETS = (
    {
        each.__name__.replace("_", " "): each
        for each in (
            harmonic_small,
            harmonic_from_two_gaussians,
            harmonic_in_32_dimensions,
            swimmer,
            swimmer_by_the_papers_recipe,
            double_well,
            kuramoto,
            keller_segel,
            vortex,
            device_counts,
            sde_with_varying_diffusion,
            harmonic_density,
            swimmer_density,
            swarm_density_at_the_particles,
            settled_underdamped,
            settled_hopf,
            settled_chain,
            tabulated_potential,
            start_from_a_file,
            stiff,
            barrier,
        )
    }
    | {f"1-D: {name}": partial(against_grid, name) for name in CASES}
    | terms.TARGETS
)
# Targets that are missed, with the seed that shows it. A test holds each at the figure reached, and the manual says so.
MISSED = {
    ("settled chain", 0): {"entropy error": 0.027},
    ("settled hopf", 2): {"entropy rate": 0.0105},
}

"""The state at the start of a run: each process's own particles, and the first fit of the score."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from msbtm.model.sampling import Draws
from msbtm.runner import team
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import Use, mapped, mesh_of, shared
from msbtm.solver.program import REPLICATED, SHARDED, Program
from msbtm.solver.score import first_fit
from msbtm.solver.score.geometry import Shape
from msbtm.solver.score.network import Model
from msbtm.solver.score.placement import STEEPNESS, Placer
from msbtm.solver.score.training import Learner
from msbtm.solver.step import State

_SAMPLE = (4096, 16_384)
_UPDATES_BETWEEN_STOP_CHECKS = 300
_DRAWN_AT_ONCE = 2**20


def first_state(program: Program, blur: np.ndarray, stop_requested: Callable[[], bool]) -> State:
    """After a request to stop, the fit is unfinished and the state must not be kept.

    `blur` is what `ties.blur_needed` gives. The score is fitted to the start as it will be once the flow takes over.
    """
    assembly, layout = program.assembly, program.layout
    options, equation = assembly.options, assembly.equation
    draws = Draws(options.particles, options.seed, options.sampling == "sobol")

    def rows(index: Any) -> np.ndarray:
        first, stop, _ = index[0].indices(layout.rows * layout.devices)
        x = np.zeros((stop - first, equation.dim), assembly.dtype)
        for low in range(first, min(stop, layout.total), _DRAWN_AT_ONCE):
            high = min(low + _DRAWN_AT_ONCE, stop, layout.total)
            x[low - first : high - first] = equation.bounds.inside(equation.draw(draws, low, high), assembly.dtype)
        return x

    count = min(draws.total, int(np.clip(draws.total // 64, *_SAMPLE)))
    model, shape = _first_fit(assembly, Draws(count, draws.seed, draws.sobol), blur, stop_requested)
    size = (layout.rows * layout.devices, equation.dim)
    x = jax.make_array_from_callback(size, NamedSharding(program.mesh, SHARDED), rows)
    return program.begin(x, model, shape, np.array([0, options.seed], np.uint32))


def _first_fit(
    assembly: Assembly, draws: Draws, blur: np.ndarray, stop_requested: Callable[[], bool]
) -> tuple[Model, Shape]:
    """On one device, so that the result is the same to the bit on any number of them."""
    options, equation, log_density = assembly.options, assembly.equation, assembly.equation.log_density
    learner = assembly.stepper(1, 0, draws.total).learner
    geometry = learner.network.geometry
    sample = equation.draw(draws)
    if blur.any():
        noise = np.random.default_rng([options.seed, 4]).normal(size=(len(sample), len(blur))) * np.sqrt(blur)
        sample = equation.moved(sample, noise @ np.eye(equation.dim)[equation.diffusing] * sample.std(axis=0))
    sample = equation.bounds.inside(sample.astype(assembly.dtype))
    shape = geometry.rough(sample)
    model = learner.network.initial(
        options.seed, shape if options.network.whiten else geometry.plain(assembly.dtype), learner.solved
    )
    if geometry.dim > 2 and learner.solved and options.network.whiten:
        layer = model.hidden["layer_0"]
        placed = Placer(geometry, shape, sample, [options.seed, 2]).extended(
            {name: part[..., :0] for name, part in layer.items()},
            assembly.width,
            equation,
            options.time.start,
            STEEPNESS,
        )
        model = model._replace(hidden={**model.hidden, "layer_0": placed})
    # The linear terms hold a Gaussian's score exactly.
    fitted = not (assembly.starts_gaussian and learner.solved and options.network.linear_terms)
    # At a wall, matching scores needs the windows, which come with the flow.
    fitted &= not (assembly.warp or (equation.bounds and log_density is None))
    if fitted and jax.process_index() == 0:
        begin, improve = shared(("first fit", assembly.structure), lambda: _fitting(learner, assembly.platform))
        fit = jax.device_get(begin(model, shape))
        sample = np.pad(sample, ((0, learner.layout.rows - draws.total), (0, 0)))
        limit = first_fit.update_limit(learner, log_density)
        while True:
            stop = min(limit, int(fit.updates) + _UPDATES_BETWEEN_STOP_CHECKS)
            fit, loss = jax.device_get(improve(log_density, fit, sample, np.int32(stop)))
            if stop == limit or not loss > options.training.first_fit_tolerance or stop_requested():
                break
        model, shape = fit.model, fit.shape
    return team.from_first((model, shape))


def _fitting(learner: Learner, platform: str) -> tuple[Any, Any]:
    improve, mesh = functools.partial(first_fit.improve, learner), mesh_of(jax.local_devices()[:1])
    return jax.jit(learner.begin), mapped(improve, mesh, REPLICATED, REPLICATED, platform, Use.SOME)

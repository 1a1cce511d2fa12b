"""The state from which a run begins: drawn from the start with a first fit of the score, or else restored."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from msbtm.compilation.effort import Use
from msbtm.model.equation import Equation
from msbtm.model.formula_start import Normalised
from msbtm.model.sampling import Draws, species_seed
from msbtm.model.starts import Particles
from msbtm.runner import team
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.companion import SIGNS
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.layout import Layout
from msbtm.solver.program import IN_GROUPS, REPLICATED, SHARDED, Program
from msbtm.solver.score import first_fit
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import ScoreParameters
from msbtm.solver.score.placement import Placer
from msbtm.solver.score.training import Score
from msbtm.solver.space import Space
from msbtm.solver.state import State
from msbtm.storage.progress import Progress

_UPDATES_BETWEEN_STOP_CHECKS = 300
# The points drawn between checks for a request to stop. A formula's draws can take a thousand times as long.
_DRAWN_AT_ONCE, _DRAWN_AT_ONCE_FROM_A_FORMULA = 2**20, 2**17


def first_state(program: Program, stop_requested: Callable[[], bool]) -> State:
    """The state at the start. After a request to stop in any process it may be only shapes, and must not be kept."""
    assembly = program.assembly
    options, equation, companion = assembly.options, assembly.equation, program.solver.companion
    theta, shape = equation.stacked(
        [
            first_score(own, stop_requested)
            if options.has_score
            else (None, team.from_first(program.terms.geometry.rough(_first_sample(own))))
            for own in assembly.each
        ]
    )
    keys = equation.stacked([np.array([number, options.seed], np.uint32) for number in range(len(equation.each))])
    x = _drawn(program, equation.each, program.layout, options.seed, stop_requested)
    if x is None:
        return program.abstract_state()
    state = _with_returns(program, program.begin(x, theta, shape, keys))
    if not companion:
        return state
    if all(isinstance(start, Particles) and len(start.points) == options.particles for start in assembly.starts):
        return program.dealt(state, np.False_)  # These points are the start, so no group may draw another.
    seeds = np.random.SeedSequence(options.seed).generate_state(policy.GROUPS).tolist()
    groups = _drawn(program, equation.each, companion.layout, seeds, stop_requested)
    if groups is None:
        return program.abstract_state()
    return state._replace(companion=state.companion._replace(position=groups))


def restored(program: Program, state: State, progress: Progress) -> State:
    """Complete a checkpoint's state with what the model gives and an earlier format lacked.

    This amends `progress` too.
    """
    assembly, everywhere = program.assembly, NamedSharding(program.mesh, REPLICATED)
    state = _with_returns(program, state)._replace(numbers=jax.device_put(program.numbers, everywhere))
    if progress.noisy:  # Format version 3 chose shares between 0 and 1.
        state = state._replace(noise=state.noise._replace(share=jax.device_put(assembly.dtype.type(1), everywhere)))
    if not program.solver.companion or progress.check.has_companion:
        return state
    # No earlier format had a companion. So it is drawn from the particles, and scatters as independent samples do.
    scatter = np.sqrt(np.array(progress.exited) * policy.GROUPS / assembly.paths)
    progress.exited_groups = (progress.exited + np.outer(SIGNS, scatter)).tolist() if progress.exited else []
    progress.check.has_companion = True
    return program.dealt(state, np.True_)


def _with_returns(program: Program, state: State) -> State:
    """Add the places to which mass returns, if `reset` is a distribution: one draw for each row of the cloud."""
    if not (returning := [own.returning for own in program.assembly.equation.each if own.returning]):
        return state
    layout = dataclasses.replace(program.layout, total=program.layout.rows * program.layout.devices)
    return state._replace(returns=_drawn(program, returning, layout, program.assembly.options.seed ^ 1, lambda: False))


def _drawn(
    program: Program,
    each: Sequence[Equation],
    layout: Layout,
    seeds: int | list[int],
    stop_requested: Callable[[], bool],
) -> Any:
    """Draw a cloud from the start of `each` species onto the devices, or a group for each of several seeds.

    Returns None after a request to stop.
    """
    dtype, sobol, count = program.assembly.dtype, program.assembly.options.sampling == "sobol", layout.total
    at_once = (
        _DRAWN_AT_ONCE_FROM_A_FORMULA if any(isinstance(own.start, Normalised) for own in each) else _DRAWN_AT_ONCE
    )
    stopped = False

    def rows(seed: int, own: slice) -> np.ndarray:
        return each[0].stacked([of_one(one, species_seed(seed, at), own) for at, one in enumerate(each)], axis=1)

    def of_one(equation: Equation, seed: int, own: slice) -> np.ndarray:
        nonlocal stopped
        first, stop, _ = own.indices(layout.rows * layout.devices)
        x, draws = np.zeros((stop - first, equation.dim), dtype), Draws(count, seed, sobol)
        # The rows that are padding count too, so that every process asks the others equally often.
        for low in range(first, stop, at_once):
            stopped = stopped or bool(team.gathered([stop_requested()]).any())
            if not stopped and (high := min(low + at_once, stop, count)) > low:
                x[low - first : high - first] = equation.bounds.inside(equation.draw(draws, low, high), dtype)
        return x

    def share(index: Any) -> np.ndarray:
        return rows(seeds, index[0]) if isinstance(seeds, int) else np.stack([rows(seed, index[1]) for seed in seeds])

    size = (*np.shape(seeds), layout.rows * layout.devices, *[len(each)] * bool(each[0].species), each[0].dim)
    sharding = NamedSharding(program.mesh, SHARDED if isinstance(seeds, int) else IN_GROUPS)
    x = jax.make_array_from_callback(size, sharding, share)
    return None if stopped else x


def _first_sample(assembly: Assembly) -> np.ndarray:
    """Draw the points of the first fit.

    Equal values are blurred, as they will be by the time that the flow takes over.
    """
    options, equation, blur = assembly.options, assembly.equation, assembly.blur
    count = policy.first_fit_points(options.particles)
    sample = equation.draw(Draws(count, options.seed, options.sampling == "sobol"))
    if blur:
        noise = np.random.default_rng([options.seed, 4]).normal(size=(count, len(blur))) * np.sqrt(blur)
        sample = assembly.space.move(sample, noise @ np.eye(equation.dim)[equation.diffusing] * sample.std(axis=0))
    return equation.bounds.inside(sample.astype(assembly.dtype))


def first_score(
    assembly: Assembly, stop_requested: Callable[[], bool] = lambda: False
) -> tuple[ScoreParameters, CloudShape]:
    """Fit the score to the start. One device does that, so the result is the same on any number of them."""
    options, equation, log_density = assembly.options, assembly.equation, assembly.equation.log_density
    count, solved = policy.first_fit_points(options.particles), options.training.output_layer == "solved"
    # The start's own score needs no window.
    score = assembly.score(
        Space(equation.periods, warp=assembly.warp, sphere=equation.sphere), assembly.layout(count, 1, count)
    )
    network, sample = score.network, _first_sample(assembly)
    shape = network.geometry.rough(sample)
    theta = network.initial(
        options.seed, shape if options.network.whiten else network.geometry.plain(sample.dtype), solved
    )
    if equation.dim > 2 and solved and options.network.whiten:
        placer = Placer(network.space, options.network.activation, shape, sample, [options.seed, 2])
        placed = placer.layer(assembly.width, equation, options.time.start)
        theta = theta._replace(hidden={**theta.hidden, "layer_0": placed})
    # The linear terms hold a Gaussian's score exactly.
    fitted = not (assembly.starts_gaussian and solved and options.network.linear_terms)
    # At a wall, matching scores needs the windows, which come with the flow.
    fitted &= not (assembly.warp or (equation.bounds and log_density is None))
    if fitted and jax.process_index() == 0:
        begin, improve = _fitting(score, assembly)
        fit, sample = jax.device_get(begin(theta, shape)), np.pad(sample, ((0, score.layout.rows - count), (0, 0)))
        limit = options.training.first_fit_updates
        limit = limit if log_density else min(limit, policy.matching_updates(equation.dim, solved))
        while True:
            stop = min(limit, int(fit.updates) + _UPDATES_BETWEEN_STOP_CHECKS)
            fit, loss = jax.device_get(improve(log_density, fit, sample, np.int32(stop)))
            if stop == limit or not loss > options.training.first_fit_tolerance or stop_requested():
                break
        theta, shape = fit.theta, fit.shape
    return team.from_first((theta, shape))


def _fitting(score: Score, assembly: Assembly) -> tuple[Any, Any]:
    """The two compiled functions of the first fit: one that begins it, and one that improves it."""
    where = mesh_of(jax.local_devices()[:1]), REPLICATED, REPLICATED, assembly.platform
    return (
        mapped(score.init, *where, key=("first score", assembly.structure)),
        mapped(functools.partial(first_fit.improve, score), *where, Use.LITTLE, ("first fit", assembly.structure)),
    )

"""Widen the network once the particles show detail that it misses."""

import jax
import numpy as np

from msbtm.runner import team
from msbtm.solver.assembly import Assembly
from msbtm.solver.program import Program
from msbtm.solver.score.placement import STEEPNESS, Placer, sources
from msbtm.solver.step import State

_FIRST_REVIEW, _LONGEST_WAIT = 8, 64
_TRIAL_UNITS = 128
_LEAST_NOVELTY = 1e-3
_UNCAPPED = 16.0  # Stands in for the weights' cap where there is none
# Chance gives about 1, and particles that the flow has evened out give less.
_TOLERATED_RESIDUAL = 2.0
# Growing means compiling again, so it waits until the excess, summed over particles and steps, is this large.
MOST_STRAIN = 5e5
# In a small cloud one stray particle can spoil a review, so several must agree.
_MOST_FROM_A_REVIEW = 64
# A run's first steps leave a misfit that training removes, and a short run would not repay a second doubling.
_SETTLING_STEPS = 128


def next_review(steps: int) -> int:
    """A step, so that neither the frames nor a restart change when the network grows."""
    return steps + min(max(steps // 4, _FIRST_REVIEW), _LONGEST_WAIT)


def prepare(program: Program, state: State) -> None:
    """Compile what a review needs."""
    shapes = {"kernel": (program.stepper.flow.network.geometry.inputs, _TRIAL_UNITS), "bias": (_TRIAL_UNITS,)}
    program.residuals(state, {name: np.ones(shape, program.assembly.dtype) for name, shape in shapes.items()})


def residual(program: Program, state: State) -> float:
    """The root mean square of `diagnostics.residuals`, over trial units along the network's directions and others."""
    placer, assembly = _placer(program, state), program.assembly
    directions = placer.directions(sources(_TRIAL_UNITS, assembly.equation.dim))
    own = jax.device_get(state.fit.model.hidden["layer_0"])
    borrowed = own["kernel"][:, np.arange(_TRIAL_UNITS // 2) % assembly.width]
    directions[:, ::2] = borrowed + 1e-6 * directions[:, ::2]
    trial = jax.tree.map(lambda part: part.astype(assembly.dtype), placer.along(directions, _steepness(assembly)))
    # The solve leaves no residual in the part of a unit that the network imitates, so only the rest has any by chance.
    trial, novelty = team.from_first((trial, placer.novelty(trial, own).astype(assembly.dtype)))
    return float(np.sqrt(np.mean(np.asarray(program.residuals(state, trial)) ** 2 / (novelty + _LEAST_NOVELTY))))


def strained(assembly: Assembly, strain: float, found: float, since: int, now: int) -> float:
    """The strain after that residual between two steps. A second doubling costs more, and needs more cause."""
    steps = now - max(since, _SETTLING_STEPS if assembly.grown_width else 0)
    tolerated = _TOLERATED_RESIDUAL * (2 if assembly.grown_width else 1)
    excess = float(np.nan_to_num(found**2 - tolerated**2)) / (2 * tolerated)
    return max(strain + min(excess * max(steps, 0), _MOST_FROM_A_REVIEW) * assembly.options.particles, 0.0)


def widened(state: State, old: Program, new: Program, t: float) -> State:
    """With the new units in the network, but not yet in the particles' velocities."""
    assembly, fit = new.assembly, jax.device_get(state.fit)
    placer, layer = _placer(old, state), fit.weights["hidden"]["layer_0"]
    # Steep units alone would leave ripples where the density is smooth.
    for width, steepness in (
        ((old.assembly.width + assembly.width) // 2, STEEPNESS),
        (assembly.width, _steepness(assembly)),
    ):
        layer = placer.extended(layer, width, assembly.equation, t, steepness)
    model = new.stepper.flow.network.initial(0, fit.shape, False)._replace(hidden={"layer_0": layer})
    begun = new.begin(state.cloud.position, team.from_first(model), fit.shape, np.asarray(state.key)).fit
    return state._replace(fit=begun._replace(penalty=state.fit.penalty, updates=state.fit.updates))


def _steepness(assembly: Assembly) -> tuple[float, float]:
    cap = assembly.sized.network.weight_cap
    cap = _UNCAPPED if isinstance(cap, str) else cap
    return 0.15 * cap, 0.6 * cap


def _placer(program: Program, state: State) -> Placer:
    x, shape, steps = jax.device_get((program.sample(state)[0], state.fit.shape, state.clock.steps))
    return Placer(program.stepper.flow.network.geometry, shape, x, [program.assembly.options.seed, 3, int(steps)])

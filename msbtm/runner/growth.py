"""Widen the network once the particles show detail that it misses."""

import jax
import numpy as np

from msbtm.runner import team
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.program import Program
from msbtm.solver.score.placement import Placer, sources
from msbtm.solver.state import State


def prepare(program: Program, state: State) -> None:
    """Compile what a review needs."""
    shapes = {"kernel": (program.flow.network.space.inputs, policy.TRIAL_UNITS), "bias": (policy.TRIAL_UNITS,)}
    program.residuals(state, {name: np.ones(shape, program.assembly.dtype) for name, shape in shapes.items()})


def residual(program: Program, state: State) -> float:
    """The root mean square of `diagnostics.residuals`, over trial units along the network's directions and others."""
    placer, assembly = _placer(program, state), program.assembly
    directions = placer.directions(sources(policy.TRIAL_UNITS, assembly.equation.dim))
    own = jax.device_get(state.fit.theta.hidden["layer_0"])
    borrowed = own["kernel"][:, np.arange(policy.TRIAL_UNITS // 2) % assembly.width]
    directions[:, ::2] = borrowed + policy.PLACING_RIDGE * directions[:, ::2]
    trial = jax.tree.map(lambda part: part.astype(assembly.dtype), placer.along(directions, _steepness(assembly)))
    # The solve leaves no residual in the part of a unit that the network imitates, so only the rest has noise.
    trial, novelty = team.from_first((trial, placer.novelty(trial, own).astype(assembly.dtype)))
    return float(np.sqrt(np.mean(np.asarray(program.residuals(state, trial)) ** 2 / (novelty + policy.LEAST_NOVELTY))))


def widened(state: State, old: Program, new: Program, t: float) -> State:
    """With the new units in the network, but not yet in the particles' velocities."""
    assembly, fit = new.assembly, jax.device_get(state.fit)
    placer, layer = _placer(old, state), fit.trained["hidden"]["layer_0"]
    # Steep units alone would leave ripples where the density is smooth.
    for width, steepness in (
        ((old.assembly.width + assembly.width) // 2, policy.STEEPNESS),
        (assembly.width, _steepness(assembly)),
    ):
        layer = placer.extended(layer, width, assembly.equation, t, steepness)
    theta = new.flow.network.initial(0, fit.shape, False)._replace(hidden={"layer_0": layer})
    begun = new.begin(state.particles.position, team.from_first(theta), fit.shape, np.asarray(state.key)).fit
    return state._replace(fit=begun._replace(penalty=state.fit.penalty, updates=state.fit.updates))


def _steepness(assembly: Assembly) -> tuple[float, float]:
    cap = assembly.sized.network.weight_cap
    cap = policy.UNCAPPED if isinstance(cap, str) else cap
    return policy.TRIAL_STEEPNESS[0] * cap, policy.TRIAL_STEEPNESS[1] * cap


def _placer(program: Program, state: State) -> Placer:
    x, shape, steps = jax.device_get((program.sample(state)[0], state.fit.shape, state.clock.steps))
    return Placer(
        program.flow.space,
        program.flow.network.options.activation,
        shape,
        x,
        [program.assembly.options.seed, 3, int(steps)],
    )

"""Share the time between the flow and the SDE: choose the SDE's steps, and carry the log-density through one.

The flow and the SDE move the same density, so a run may take turns between them with no error of splitting. With a
share ε of the time given to the SDE, the particles follow

    dx = [b − (1 − ε) Ds + ε ∇·D] dt + √(2εD) dW.
"""

import jax.numpy as jnp
from jax import Array

from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import row_sums
from msbtm.solver.state import Noise, ParticleArrays, State
from msbtm.solver.stepping.clock import Clock


def is_due(state: State) -> Array:
    """Whether the next step is the SDE's. It is if that brings the SDE's part of the time nearer to `noise.share`."""
    noise = state.noise
    return (noise.share >= 1) | ((noise.share > 0) & (noise.owed + (noise.share - 0.5) * noise.proposal > 0))


def exchanged(noisy: Array, clock: Clock, noise: Noise) -> tuple[Clock, Noise]:
    """If `noisy`, swap the fields that size the flow's steps for those that size the SDE's.

    The controller reads only the clock, and so serves both kinds of step. A second call swaps them back.
    """
    noise = noise._replace(proposal=jnp.where(noise.proposal > 0, noise.proposal, noisy * clock.proposal))
    own = {name: (getattr(clock, name), getattr(noise, name)) for name in Noise._fields if name in Clock._fields}
    return (
        clock._replace(**{name: jnp.where(noisy, *pair[::-1]) for name, pair in own.items()}),
        noise._replace(**{name: jnp.where(noisy, *pair) for name, pair in own.items()}),
    )


def carried(kernel: Kernel, before: ParticleArrays, after: ParticleArrays, size: Array) -> tuple[Array, Array]:
    """The log-density after a step of the SDE: d log ρ = −∇·v dt + s ∘ (dx − v dt), by the trapezoid rule.

    Also returns the rate at which the last term adds to the entropy.
    """
    flow, layout = kernel.flow, kernel.layout

    def off_the_flow(before: ParticleArrays, after: ParticleArrays) -> Array:
        along = size / 2 * (before.motion.velocity + after.motion.velocity)
        off = flow.diffusion.of_diffusing(flow.space.between(before.position, after.position) - along)
        return row_sums((before.motion.score + after.motion.score) * off) / 2

    rise = layout.map(off_the_flow, before, after)
    log_density = before.log_density + rise - size / 2 * (before.motion.divergence + after.motion.divergence)
    return log_density, -layout.mean(lambda real, rise: rise.sum(), rise) / jnp.where(size > 0, size, 1)

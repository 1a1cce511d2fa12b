"""A step's error, estimated as the bend h²y″/2 of each particle's path and log-density.

One inner stage lies off the chord between the step's ends, by an offset that gives the bend. The rates there lie off
their own chord too. In a linear flow that is the Jacobian times the offset, so their ratio gives the stiffness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.solver import policy
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import column_sums
from msbtm.solver.state import Motion, State
from msbtm.solver.stepping.schemes import Rates, Scheme, Stages, combined


class StepError(NamedTuple):
    """What the controller needs to know of a step. Lengths are in the cloud's standard deviations."""

    size: Array  # The error, as a multiple of the tolerance
    jitter: Array  # The error by the stricter limits for a cloud near rest, which show an instability early
    speed: Array  # The root mean square velocity
    deformation: Array  # The root mean square of the velocity less its mean
    stiffness: Array  # The rate of the modes that make up the error
    finite: Array
    quadrature_gap: Array  # The mean divergence over the step, less that by the trapezoid rule on its two ends


def step_error(
    kernel: Kernel,
    scheme: Scheme,
    tolerance: float,
    stabilised: bool,
    first: Motion,
    end: State,
    stages: Stages,
    size: Array,
) -> StepError:
    """Judge a step of this `size` from the motion at its start, its stages and the state at its `end`.

    `stabilised` says whether the run can answer stiffness with more stages, in place of shorter steps.
    """
    geometry, layout, x = kernel.flow.geometry, kernel.layout.without_tables, end.particles.position
    inputs, ones = geometry.space.inputs, jnp.ones(geometry.space.inputs, x.dtype)
    began, ended = Rates(*first[:2]), Rates(*end.particles.motion[:2])
    # A step of no length only finds the rates.
    mean = jax.tree.map(lambda over, last: jnp.where(size > 0, over, last), stages.increment, ended)
    offset = combined((1, stages.inner_increment), (-scheme.share, stages.increment))
    rate_offset = combined((1, stages.inner_rates), (scheme.share - 1, began), (-scheme.share, ended))
    if len(scheme.rows) == 1:  # Euler's step has no inner stage, so it is compared with Heun's.
        offset = rate_offset = combined((0.5, ended), (-0.5, began))
    gaps = stages.increment.divergence - (began.divergence + ended.divergence) / 2

    def squared(x: Array, velocity: Array) -> Array:
        return geometry.whiten_change(end.fit.shape, x, velocity) ** 2 @ ones / inputs

    def sums(real: Array, x: Array, rates: tuple[Rates, ...], offsets: Array, gaps: Array) -> Any:
        rows = [squared(x, rates[0].velocity), offsets, squared(x, rates[2].velocity)]
        rows += [part.divergence**2 for part in rates]
        moving = column_sums(geometry.whiten_change(end.fit.shape, x, rates[0].velocity))
        return moving, jnp.stack(rows) @ jnp.ones(len(x), x.dtype), column_sums(gaps)

    offsets = layout.map(squared, x, offset.velocity)
    (drift, squares, gap), worst = layout.mean_and_largest(sums, offsets, x, (mean, offset, rate_offset), offsets, gaps)
    (speed, *of_positions), (compression, *of_density) = jnp.sqrt(squares).reshape(2, 3)

    for_position = jnp.minimum(tolerance, policy.POSITION_AT_REST * tolerance + policy.SHARE_OF_MOTION * size * speed)
    near_rest = policy.LOG_DENSITY_AT_REST * tolerance + policy.share_of_compression(tolerance) * size * compression
    for_density = inputs**0.5 * jnp.minimum(policy.LOG_DENSITY_ERROR * tolerance, near_rest)
    # The log-density shows the short waves that turn unstable first, however fast the cloud travels.
    jitter, rate_jitter = jnp.maximum(jnp.stack(of_positions) / for_position, jnp.stack(of_density) / for_density)
    error = jitter
    if stabilised:  # More stages then cure the jitter, and the step need not resolve the score's ripples.
        error = jnp.maximum(
            of_positions[0] / for_position, of_density[0] / (inputs**0.5 * policy.LOG_DENSITY_ERROR * tolerance)
        )
    return StepError(
        size * scheme.bending * jnp.maximum(error, jnp.sqrt(worst) / (policy.WORST_PARTICLE * tolerance)),
        size * scheme.bending * jitter,
        speed,
        jnp.sqrt(jnp.maximum(speed**2 - drift @ drift / inputs, 0)),
        jnp.nan_to_num(rate_jitter / (size * jitter)),
        jnp.isfinite(squares).all(),
        gap,
    )

"""Time and the size of a step. Time counts in whole ticks from the last frame, so rounding never adds up."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.equation import Equation
from msbtm.solver.flow import Motion
from msbtm.solver.layout import AXIS, Layout, column_sums
from msbtm.solver.options import Time
from msbtm.solver.score.geometry import Geometry, Shape

RUNNING, NOT_FINITE, COLLAPSED, UNSOLVED = range(4)
MAX_TICKS = 2**30
# A step this much shorter than the run's longest will not recover.
_COLLAPSE = 1e-6
_ACCEPTED_ERROR = 1.5


class Interval(NamedTuple):
    """The time from one frame to the next. A fixed step is one tick, and the last is short by `excess`."""

    start: Any
    unit: Any
    ticks: Any
    excess: Any

    @classmethod
    def between(cls, start: float, stop: float, step: float | str) -> "Interval":
        """In Python's floats. An interval of no length makes the solver evaluate the flow where it stands."""
        if stop == start:
            return cls(start, 0.0, 1, 0.0)
        if isinstance(step, str):
            return cls(start, (stop - start) / MAX_TICKS, MAX_TICKS, 0.0)
        ticks = max(1, math.ceil((stop - start) / step - 1e-6))
        unit = min(step, stop - start)
        return cls(start, unit, ticks, ticks * unit - (stop - start))

    def as_arrays(self, dtype: np.dtype) -> "Interval":
        return Interval(dtype.type(self.start), dtype.type(self.unit), np.int32(self.ticks), dtype.type(self.excess))

    def time(self, tick: Any) -> Any:
        return self.start + tick * self.unit - (tick == self.ticks) * self.excess


class Clock(NamedTuple):
    tick: Array
    steps: Array
    rejected: Array
    status: Array
    proposal: Array  # The size to try next
    last: Array  # The last accepted step
    longest: Array
    recent: Array  # The last accepted step's error estimate, had it not been cut to fit
    error: Array  # The largest error estimate since the last frame, as a multiple of its tolerance

    @classmethod
    def at_start(cls, dtype: np.dtype) -> "Clock":
        return cls(*(jnp.zeros((), jnp.int32) for _ in range(4)), *(jnp.zeros((), dtype) for _ in range(5)))


class Verdict(NamedTuple):
    """A step seen in the cloud's own coordinates."""

    error: Array  # As a multiple of the tolerance
    speed: Array  # The root mean square velocity
    deformation: Array  # The same about the mean velocity


def plan(options: Time, clock: Clock, interval: Interval) -> tuple[Array, Array]:
    """The next step, in ticks and in time. Adaptive steps divide what remains evenly."""
    remaining, dtype = interval.ticks - clock.tick, clock.proposal.dtype
    ticks = jnp.ones_like(remaining)
    if options.step == "auto":
        wanted = jnp.nan_to_num(remaining.astype(dtype) * interval.unit / clock.proposal)
        steps = jnp.clip(jnp.ceil(wanted - 0.15), 1, MAX_TICKS).astype(jnp.int32)
        ticks = jnp.maximum(remaining // steps, 1)
    return ticks, ticks.astype(dtype) * interval.unit - jnp.where(ticks == remaining, interval.excess, 0)


def judge(
    options: Time,
    geometry: Geometry,
    layout: Layout,
    shape: Shape,
    x: Array,
    ends: tuple[Motion, Motion],
    size: Array,
) -> Verdict:
    """Estimate a step's error from the motion at its two ends, as Heun's step less Euler's."""
    inputs, ones = geometry.inputs, jnp.ones(geometry.inputs, x.dtype)

    def squared_error(x: Array, first: Array, last: Array) -> Array:
        return geometry.whiten_change(shape, x, size / 2 * (last - first)) ** 2 @ ones / inputs

    def sums(real: Array, x: Array, velocity: Array, errors: Array, first: Array, last: Array) -> Any:
        velocity = geometry.whiten_change(shape, x, velocity)
        rows = jnp.stack([velocity**2 @ ones / inputs, errors, last**2, (last - first) ** 2])
        return column_sums(velocity), rows @ jnp.ones(len(x), x.dtype)

    first, last = ends
    squared_errors = layout.map(squared_error, x, first.velocity, last.velocity)
    mean, squares = layout.mean(sums, x, last.velocity, squared_errors, first.divergence, last.divergence)
    speed, position_error, compression, compression_change = jnp.sqrt(squares)
    worst = jnp.sqrt(lax.pmax(squared_errors.max(), AXIS))

    # Near rest the tolerances shrink with the motion, or an unstable step would jitter unnoticed.
    tolerance, share = options.tolerance, max(0.1, 1.8 * options.tolerance**0.5)
    errors = [
        position_error / jnp.minimum(tolerance, tolerance / 100 + size * speed / 2),
        worst / (30 * tolerance),
        # The log-density shows the short waves that turn unstable first, however fast the cloud travels.
        size
        / 2
        * compression_change
        / inputs**0.5
        / jnp.minimum(3 * tolerance, tolerance / 10 + share * size * compression),
    ]
    error = jnp.max(jnp.stack(errors))
    return Verdict(error, speed, jnp.sqrt(jnp.maximum(speed**2 - mean @ mean / inputs, 0)))


def hidden_drive(options: Time, equation: Equation, shape: Shape, t: Array, size: Array) -> Array:
    """The error, as a multiple of the tolerance, from a change in time that the step's two ends miss.

    A step as long as a drive's period sees no drive at all. So look once inside it, at no round fraction.
    """
    point, inside = shape.centre[: equation.dim] + 0.7 * shape.spread, 0.382
    lengths = shape.spread[equation.diffusing]
    areas = jnp.outer(lengths, lengths) if equation.full_diffusion else lengths**2

    def rates(t: Array) -> Array:
        return jnp.append(equation.drift(t, point) / shape.spread, equation.diffusion(t, point) / areas)

    first, middle, last = jax.vmap(rates)(t + size * np.array([0, inside, 1], size.dtype))
    bulge = jnp.nan_to_num(middle - first - inside * (last - first), posinf=0, neginf=0)
    return size * jnp.abs(bulge).max() / options.tolerance


def after(
    options: Time, clock: Clock, ticks: Array, size: Array, verdict: Verdict, fault: Array
) -> tuple[Clock, Array]:
    """The clock after an attempt at a step, and whether to accept it. `fault` is RUNNING if all was finite."""
    moved, adaptive, finite = size > 0, options.step == "auto", fault == RUNNING
    error = jnp.where(finite & jnp.isfinite(verdict.error), verdict.error, jnp.inf)
    accepted = error < (_ACCEPTED_ERROR if adaptive else jnp.inf)
    # Steps are cut to fit between frames. Judging the uncut step lets the run find that fewer would do.
    uncut = jnp.where(accepted, jnp.clip(clock.proposal, size, 2 * size), size)
    expected = error * (uncut / jnp.where(moved, size, 1)) ** 2
    # Heeding the error's trend as well keeps the step steady where stability, not accuracy, limits it.
    trend = jnp.where(accepted, jnp.maximum(clock.recent, 0.05) / jnp.maximum(expected, 0.05), 1)
    proposal = uncut * jnp.clip(0.9 * expected**-0.3 * trend**0.2, 0.2, 1.6)
    # A step far shorter than proposed says nothing about the proposal.
    proposal = jnp.where(
        accepted & (clock.proposal > 2 * size) & (error < 0.1), jnp.maximum(proposal, clock.proposal), proposal
    )
    proposal = jnp.where(moved, proposal, 0.01 / jnp.maximum(verdict.speed, 1e-30))
    stuck = ~accepted & ((ticks == 1) | (proposal < _COLLAPSE * clock.longest))
    clock = Clock(
        tick=clock.tick + accepted * ticks,
        steps=clock.steps + (accepted & moved),
        rejected=clock.rejected + ~accepted,
        status=jnp.where(stuck, jnp.where(finite, COLLAPSED, fault), RUNNING).astype(jnp.int32),
        proposal=proposal,
        last=jnp.where(accepted, size, clock.last),
        longest=jnp.where(accepted, jnp.maximum(size, clock.longest), clock.longest),
        recent=jnp.where(accepted, expected, clock.recent),
        error=jnp.where(accepted, jnp.maximum(error, clock.error), clock.error),
    )
    return clock, accepted

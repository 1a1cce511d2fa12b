"""The size of a step: estimate its error, accept or reject it, and propose the next."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.solver import drive
from msbtm.solver.baselines import Span
from msbtm.solver.clock import COLLAPSED, MAX_TICKS, RUNNING, Clock, Interval
from msbtm.solver.integrators import Scheme
from msbtm.solver.layout import Layout, column_sums
from msbtm.solver.options import Time
from msbtm.solver.score.geometry import Geometry, Shape


class Rates(NamedTuple):
    """Of each particle: the position's, and minus the log-density's."""

    velocity: Array
    divergence: Array


class Trace(NamedTuple):
    """What a step leaves to judge it by. Its marked stage lies off the chord between its ends."""

    mean: Rates  # Over the step
    offset: Rates  # The marked stage's from the chord, over the step's size
    response: Rates  # The same offset in the rates. In a linear flow it is the Jacobian times that one.
    surplus: Array  # The mean divergence, less that by the trapezoid rule on the two ends


class Verdict(NamedTuple):
    """A step seen in the cloud's own coordinates."""

    error: Array  # As a multiple of the tolerance
    jitter: Array  # The same, by the allowances near rest
    speed: Array  # The root mean square velocity
    deformation: Array  # The same about the mean velocity
    stiffness: Array  # The rate of the modes that make up the error
    finite: Array
    surplus: Array


@dataclass(frozen=True)
class ErrorEstimate:
    """The path's bend, h²y″/2. Lengths are in standard deviations, and allowances are multiples of `tolerance`."""

    tolerance: float
    stabilised: bool
    # One particle may err this much more than the mean, since the tails move fastest and matter least.
    worst_particle: float = 30.0
    log_density: float = 3.0
    # Near rest the allowances shrink with the motion, or an unstable step would jitter unnoticed. These remain.
    position_at_rest: float = 0.01
    log_density_at_rest: float = 0.1
    share_of_motion: float = 0.5
    # The log-density's share grows as √tolerance, like the step, so that a loose tolerance can lengthen it.
    least_share_of_compression: float = 0.1
    share_of_compression: float = 1.8
    # Where the drive is sampled: off the centre, which may be a node, and at no round fraction of the step.
    probe_offset: float = 0.7
    probe_time: float = 0.382

    def judge(
        self, geometry: Geometry, layout: Layout, shape: Shape, x: Array, trace: Trace, size: Array, bending: Array
    ) -> Verdict:
        inputs, ones = geometry.inputs, jnp.ones(geometry.inputs, x.dtype)

        def squared(x: Array, velocity: Array) -> Array:
            return geometry.whiten_change(shape, x, velocity) ** 2 @ ones / inputs

        def sums(real: Array, x: Array, trace: Trace, offsets: Array) -> Any:
            rows = [squared(x, trace.mean.velocity), offsets, squared(x, trace.response.velocity)]
            rows += [part.divergence**2 for part in trace[:3]]
            moving = column_sums(geometry.whiten_change(shape, x, trace.mean.velocity))
            return moving, jnp.stack(rows) @ jnp.ones(len(x), x.dtype), column_sums(trace.surplus)

        offsets = layout.map(squared, x, trace.offset.velocity)
        (mean, squares, surplus), worst = layout.mean_and_largest(sums, offsets, x, trace, offsets)
        (speed, *of_positions), (compression, *of_density) = jnp.sqrt(squares).reshape(2, 3)

        tolerance = self.tolerance
        share = max(self.least_share_of_compression, self.share_of_compression * tolerance**0.5)
        for_position = jnp.minimum(tolerance, self.position_at_rest * tolerance + self.share_of_motion * size * speed)
        for_density = inputs**0.5 * jnp.minimum(
            self.log_density * tolerance, self.log_density_at_rest * tolerance + share * size * compression
        )
        # The log-density shows the short waves that turn unstable first, however fast the cloud travels.
        offset, response = jnp.maximum(jnp.stack(of_positions) / for_position, jnp.stack(of_density) / for_density)
        error = offset
        if self.stabilised:  # More stages then cure the jitter, and the step need not resolve the score's ripples.
            error = jnp.maximum(
                of_positions[0] / for_position, of_density[0] / (inputs**0.5 * self.log_density * tolerance)
            )
        return Verdict(
            size * bending * jnp.maximum(error, jnp.sqrt(worst) / (self.worst_particle * tolerance)),
            size * bending * offset,
            speed,
            jnp.sqrt(jnp.maximum(speed**2 - mean @ mean / inputs, 0)),
            jnp.nan_to_num(response / (size * offset)),
            jnp.isfinite(squares).all(),
            surplus,
        )

    def hidden_drive(self, equation: Equation, centre: Array, span: Span) -> Array:
        """The error, as a multiple of the tolerance, from a change in time that the step's two ends miss.

        A step as long as a drive's period sees no drive at all. So look once inside it.
        """
        point, inside, size = centre + self.probe_offset * span.spread, self.probe_time, span.size

        def rates(delay: Array) -> Array:
            return drive.rates(equation, span.given_after(span.given, delay), point, centre, span.spread)

        first, middle, last = jax.vmap(rates)(size * np.array([0, inside, 1], size.dtype))
        bulge = jnp.nan_to_num(middle - first - inside * (last - first), posinf=0, neginf=0)
        return size * jnp.abs(bulge).max() / self.tolerance


@dataclass(frozen=True)
class Controller:
    """A proportional-integral controller. Errors are multiples of the tolerance."""

    options: Time
    schemes: Scheme
    # Above 1, because a rejection costs a whole step and the estimate is of Euler's error, not Heun's.
    accepted_error: float = 1.5
    safety: float = 0.9
    integral_gain: float = 0.3
    # Heeding the error's trend as well keeps the step steady where stability, not accuracy, limits it.
    proportional_gain: float = 0.2
    # Below this an error is mostly noise, and has no trend.
    quiet_error: float = 0.05
    most_shrinking: float = 0.2
    # The features train once a step, and must keep up.
    most_growth: float = 1.6
    # Stretching the steps by this share of one is cheaper than taking another to reach the frame.
    stretch: float = 0.15
    # A step that was cut to fit between frames is judged as if uncut, up to this factor.
    most_extrapolation: float = 2.0
    # Beyond that, an error under this says nothing about the proposal.
    uninformative_error: float = 0.1
    # In standard deviations. The first step has no estimate to go by.
    first_move: float = 0.01
    # A step this much shorter than the run's longest will not recover.
    collapse: float = 1e-6
    # The stiffness shows only once its modes begin to grow. So it is taken with a margin, and slowly forgotten.
    stiffness_margin: float = 1.3
    stiffness_memory: float = 0.99
    # While the step outgrows all before it, the cloud is relaxing. The stiffness is then forgotten as this power of it.
    relaxing: float = 0.2
    most_stiffening: float = 2.0
    # New features change the rates too, so one step in so many does without training, and measures the stiffness.
    probing_period: int = 12

    @property
    def stabilised(self) -> bool:
        return len(self.schemes.stages) > 1

    def probes(self, clock: Clock) -> Array:
        return self.stabilised & (clock.steps % self.probing_period == self.probing_period - 1)

    def scheme(self, clock: Clock, size: Array) -> Scheme:
        """The cheapest that is stable."""
        chosen = jnp.sum(self.schemes.stable[:-1] < size * clock.stiffness)
        return Scheme(
            *(jnp.asarray(part, size.dtype if part.dtype == float else jnp.int32)[chosen] for part in self.schemes)
        )

    def plan(self, clock: Clock, interval: Interval) -> tuple[Array, Array]:
        """The next step, in ticks and in time. Adaptive steps divide what remains evenly."""
        remaining, dtype = interval.ticks - clock.tick, clock.proposal.dtype
        ticks = jnp.ones_like(remaining)
        if self.options.step == "auto":
            wanted = jnp.nan_to_num(remaining.astype(dtype) * interval.unit / clock.proposal)
            steps = jnp.clip(jnp.ceil(wanted - self.stretch), 1, MAX_TICKS).astype(jnp.int32)
            ticks = jnp.maximum(remaining // steps, 1)
        return ticks, ticks.astype(dtype) * interval.unit - jnp.where(ticks == remaining, interval.excess, 0)

    def after(self, clock: Clock, ticks: Array, size: Array, verdict: Verdict, fault: Array) -> tuple[Clock, Array]:
        """The clock after an attempt at a step, and whether to accept it. `fault` is RUNNING if all was finite."""
        moved, adaptive, finite = size > 0, self.options.step == "auto", fault == RUNNING
        error = jnp.where(finite & jnp.isfinite(verdict.error), verdict.error, jnp.inf)
        accepted = error < (self.accepted_error if adaptive else jnp.inf)
        reach = self.most_extrapolation * size
        uncut = jnp.where(accepted, jnp.clip(clock.proposal, size, reach), size)
        expected = error * (uncut / jnp.where(moved, size, 1)) ** 2
        trend = jnp.maximum(clock.recent, self.quiet_error) / jnp.maximum(expected, self.quiet_error)
        factor = self.safety * expected**-self.integral_gain * jnp.where(accepted, trend, 1) ** self.proportional_gain
        proposal = uncut * jnp.clip(factor, self.most_shrinking, self.most_growth)
        uninformative = accepted & (clock.proposal > reach) & (error < self.uninformative_error)
        proposal = jnp.where(uninformative, jnp.maximum(proposal, clock.proposal), proposal)
        proposal = jnp.where(moved, proposal, self.first_move / jnp.maximum(verdict.speed, 1e-30))
        stiffness = jnp.where(moved, self._stiffness(clock, size, verdict, accepted), clock.stiffness)
        if self.stabilised:
            proposal = jnp.minimum(proposal, (1 - self.stretch) * float(self.schemes.stable[-1]) / stiffness)
        stuck = ~accepted & ((ticks == 1) | (proposal < self.collapse * clock.longest))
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
            stiffness=stiffness,
            deformation=jnp.where(accepted, verdict.deformation, clock.deformation),
            surplus=clock.surplus + jnp.where(accepted, size * verdict.surplus, 0),
        )
        return clock, accepted

    def _stiffness(self, clock: Clock, size: Array, verdict: Verdict, accepted: Array) -> Array:
        scheme = self.scheme(clock, size)
        covered = scheme.stable / size
        # An instability of Heun's step may not wait for the next probe. At worst a false alarm costs a third stage.
        urgent = self.stabilised & (scheme.stages == 2) & (verdict.jitter > 1)
        telling = urgent | ((verdict.jitter > self.quiet_error) & self.probes(clock))
        seen = jnp.where(telling, self.stiffness_margin * verdict.stiffness, 0)
        # An instability that has run its course no longer shows its rate.
        seen = jnp.where(accepted | (scheme.stages == 2), seen, jnp.maximum(seen, self.stiffness_margin * covered))
        lengthening = jnp.where(accepted & (clock.longest > 0), jnp.maximum(size / clock.longest, 1), 1)
        memory = self.stiffness_memory * lengthening**-self.relaxing
        return jnp.maximum(memory * clock.stiffness, jnp.minimum(seen, self.most_stiffening * covered))

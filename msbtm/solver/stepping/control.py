"""Accept or reject a step by its error, and propose the next one's size with a scheme that is stable for it."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.solver import policy
from msbtm.solver.options import Time
from msbtm.solver.stepping.clock import COLLAPSED, MAX_TICKS, RUNNING, Clock, Interval
from msbtm.solver.stepping.error import StepError
from msbtm.solver.stepping.schemes import Scheme


@dataclass(frozen=True)
class Controller:
    """A proportional-integral controller. Errors are multiples of the tolerance."""

    options: Time
    schemes: Scheme

    @property
    def stabilised(self) -> bool:
        """Whether there are schemes of more stages to turn to when the flow is stiff."""
        return len(self.schemes.stages) > 1

    def probes(self, clock: Clock) -> Array:
        """Whether the next step does without training, so that its error shows the flow's stiffness alone."""
        return self.stabilised & (clock.steps % policy.PROBING_PERIOD == policy.PROBING_PERIOD - 1)

    def scheme(self, clock: Clock, size: Array) -> Scheme:
        """The cheapest scheme that is stable for a step of this size."""
        chosen = jnp.sum(self.schemes.stable[:-1] < size * clock.stiffness)
        return Scheme(
            *(jnp.asarray(part, size.dtype if part.dtype == float else jnp.int32)[chosen] for part in self.schemes)
        )

    def plan(self, clock: Clock, interval: Interval) -> tuple[Array, Array]:
        """The next step, in ticks and in time. Adaptive steps divide what remains evenly."""
        remaining, dtype = interval.ticks - clock.tick, clock.proposal.dtype
        ticks = jnp.ones_like(remaining)
        if self.options.step == "auto":
            wanted = jnp.nan_to_num(remaining.astype(dtype) * interval.tick / clock.proposal)
            steps = jnp.clip(jnp.ceil(wanted - policy.STRETCH), 1, MAX_TICKS).astype(jnp.int32)
            ticks = jnp.maximum(remaining // steps, 1)
        return ticks, interval.length(clock.tick, ticks)

    def after(self, clock: Clock, ticks: Array, size: Array, estimate: StepError, fault: Array) -> tuple[Clock, Array]:
        """The clock after an attempt at a step, and whether to accept it. `fault` is RUNNING if all was finite."""
        moved, adaptive, finite = size > 0, self.options.step == "auto", fault == RUNNING
        error = jnp.where(finite & jnp.isfinite(estimate.size), estimate.size, jnp.inf)
        accepted = error < (policy.ACCEPTED_ERROR if adaptive else jnp.inf)
        reach = policy.MOST_EXTRAPOLATION * size
        uncut = jnp.where(accepted, jnp.clip(clock.proposal, size, reach), size)
        expected = error * (uncut / jnp.where(moved, size, 1)) ** 2
        improvement = jnp.maximum(clock.recent, policy.QUIET_ERROR) / jnp.maximum(expected, policy.QUIET_ERROR)
        factor = (
            policy.SAFETY
            * expected**-policy.INTEGRAL_GAIN
            * jnp.where(accepted, improvement, 1) ** policy.PROPORTIONAL_GAIN
        )
        proposal = uncut * jnp.clip(factor, *policy.STEP_FACTORS)
        uninformative = accepted & (clock.proposal > reach) & (error < policy.UNINFORMATIVE_ERROR)
        proposal = jnp.where(uninformative, jnp.maximum(proposal, clock.proposal), proposal)
        proposal = jnp.where(moved, proposal, policy.FIRST_MOVE / jnp.maximum(estimate.speed, 1e-30))
        stiffness = jnp.where(moved, self._stiffness(clock, size, estimate, accepted), clock.stiffness)
        if self.stabilised:
            proposal = jnp.minimum(proposal, (1 - policy.STRETCH) * float(self.schemes.stable[-1]) / stiffness)
        stuck = ~accepted & ((ticks <= 1) | (proposal < policy.COLLAPSE * clock.longest))
        new = Clock(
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
            deformation=jnp.where(accepted, estimate.deformation, clock.deformation),
            quadrature_gap=clock.quadrature_gap + jnp.where(accepted, size * estimate.quadrature_gap, 0),
        )
        # A run's first step has no length, and proposes the next. Later ones of no length only find the flow anew.
        is_refresh, passed = ~moved & (clock.proposal > 0), clock._replace(tick=clock.tick + ticks)
        return jax.tree.map(partial(jnp.where, is_refresh), passed, new), accepted

    def _stiffness(self, clock: Clock, size: Array, estimate: StepError, accepted: Array) -> Array:
        """The fastest rate of decay that later steps must be stable for, with what this step has shown."""
        scheme = self.scheme(clock, size)
        covered = scheme.stable / size
        # An unstable Heun step counts at once, without waiting for a probe. A false alarm costs only a third stage.
        urgent = self.stabilised & (scheme.stages == 2) & (estimate.jitter > 1)
        telling = urgent | ((estimate.jitter > policy.QUIET_ERROR) & self.probes(clock))
        seen = jnp.where(telling, policy.STIFFNESS_MARGIN * estimate.stiffness, 0)
        # A grown instability no longer shows its rate. So a rejected step of more stages is taken for unstable.
        seen = jnp.where(accepted | (scheme.stages == 2), seen, jnp.maximum(seen, policy.STIFFNESS_MARGIN * covered))
        lengthening = jnp.where(accepted & (clock.longest > 0), jnp.maximum(size / clock.longest, 1), 1)
        memory = policy.STIFFNESS_MEMORY * lengthening**-policy.RELAXING
        return jnp.maximum(memory * clock.stiffness, jnp.minimum(seen, policy.MOST_STIFFENING * covered))

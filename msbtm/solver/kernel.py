"""Score-based transport: Algorithm 1 of Lu, Wu and Xiang, as a pure `init` and `step`.

    for each step:
        fit the score       s = argmin mean(|s|² + 2∇·s), over the particles
        move the particles  x += Δt v(x),  with the velocity v = b − Ds
                            log ρ −= Δt ∇·v(x)

Here b is the drift, which includes the mean field, and D the diffusion. The paper's step is Euler's, with one stage:
one evaluation of v. A scheme of higher order has several, and the score is fitted anew at each.

The numbers in the comments are the sections of `docs/method.md`. Its section 6, which chooses Δt and advances the
clock, is `stepping/movers.py`. When noise is on, it also puts steps of the SDE between the flow's.

As in MCMC, a `Kernel` is the map from one state to the next. It is not the pair kernel K.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msbtm.model.terms import Args
from msbtm.solver.flow import Flow
from msbtm.solver.layout import Layout
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import LossTerms, ScoreParameters
from msbtm.solver.score.training import Score, ScoreFit
from msbtm.solver.state import Motion, ParticleArrays, State
from msbtm.solver.stepping.clock import Step
from msbtm.solver.stepping.schemes import Rates, Scheme, Stages


class FlowAtStage(NamedTuple):
    """The particles and their flow at one stage of a step."""

    position: Array
    motion: Motion
    fit: ScoreFit  # The score's parameters `theta`, and the state of their training
    averages: Array  # The few means over the particles from which the mean field can be rebuilt
    failed: Array  # Whether the score's linear solve has broken down in this step


@dataclass(frozen=True)
class Kernel:
    flow: Flow  # The equation's terms, in its space
    score: Score  # How s is fitted: by a linear solve, or by the paper's gradient descent
    layout: Layout  # How the particles are divided among devices. The arrays here are one device's share.
    loop: Any = lax.fori_loop  # Over the stages. A reverse derivative needs a loop that it can go back through.

    def init(
        self, x: Array, log_density: Array, theta: ScoreParameters, shape: CloudShape, numbers: Array, key: Array
    ) -> State:
        """The state for particles at x, before their velocity is known. A step of size 0 finds that.

        `theta` are the score's first parameters, and `shape` is roughly the particles' mean and covariance. `numbers`
        are the equation's constants, which with the time make up the `args` of its terms.
        """
        zero, scores = jnp.zeros((), x.dtype), len(self.flow.equation.diffusing)  # s is fitted only where D acts.
        motion = Motion(jnp.zeros_like(x), jnp.zeros_like(log_density), jnp.zeros((len(x), scores), x.dtype))
        environment = self.flow.environment(self.flow.args(zero, numbers), self.flow.cloud(self.layout, x, shape))
        fit = self.score.apply_trained(self.score.init(theta, shape), x)
        return State.at_start(
            ParticleArrays(x, log_density, motion), fit, self.flow.averages(environment), numbers, key
        )

    def step(self, state: State, step: Step, scheme: Scheme) -> tuple[State, Stages, Array]:
        """The state after one step, the rates at its stages, and whether the score's solve broke down."""
        x, log_density, motion = state.particles
        first = Rates(motion.velocity, motion.divergence)

        def stage(number: Any, carry: tuple[FlowAtStage, Stages], trains: Any) -> tuple[FlowAtStage, Stages]:
            last, stages = carry
            # 1. Move, by the increment: a weighted mean of the velocities found so far in this step.
            stages, share_of_step = scheme.next_increment(number, stages, first, Rates(*last.motion[:2]))
            position = self.flow.space.move(x, step.size * stages.increment.velocity)
            t = step.time_after(share_of_step * step.size)
            carried = log_density - step.size * stages.increment.divergence
            args = self.flow.args(t, state.numbers, None, self.flow.density(self.layout, position, carried, t))
            now, loss_terms = self._evaluate(last, position, args, step)
            # 5. At one stage of the step, train the features that the linear solve combines.
            train = partial(self.score.train, now.fit, position, loss_terms, step)
            fit = self.layout.hardware.choose(trains, partial(self.layout.in_turn, train), now.fit)
            # Section 6 estimates the step's error from one of the stages inside it.
            return now._replace(fit=fit), scheme.record_inner_stage(number, stages, Rates(*now.motion[:2]))

        before = FlowAtStage(x, motion, state.fit, state.averages, jnp.zeros((), bool))
        end, stages = self._through_stages(stage, scheme, (before, Stages.at_start(first)))
        # The last stage is the step's end.
        particles = ParticleArrays(end.position, log_density - step.size * stages.increment.divergence, end.motion)
        return state._replace(particles=particles, fit=end.fit, averages=end.averages), stages, end.failed

    def _evaluate(self, last: FlowAtStage, x: Array, args: Args, step: Step) -> tuple[FlowAtStage, LossTerms | None]:
        """Fit the score to particles at x, and find their velocity."""
        flow, score, layout = self.flow, self.score, self.layout
        # 2. Whiten the network's inputs by the particles' mean and covariance.
        fit = score.whiten(last.fit, x)
        # 3. Find b. The environment is what the terms need to know of the whole cloud, such as the mean field's sums.
        cloud = flow.cloud(layout, x, fit.shape)
        environment = flow.environment(args, cloud)

        def by_itself() -> tuple[ScoreFit, Motion, LossTerms | None]:
            drift = layout.without_tables.map(lambda x: flow.drift(environment, x), x)
            # 4. Fit s. The loss takes from the equation the feature b/D, and the window at any bounds.
            new = score.fit(fit, x, drift.loss_terms, step)
            # Then v = b − Ds, and its divergence. A term such as collisions needs the other particles' scores too.
            with_scores = flow.with_scores(environment, layout, cloud, new.theta)
            motion = layout.map(lambda x, drift: flow.motion(with_scores, new.theta, x, drift), x, drift)
            return new, motion, drift.loss_terms

        new, motion, loss_terms = layout.in_turn(by_itself)
        return FlowAtStage(x, motion, new, flow.averages(environment), last.failed | score.failed(new)), loss_terms

    def _through_stages(self, stage: Any, scheme: Scheme, carry: Any) -> Any:
        """Run every stage of the step.

        The last stage but one trains the features, since the last gives the next step's first velocity and so should
        already use the new ones.
        """
        training = jnp.maximum(scheme.stages - 2, 0)
        if not self.layout.hardware.branch_free:
            return self.loop(0, scheme.stages, lambda number, now: stage(number, now, number == training), carry)
        # A GPU waits for the host at each turn of a loop. So the last two stages, often the only ones, are unrolled.
        if len(scheme.rows) > 2:
            carry = self.loop(0, training, lambda number, now: stage(number, now, False), carry)
        carry = stage(training, carry, True)
        is_euler = len(scheme.rows) == 1
        return self.layout.hardware.choose(
            not is_euler and scheme.stages > 1, lambda: stage(training + 1, carry, False), carry
        )

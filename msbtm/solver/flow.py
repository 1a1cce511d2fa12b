"""The sum of an equation's terms: the velocity and its divergence on a block of points, and the matching SDE."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver.field.mean_field import MeanField
from msbtm.solver.layout import Layout, column_sums, keep, row_sums
from msbtm.solver.score.geometry import CloudShape, Geometry
from msbtm.solver.score.network import LossTerms, ScoreNetwork, ScoreParameters
from msbtm.solver.state import Motion
from msbtm.solver.terms.diffusion import Diffusion, WindowedDrift
from msbtm.solver.terms.drift import Drift
from msbtm.solver.terms.term import Cloud, ScoreValues, Term


class Environment(NamedTuple):
    """All that the terms need to know beside a point."""

    args: Args
    summaries: dict[Term, Any]

    def at(self, t: Array) -> "Environment":
        return self._replace(args=self.args._replace(t=t))

    def total(self, terms: Sequence[Term], method: str, *arguments: Any) -> tuple[Any, Any]:
        """The sum of both results of a method over some terms."""
        parts = [getattr(term, method)(self.args, self.summaries[term], *arguments) for term in terms]
        first, second = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        return first, second


class Terms:
    """All that needs no score."""

    def __init__(
        self,
        equation: Equation,
        geometry: Geometry,
        exits_have_steps: bool,
        f: Drift,
        field: MeanField,
        diffusion: Diffusion,
        *others: Term,
    ) -> None:
        self.equation, self.geometry, self.space, self.exits_have_steps = (
            equation,
            geometry,
            geometry.space,
            exits_have_steps,
        )
        self.f, self.field, self.diffusion = f, field, diffusion
        self.drift_terms = [f, field, *(term for term in others if not term.needs_score)]
        self.score_terms = [diffusion, *(term for term in others if term.needs_score)]

    def args(self, t: Array, numbers: Array, averages: Array | None = None) -> Args:
        """Without `averages`, the means are left for `environment` to find."""
        count = self.equation.mean_count
        return Args(t, numbers, jnp.zeros(count, t.dtype) if averages is None else averages[:count])

    def cloud(self, layout: Layout, x: Array, shape: CloudShape) -> Cloud:
        return Cloud(layout.without_tables, x, shape, self.geometry.in_space(shape)[1])

    def environment(self, args: Args, cloud: Cloud) -> Environment:
        if statistics := self.equation.statistics:
            each = jax.vmap(statistics, (None, 0))
            args = args._replace(
                means=cloud.layout.mean(lambda real, x: column_sums(keep(real, each(args, x))), cloud.position)
            )
        return Environment(args, {term: term.summarise(args, cloud) for term in self.drift_terms + self.score_terms})

    def averages(self, environment: Environment) -> Array:
        """What a frame keeps of an environment."""
        means = environment.args.means
        return jnp.append(means, environment.summaries[self.field]) if self.field.compact else means

    def recalled(self, t: Array, numbers: Array, averages: Array, shape: CloudShape) -> Environment:
        """From `averages` alone, which is enough if the flow `is_compact`."""
        summaries = {self.f: None, self.field: averages[self.equation.mean_count :], self.diffusion: shape.spread}
        return Environment(self.args(t, numbers, averages), summaries)

    @property
    def is_compact(self) -> bool:
        return self.field.compact and len(self.drift_terms + self.score_terms) == 3

    def sde_drift(self, environment: Environment, x: Array) -> Array:
        """b, at points that may be beyond the particles."""
        return environment.total(self.drift_terms, "sde", x)[0]

    def sde_noise(self, environment: Environment, x: Array) -> tuple[Array, Array]:
        """What the other terms add to b in Itô's form, and the diffusion."""
        return environment.total(self.score_terms, "sde", x)

    def inside(self, args: Args, x: Array) -> Array:
        """Whether each point is short of every exit."""
        exits = self.equation.exits
        return jax.vmap(exits, (None, 0))(args, x).min(axis=1) > 0 if exits else jnp.ones(len(x), bool)


class Flow(Terms):
    def __init__(self, equation: Equation, network: ScoreNetwork, *parts: Any) -> None:
        super().__init__(equation, network.geometry, *parts)
        self.network = network

    def with_scores(
        self, environment: Environment, layout: Layout, cloud: Cloud, theta: ScoreParameters
    ) -> Environment:
        """The terms that need the score may need the other particles' too."""
        args = environment.args
        cloud = cloud._replace(scores=lambda: layout.map(lambda x: self.network.score(theta, x), cloud.position))
        return Environment(
            args, environment.summaries | {term: term.summarise(args, cloud) for term in self.score_terms}
        )

    def drift(self, environment: Environment, x: Array) -> WindowedDrift:
        value, slopes = environment.total(self.drift_terms, "velocity", x, None)
        return self.diffusion.windowed(environment.args, environment.summaries[self.diffusion], x, value, slopes)

    def motion(self, environment: Environment, theta: ScoreParameters, x: Array, drift: WindowedDrift) -> Motion:
        args, output = environment.args, self.output(environment.args, theta, x, drift.loss_terms)
        parts = [term.velocity(args, environment.summaries[term], x, output) for term in self.score_terms]
        velocity = sum((part[0] for part in parts), drift.value)
        divergence = sum((row_sums(part[1]) for part in parts), drift.divergence)
        return Motion(velocity, divergence, self.diffusion.score(args, x, drift, output.value, parts[0][0]))

    def output(self, args: Args, theta: ScoreParameters, x: Array, loss_terms: LossTerms | None) -> ScoreValues:
        """The network's. A study of the schemes can override this with a known score."""
        if self.equation.full_diffusion and not self.space.windowed:
            value, jacobian = self.network.jacobian(theta, x)
            return ScoreValues(value, jnp.diagonal(jacobian, axis1=0, axis2=2), jacobian)
        return ScoreValues(*self.network.with_slopes(theta, x, loss_terms), None)

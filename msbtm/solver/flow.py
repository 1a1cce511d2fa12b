"""The sum of an equation's terms: the velocity and its divergence on a block of points, and the matching SDE."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver.density.local import Felt, LocalFit, fitted
from msbtm.solver.density.model import Features
from msbtm.solver.field.mean_field import MeanField
from msbtm.solver.layout import Layout, row_sums
from msbtm.solver.score.geometry import CloudShape, Geometry
from msbtm.solver.score.network import LossTerms, ScoreNetwork, ScoreParameters
from msbtm.solver.space import Space
from msbtm.solver.state import Motion
from msbtm.solver.terms.diffusion import Diffusion, WindowedDrift
from msbtm.solver.terms.drift import Drift
from msbtm.solver.terms.term import Cloud, ScoreValues, Term, at_each


class Environment(NamedTuple):
    """All that the terms need in order to be evaluated at a point: the time, and their summaries of the cloud."""

    args: Args
    summaries: dict[Term, Any]

    def at(self, t: Array) -> "Environment":
        return self._replace(args=self.args._replace(t=t))

    def total(self, terms: Sequence[Term], method: str, *arguments: Any) -> tuple[Any, ...]:
        """Call one method of each of these terms, and sum each of its two results."""
        return summed(getattr(term, method)(self.args, self.summaries[term], *arguments) for term in terms)


def summed(pairs: Iterable[tuple[Any, Any]]) -> tuple[Any, ...]:
    """The sum of the pairs' first members, and that of their second."""
    return tuple(map(sum, zip(*pairs, strict=True)))


class Terms:
    """An equation's terms, and all that can be computed from them without a score. The SDE needs no more."""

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
        self.equation, self.geometry, self.space = equation, geometry, geometry.space
        self.exits_have_steps = exits_have_steps  # Whether an exit's function is flat in places, like an indicator
        self.f, self.field, self.diffusion = f, field, diffusion
        self.drift_terms = [f, field, *(term for term in others if not term.needs_score)]
        self.score_terms = [diffusion, *(term for term in others if term.needs_score)]
        self.each = self.drift_terms + self.score_terms
        self.felt: Features | None = None  # The model of the density, if a term takes that

    def args(self, t: Array, numbers: Array, averages: Array | None = None, density: LocalFit | None = None) -> Args:
        """The arguments of the user's functions. Without `averages` the means are 0, until `environment` finds them."""
        count = self.equation.mean_count
        means = jnp.zeros(count, t.dtype) if averages is None else averages[:count]
        return Args(t, numbers, means, self.felt and density and Felt(self.felt, density))

    def density(self, layout: Layout, x: Array, log_density: Array, t: Array, before: Any = None) -> LocalFit | None:
        """The density for `args`, as from `local.fitted`, or None if no term takes it."""
        felt = self.felt
        return layout.in_turn(lambda: fitted(felt, layout, x, log_density, t, before)) if felt else None

    def cloud(self, layout: Layout, x: Array, shape: CloudShape) -> Cloud:
        return Cloud(layout.without_tables, x, shape, self.geometry.in_space(shape)[1])

    def environment(self, args: Args, cloud: Cloud) -> Environment:
        """Find the means of the user's statistics over the cloud, and then each term's summary."""
        if statistics := self.equation.statistics:
            means = cloud.layout.average(lambda x: at_each(statistics, args, x), cloud.position)
            args = args._replace(means=cloud.layout.of_species(means).ravel())
        return Environment(args, {term: term.summarise(args, cloud) for term in self.each})

    def averages(self, environment: Environment) -> Array:
        """The few numbers of an environment that a frame stores: the means, and a compact mean field's summary."""
        means = environment.args.means
        return jnp.append(means, environment.summaries[self.field]) if self.field.compact else means

    def recalled(self, t: Array, numbers: Array, averages: Array, shape: CloudShape) -> Environment:
        """Rebuild an environment from its `averages`. The result is complete only if the flow `is_compact`."""
        summaries = {self.f: None, self.field: averages[self.equation.mean_count :], self.diffusion: shape.spread}
        return Environment(self.args(t, numbers, averages), summaries)

    @property
    def is_compact(self) -> bool:
        """Whether `averages` holds all that the terms need to know of the cloud."""
        return self.field.compact and len(self.each) == 3 and not self.felt

    def sde_drift(self, environment: Environment, x: Array) -> Array:
        """The drift b. The points may lie outside the cloud."""
        return environment.total(self.drift_terms, "sde", x)[0]

    def sde_noise(self, environment: Environment, x: Array) -> tuple[Array, ...]:
        """What the terms that need a score add to the SDE's drift in Itô's form, and the total diffusion."""
        return environment.total(self.score_terms, "sde", x)

    def inside(self, args: Args, x: Array) -> Array:
        """Whether each point lies outside every exit, and so is still in the domain."""
        exits = self.equation.exits
        return at_each(exits, args, x).min(axis=1) > 0 if exits else jnp.ones(len(x), bool)


class Flow(Terms):
    """The terms together with the score network, which give the velocity v = b − Ds."""

    def __init__(self, equation: Equation, network: ScoreNetwork, *parts: Any) -> None:
        super().__init__(equation, network.geometry, *parts)
        self.network, space = network, self.space
        if equation.feels_density:  # The model has no bounds, since the density stays finite at a wall.
            unbounded = Space(space.periods, warp=space.warp, sphere=space.sphere)
            self.felt = Features(unbounded, 2 * network.width, network.hardware, None)

    def with_scores(
        self, environment: Environment, layout: Layout, cloud: Cloud, theta: ScoreParameters
    ) -> Environment:
        """The environment once the score is fitted. A term such as collisions needs every particle's score."""
        args = environment.args
        cloud = cloud._replace(scores=lambda: layout.map(lambda x: self.network.score(theta, x), cloud.position))
        return Environment(
            args, environment.summaries | {term: term.summarise(args, cloud) for term in self.score_terms}
        )

    def drift(self, environment: Environment, x: Array) -> WindowedDrift:
        value, slopes = environment.total(self.drift_terms, "velocity", x, None)
        return self.diffusion.windowed(environment.args, environment.summaries[self.diffusion], x, value, slopes)

    def motion(self, environment: Environment, theta: ScoreParameters, x: Array, drift: WindowedDrift) -> Motion:
        """The velocity, its divergence and the score on a block, given the `drift` there."""
        args, output = environment.args, self.output(environment.args, theta, x, drift.loss_terms)
        parts = [term.velocity(args, environment.summaries[term], x, output) for term in self.score_terms]
        velocity = sum((part[0] for part in parts), drift.value)
        divergence = sum((row_sums(part[1]) for part in parts), drift.divergence)
        return Motion(velocity, divergence, self.diffusion.score(args, x, drift, output.value, parts[0][0]))

    def output(self, args: Args, theta: ScoreParameters, x: Array, loss_terms: LossTerms | None) -> ScoreValues:
        """The network's output on a block. A test of the schemes overrides this with a known score."""
        if self.diffusion.mobility_form.needs_jacobian:
            value, jacobian = self.network.jacobian(theta, x)
            return ScoreValues(value, jnp.diagonal(jacobian, axis1=0, axis2=2), jacobian)
        return ScoreValues(*self.network.with_slopes(theta, x, loss_terms), None)

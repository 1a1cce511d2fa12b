"""The means that a frame reports, and the same for each group of the companion, from which their error bars follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.model.terms import Args
from msbtm.solver.companion import Companion
from msbtm.solver.flow import Flow, Terms
from msbtm.solver.layout import Layout, column_sums, keep, row_sums
from msbtm.solver.state import State
from msbtm.solver.terms.term import at_each


class CloudMoments(NamedTuple):
    """Means over one cloud. Offsets are taken from the centre of the run's shape, so that no digits cancel."""

    offset: Any
    second: Any  # The mean outer product of the offsets
    expectation: Any  # The mean of each observable
    energy: Any  # Half the squared whitened distance. To first order, a Gaussian's entropy changes as this does.


class Scatter(NamedTuple):
    """The statistics from which a frame's error bars are found."""

    own: CloudMoments  # Those of the run's particles
    groups: CloudMoments  # With a first axis over the companion's groups
    production: Any  # The entropy production that each group gives, or None
    deviations: Any  # The observables' standard deviations
    reach: Any  # How far the furthest particle lies from the mean, in each coordinate and then in each observable
    bias: Any  # The bias that the companion's steps have left in a mean


def of_the_run(terms: Terms, layout: Layout, companion: Companion | None, state: State, args: Args) -> dict[str, Any]:
    """A frame's variables by name. If there is a companion, a `Scatter` is among them as "scatter"."""
    cloud = state.particles
    own, near = _moments(terms, layout, state, args, cloud.position), terms.geometry.in_space(state.fit.shape)[0]
    values = {"mean": near + own.offset, "covariance": own.second - jnp.outer(own.offset, own.offset)}
    if terms.equation.observables:
        values["expectation"] = own.expectation
    if cloud.motion:
        of_density = {"entropy": -cloud.log_density, "entropy_rate": cloud.motion.divergence}
        values |= layout.mean(lambda real, parts: jax.tree.map(jnp.sum, parts), of_density)
    if not companion:
        return values
    offsets = layout.map(lambda x: _observed(terms, args, x) - own.expectation, cloud.position)
    distances = jnp.abs(jnp.hstack([keep(layout.real(), cloud.position - values["mean"]), offsets]))
    scatter = Scatter(
        own,
        companion.each(lambda x: _moments(terms, companion.layout, state, args, x), state),
        companion.each(lambda x: _production(companion, state, args.t, x), state),
        jnp.sqrt(layout.average(jnp.square, offsets)),
        layout.over_devices(lax.pmax, distances.max(axis=0)),
        state.companion.bias,
    )
    return values | {"scatter": scatter}


def produces_entropy(flow: Flow, state: State) -> bool:
    """Whether mean(v·D⁻¹v) is defined, and is the entropy production."""
    return (
        len(flow.equation.diffusing) == flow.space.dim
        and len(flow.score_terms) == 1
        and not (state.ledger or flow.equation.has_pressure)
    )


def _observed(terms: Terms, args: Args, x: Array) -> Array:
    """The observables on a block, with a column for each."""
    each = [at_each(function, args, x) for function in terms.equation.observables.values()]
    return jnp.column_stack([x[:, :0], *each])


def _moments(terms: Terms, layout: Layout, state: State, args: Args, x: Array) -> CloudMoments:
    shape = state.fit.shape

    def sums(counted: Array, x: Array) -> CloudMoments:
        offsets, z, observed = keep(
            counted, (x - terms.geometry.in_space(shape)[0], terms.geometry.whiten(shape, x), _observed(terms, args, x))
        )
        second = layout.hardware.outer_sums(offsets)
        return CloudMoments(column_sums(offsets), second, column_sums(observed), jnp.sum(z**2) / 2)

    return _mean_of_finite(layout, sums, x)


def _production(companion: Companion, state: State, t: Array, x: Array) -> Array | None:
    """The entropy production on one group's paths, or None if it is not defined.

    The score was not fitted to these paths, so overfitting does not raise this estimate as it does the particles' own.
    For the true velocity u, the flow's v has 2⟨v·D⁻¹u⟩ − ⟨v·D⁻¹v⟩ ≤ ⟨u·D⁻¹u⟩, with equality to second order.
    Integrating by parts gives ⟨v·D⁻¹u⟩ = ⟨v·D⁻¹b + ∇·v⟩, which needs no true score.
    """
    flow = companion.sde.terms
    if not (isinstance(flow, Flow) and produces_entropy(flow, state)):
        return None
    environment, dissipation = companion.sde.environment(state, x, t), flow.diffusion.form.dissipation

    def sums(counted: Array, x: Array) -> Array:
        motion = flow.motion(environment, state.fit.theta, x, flow.drift(environment, x))
        drift, diffusion = flow.sde_drift(environment, x), flow.sde_noise(environment, x)[1]
        produced = dissipation(diffusion, drift) - dissipation(diffusion, drift - motion.velocity)
        return keep(counted, produced + 2 * motion.divergence).sum()

    return _mean_of_finite(companion.layout, sums, x)


def _mean_of_finite(layout: Layout, sums: Any, x: Array) -> Any:
    """As `Layout.mean`, without the few paths that noise may have taken to where the equation is not defined."""

    def with_count(real: Array, x: Array) -> Any:
        counted = real & jnp.isfinite(row_sums(x))
        return sums(counted, x), counted.sum(dtype=x.dtype)

    means, share = layout.mean(with_count, x)
    return jax.tree.map(lambda mean: mean / share, means)

"""The means that a frame reports, and the same for each group of the companion, from which their error bars follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msbtm.model.terms import Args
from msbtm.solver.companion import Companion
from msbtm.solver.flow import Flow, Terms
from msbtm.solver.layout import Layout, column_sums, keep, row_sums
from msbtm.solver.matrices import inverse_form
from msbtm.solver.state import State


class Moments(NamedTuple):
    """Of a cloud. Offsets are from the centre of the run's shape, so that rounding cancels nothing."""

    offset: Any
    second: Any  # The mean outer product of the offsets
    expectation: Any  # Of each observable
    energy: Any  # Half the squared whitened distance. To first order, a Gaussian's entropy changes as this does.


class Scatter(NamedTuple):
    """What a frame's error bars are found from."""

    own: Moments
    groups: Moments  # With a first axis over the companion's groups
    production: Any  # The entropy production that each group gives, or None
    deviations: Any  # The observables' standard deviations
    reach: Any  # How far the furthest particle lies from the mean, in each coordinate and then in each observable
    bias: Any  # That of the companion's steps


def of_the_run(terms: Terms, layout: Layout, companion: Companion | None, state: State, args: Args) -> dict[str, Any]:
    """A frame's variables, and under "scatter" a `Scatter` if there is a companion."""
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
        jnp.sqrt(layout.mean(lambda real, offsets: column_sums(offsets**2), offsets)),
        layout.over_devices(lax.pmax, distances.max(axis=0)),
        state.companion.bias,
    )
    return values | {"scatter": scatter}


def produces_entropy(flow: Flow) -> bool:
    """Whether mean(v·D⁻¹v) is defined, and is the entropy production."""
    equation = flow.equation
    return len(equation.diffusing) == equation.dim and len(flow.score_terms) == 1 and not equation.changes_mass


def dissipation(diffusion: Array, velocity: Array) -> Array:
    """v·D⁻¹v for each row, or NaN where D is singular."""
    if diffusion.ndim == 3:
        return inverse_form(diffusion, velocity)
    return row_sums(jnp.where(diffusion > 0, velocity**2 / diffusion, jnp.nan))


def _observed(terms: Terms, args: Args, x: Array) -> Array:
    each = [jax.vmap(function, (None, 0))(args, x) for function in terms.equation.observables.values()]
    return jnp.column_stack([x[:, :0], *each])


def _moments(terms: Terms, layout: Layout, state: State, args: Args, x: Array) -> Moments:
    shape = state.fit.shape

    def sums(counted: Array, x: Array) -> Moments:
        offsets, z, observed = keep(
            counted, (x - terms.geometry.in_space(shape)[0], terms.geometry.whiten(shape, x), _observed(terms, args, x))
        )
        return Moments(column_sums(offsets), offsets.T @ offsets, column_sums(observed), column_sums(z**2).sum() / 2)

    return _mean_of_finite(layout, sums, x)


def _production(companion: Companion, state: State, t: Array, x: Array) -> Array | None:
    """An estimate from paths that the score has not seen, so it lacks the rise that overfitting gives the particles'.

    For the true velocity u, the flow's own v has 2⟨v·D⁻¹u⟩ − ⟨v·D⁻¹v⟩ ≤ ⟨u·D⁻¹u⟩, with equality to second order.
    Integrating by parts, ⟨v·D⁻¹u⟩ = ⟨v·D⁻¹b + ∇·v⟩, which needs no true score.
    """
    flow = companion.sde.terms
    if not (isinstance(flow, Flow) and produces_entropy(flow)):
        return None
    environment = companion.sde.environment(state, x, t)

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

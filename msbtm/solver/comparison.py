"""Compare the cloud's distribution functions with the companion's, allowing for the scatter among its groups.

Squared differences are weighed by 1/p(1 − p), as in Anderson and Darling's test, so that a small mass far out counts.
Their sum is taken to follow Fisher's distribution, with the degrees of freedom of Satterthwaite's approximation.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.equation import Equation
from msbtm.solver import policy
from msbtm.solver.companion import Companion
from msbtm.solver.layout import SPECIES, Layout, column_sums, keep
from msbtm.solver.state import State

_SPACING = float(policy.LEVELS[1] - policy.LEVELS[0])


class Distance(NamedTuple):
    """What a comparison finds. The fields after the first are described in `Comparison`."""

    excess: Array  # Above 1, the cloud's error over all the quantities is clearly larger than the companion's.
    worst: Array
    gap: Array
    ratio: Array
    resolution: Array
    lost: Any = 0.0


def names_of(equation: Equation) -> list[str]:
    """The names of the quantities that are compared."""
    names = [
        *equation.names[: policy.CHECKED_COORDINATES],
        *["an oblique direction"] * policy.oblique_directions(equation.dim),
        "the distance from the centre",
        *equation.observables,
    ]
    return [f"{name} of '{species}'" for species in equation.species for name in names] or names


def distance_between(companion: Companion, state: State) -> Distance:
    own, groups, lost = _shares_below(companion, state)
    # Where D fades at an edge, a path's move is right only in its mean and variance.
    bias = state.companion.bias + companion.sde.terms.space.fades.any().item() * policy.EDGE_BIAS / companion.size**0.5
    sizes = companion.of_particles.total, companion.size
    found, layout = distance(own, groups, sizes, bias, state.noise.share >= 1), companion.layout
    if not layout.has_species:
        return found._replace(lost=lost)
    found = found._replace(worst=found.worst + len(own) * lax.axis_index(SPECIES), lost=lost)
    each = layout.of_species(found)
    worst = layout.of_worst_species(found, jnp.where(each.ratio.any(), found.ratio, found.gap))
    return worst._replace(excess=each.excess.max(), resolution=each.resolution.max(), lost=each.lost.max())


def distance(own: Array, groups: Array, sizes: tuple[int, int], bias: Any, sampled: Any) -> Distance:
    """Compare the shares of the cloud and of the companion's groups that lie below each level.

    `own` has the shape (quantity, level), and `groups` has a first axis over the groups too. `sizes` are the numbers of
    particles and of paths. `bias` is that of the companion's steps. If the particles are `sampled` by the SDE, they
    scatter as the groups do.
    """
    (particles, paths), count = map(float, sizes), len(groups)
    shares = groups.mean(axis=0)
    # The weights make the error of N exact samples the unit, so that float32 holds every square.
    weights = lax.rsqrt((shares * (1 - shares) + count / paths) / particles)
    # The outer products of these add up to the covariance of the companion's mean.
    scatter = (groups - shares) * weights / (count * (count - 1)) ** 0.5
    by_a_shift = jnp.sum((jnp.gradient(shares, _SPACING, axis=1) * weights) ** 2, axis=1)  # type: ignore[operator]
    squares, by_bias = jnp.sum(((own - shares) * weights) ** 2, axis=1), bias**2 * by_a_shift
    of_companion = jnp.sum(scatter**2, axis=(0, 2)) + by_bias
    # This is the squared distance to expect if the cloud is just as good as it would be after a switch.
    even = (1 + max(paths / particles, 1)) * of_companion.sum()
    freedom = _freedom(scatter.reshape(count, -1))
    excess = squares.sum() / (even * fisher_quantile(freedom, (count - 1) * freedom, policy.FALSE_SWITCHES) + 1e-20)

    low, high = (extreme(shares[:, :, None], shares[:, None]) for extreme in (jnp.minimum, jnp.maximum))
    exact = low * (1 - high) * weights[:, :, None] * weights[:, None] / particles
    measured = jnp.einsum("gqi,gqj->qij", scatter, scatter) * jnp.where(sampled, 1 + paths / particles, 1)
    chance = _chance(exact, measured.astype(exact.dtype), count) + by_bias
    of_samples = jnp.trace(exact, axis1=1, axis2=2) + 1 / particles
    ratios = jnp.where(squares > chance + of_samples, jnp.sqrt(jnp.maximum(squares - of_companion, 0) / of_samples), 0)
    gaps = jnp.abs(own - shares).sum(axis=1) * _SPACING
    worst = jnp.argmax(jnp.where(ratios.any(), ratios, gaps)).astype(jnp.int32)
    return Distance(excess, worst, gaps[worst], ratios[worst], jnp.sqrt(chance[0] / (by_a_shift[0] + 1e-20)))


def fisher_quantile(freedom: Array, of_divisor: Array, chance: float) -> Array:
    """The value of Fisher's F that is exceeded with this chance, by Paulson's normal approximation of its cube root."""
    z, (one, other) = NormalDist().inv_cdf(1 - chance), (2 / (9 * each) for each in (freedom, of_divisor))
    spread = z * jnp.sqrt(one * (1 - other) ** 2 + other * (1 - one) ** 2 - z**2 * one * other)
    return (((1 - one) * (1 - other) + spread) / ((1 - other) ** 2 - z**2 * other)) ** 3


def _freedom(scatter: Array) -> Array:
    """The degrees of freedom (tr Σ)² / tr Σ² of the rows' covariance Σ.

    Few rows overstate the divisor, so it has Bai and Saranadasa's correction.
    """
    products, rank = scatter @ scatter.T, len(scatter) - 1
    trace = jnp.trace(products)
    square = rank**2 / ((rank - 1) * (rank + 2)) * (jnp.sum(products**2) - trace**2 / rank)
    return jnp.clip(trace**2 / jnp.maximum(square, 1e-30), 1, scatter.shape[1])


def _chance(exact: Array, measured: Array, count: int) -> Array:
    """The largest sum of squares that chance can explain, for noise whose covariance is `exact + measured`.

    Only `measured` is uncertain, since it comes from `count` groups.
    """
    total = exact + measured
    trace, uncertain = (jnp.trace(each, axis1=1, axis2=2) + 1e-12 for each in (total, measured))
    freedom = jnp.maximum(trace**2 / (jnp.sum(total**2, axis=(1, 2)) + 1e-24), 1)
    return trace * fisher_quantile(freedom, (count - 1) * freedom * (trace / uncertain) ** 2, policy.FALSE_ALARMS)


def _shares_below(companion: Companion, state: State) -> tuple[Array, Array, Array]:
    """The share of a cloud below each of `policy.LEVELS`, with a row for each quantity of `names_of`.

    Returns that table for the particles, the same for each group, and the share of the companion that is not finite.
    """
    terms, shape, own, x = companion.sde.terms, state.fit.shape, companion.of_particles, state.particles.position
    args = terms.args(jnp.zeros((), x.dtype), state.numbers, state.averages)  # An observable reads no time.
    directions = np.random.default_rng(0).normal(size=(terms.space.inputs, policy.oblique_directions(x.shape[1])))

    def quantities(x: Array) -> Array:
        z = terms.geometry.whiten(shape, x)
        observed = [jax.vmap(function, (None, 0))(args, x) for function in terms.equation.observables.values()]
        oblique, distance = z @ directions.astype(x.dtype), jnp.linalg.norm(z, axis=1)
        return jnp.column_stack([x[:, : policy.CHECKED_COORDINATES], oblique, distance, *observed])

    centre = own.mean(lambda real, x: column_sums(keep(real, quantities(x))), x)
    spread = jnp.sqrt(own.mean(lambda real, x: column_sums(keep(real, (quantities(x) - centre) ** 2)), x))
    limits = jnp.finfo(x.dtype)  # Values that differ by rounding alone must all lie between two levels.
    spread = jnp.maximum(spread, policy.BLURRED_ROUNDINGS * limits.eps * jnp.abs(centre) + limits.tiny**0.5)
    thresholds = centre + policy.LEVELS.astype(x.dtype)[:, None] * spread

    def tabulated(layout: Layout, x: Array) -> Any:
        def counts(real: Array, x: Array) -> tuple[Array, Array]:
            finite = jnp.isfinite(x).all(axis=1)
            table = jnp.where((real & finite)[:, None], quantities(x), jnp.inf)
            below = lax.map(lambda row: column_sums((table < row).astype(x.dtype)), thresholds)
            return below.T, jnp.sum(real & ~finite, dtype=x.dtype)

        below, lost = layout.mean(counts, x)
        return below / (1 - lost), lost

    groups, lost = companion.each(lambda x: tabulated(companion.layout, x), state)
    return tabulated(own, x)[0], groups, lost.mean()

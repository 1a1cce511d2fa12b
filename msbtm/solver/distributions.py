"""The distribution functions on which the run's particles are compared with each group of the companion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.companion import Companion
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.state import State


def names_of(equation: Equation) -> list[str]:
    """Of the quantities that are compared."""
    return [
        *equation.names[: policy.CHECKED_COORDINATES],
        *["an oblique direction"] * policy.oblique_directions(equation.dim),
        "the distance from the centre",
        *equation.observables,
    ]


def shares_below(companion: Companion, state: State, args: Args) -> tuple[Array, Array, Array]:
    """The share of a cloud below each of `policy.LEVELS`, with a row for each quantity of `names_of`.

    Returns that table for the particles, the same for each group, and the share of the companion that is not finite.
    """
    terms, shape, own, x = companion.sde.terms, state.fit.shape, companion.of_particles, state.particles.position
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

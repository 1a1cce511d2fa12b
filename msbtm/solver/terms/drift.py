"""The term for the user's drift f."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.field.footprint import values_a_point
from msbtm.solver.field.scalarise import components_of, on_components
from msbtm.solver.terms.term import Term, at_each, diagonal_slopes, with_diagonal_slopes


class Drift(Term):
    def __init__(self, equation: Equation, dtype: np.dtype) -> None:
        self._drift, self._dim, self._args = equation.drift, equation.dim, equation.args(dtype)

    def velocity(self, args: Args, summary: None, x: Array, score: None) -> tuple[Array, Array]:
        if args.density is None and self._taken_apart:
            return self._taken_apart(args, x)
        return with_diagonal_slopes(functools.partial(self._drift, args), x)

    def sde(self, args: Args, summary: None, x: Array) -> tuple[Array, int]:
        return at_each(self._drift, args, x), 0

    @functools.cached_property
    def _taken_apart(self) -> Any:
        """A quicker `velocity` for a drift that builds a table, such as one of all pairs of bodies, or else None.

        Differentiated as it stands, such a drift would build its table again for each direction, in loops too short to
        vectorise. Once it is rewritten on scalar components, the zeros of each direction drop out.
        """
        dim = self._dim
        if not policy.WRITTEN_OUT < dim <= policy.APART_DRIFT or values_a_point(self._drift, self._args, [dim]) <= dim:
            return None
        components = on_components(
            lambda args, point: diagonal_slopes(functools.partial(self._drift, args), point, dim), self._args, [dim]
        )

        @jax.jit  # Traced once for each size of block
        def apart(args: Args, x: Array) -> tuple[Array, Array]:
            rows = jnp.stack(jax.vmap(components, (None, 0))(components_of(args), list(x.T)))
            return rows[:dim].T, rows[dim:].T

        return apart

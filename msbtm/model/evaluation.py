"""An equation's terms as numpy functions of many points, for what is decided before a run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.compilation.functions import Compiled
from msbtm.model.arrays import finite_or_zero
from msbtm.model.equation import Equation
from msbtm.model.terms import Args, Function
from msbtm.model.user_code import full_precision

_PARTNERS = 16


class Evaluation:
    """Evaluates an equation's terms at many points, with the means of `statistics` taken over `cloud`.

    In every method, a time is one number or one for each point.
    """

    def __init__(self, equation: Equation, t: float, cloud: np.ndarray) -> None:
        self.equation, self._cloud, self._means = equation, cloud, np.zeros(equation.mean_count)
        self._compiled = functools.cache(_compiled)
        self._density = None
        if equation.feels_density:  # The terms get a typical one: that of a box as wide as the cloud.
            spread = equation.sphere.pooled(cloud.std(axis=0, dtype=float))
            self._density = 1 / np.prod(4 * np.where(spread > 0, spread, 1))
        if equation.statistics:
            # This cloud stands in for every species.
            self._means = np.resize(self.values(equation.statistics, t, cloud).mean(axis=0), equation.mean_count)

    def args(self, t: Any) -> Args:
        return Args(t, self.equation.numbers, self._means, self._density)

    def with_slopes(self, term: Function, t: Any, x: np.ndarray, *partners: np.ndarray, along: Any = 1.0) -> Any:
        """A term's values, and their derivatives as `x` moves in the direction `along` and any partners stay."""
        args, along = self.args(np.broadcast_to(t, len(x)).astype(float)), np.broadcast_to(along, x.shape)
        return tuple(np.asarray(part, np.float64) for part in self._compiled(term)(args, along, x, *partners))

    def values(self, term: Function, t: Any, *points: np.ndarray) -> np.ndarray:
        return self.with_slopes(term, t, *points)[0]

    def exit_values(self, t: Any, x: np.ndarray) -> np.ndarray:
        """The exits' functions at each point, with a column for each exit and none if there are no exits."""
        return self.values(self.equation.exits, t, x) if self.equation.exits else np.ones((len(x), 0))

    def beyond(self, t: Any, x: np.ndarray) -> np.ndarray:
        """For each point and each exit, whether the point is on or beyond it. A value of NaN counts as beyond."""
        return ~(self.exit_values(t, x) > 0)

    def inside(self, t: Any, x: np.ndarray) -> np.ndarray:
        """Whether each point is short of every exit. Elsewhere the terms' values mean nothing."""
        return np.logical_not(self.beyond(t, x).any(axis=1))

    def whole_drift(self, t: Any, x: np.ndarray) -> np.ndarray:
        """The drift with a rough mean field, from the cloud's first few points. Infinite forces are left out."""
        drift = self.values(self.equation.drift, t, x)
        if kernel := self.equation.kernel:
            for partner in self._cloud[:_PARTNERS]:
                drift -= finite_or_zero(self.values(kernel, t, x, np.broadcast_to(partner, x.shape))) / _PARTNERS
        return drift

    def diffusion_matrices(self, t: Any, x: np.ndarray) -> np.ndarray:
        """D at each point as a full (d, d) matrix, with zeros for the coordinates that do not diffuse."""
        equation, own = self.equation, self.values(self.equation.diffusion, t, x)
        matrices, rows = np.zeros((len(x), equation.dim, equation.dim)), equation.diffusing
        matrices[:, rows[:, None] if equation.full_diffusion else rows, rows] = own
        return matrices

    def diffusion_diagonals(self, t: Any, x: np.ndarray) -> np.ndarray:
        equation, own, diagonals = self.equation, self.values(self.equation.diffusion, t, x), np.zeros(x.shape)
        diagonals[:, equation.diffusing] = np.diagonal(own, axis1=1, axis2=2) if equation.full_diffusion else own
        return diagonals


def with_summed_slopes(function: Any, x: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The values of a function that is a pytree, as a start's log-density is, and the sums of its gradient."""
    return Compiled(lambda f, x: jax.jvp(jax.vmap(f), (x,), (jnp.ones_like(x),)), "summed slopes")(function, x)


def _compiled(term: Function) -> Compiled:
    def one(args: Args, along: jax.Array, x: jax.Array, *partners: jax.Array) -> Any:
        with full_precision():
            return jax.jvp(lambda x: term(args, x, *partners), (x,), (jnp.asarray(along, x.dtype),))

    return Compiled(
        lambda args, *rest: jax.vmap(one, (Args(0, None, None), *[0] * len(rest)))(args, *rest), ("slopes", term)
    )

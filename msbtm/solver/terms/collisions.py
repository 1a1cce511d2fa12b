"""Landau's collision operator, summed over all pairs of particles.

The velocities that two particles give each other are equal and opposite, so momentum is conserved. If the collision
matrix A has A(v, w)(v − w) = 0, so is energy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver.field.pair_sums import PairSum, Softening
from msbtm.solver.hardware import Hardware
from msbtm.solver.terms.term import Cloud, Term


class Partners(NamedTuple):
    """All the particles with which a point can collide."""

    rows: Array  # (total, dim), or twice as wide with each particle's score after its position
    sharpness: Array  # (dim,): one over the softening length


class Collisions(Term):
    needs_score = True

    def __init__(self, equation: Equation, singular: bool, softening: float, hardware: Hardware) -> None:
        assert equation.collisions
        self._matrix, self._singular, self._dim = equation.collisions, singular, equation.dim
        self._softening = Softening(softening, range(equation.dim), equation.periods)
        self._for_flow, self._for_sde = (PairSum(pair, self._dim, hardware) for pair in (self._moving, self._kicking))

    def summarise(self, args: Args, cloud: Cloud) -> Partners:
        rows = jnp.hstack([cloud.position, cloud.scores()]) if cloud.scores else cloud.position
        return Partners(cloud.layout.whole(rows), self._softening.sharpness(cloud.layout.total, cloud.spread))

    def velocity(self, args: Args, summary: Partners, x: Array, score: Any) -> tuple[Array, Array]:
        sums = self._for_flow.mean(
            jnp.hstack([x, score.value, *score.jacobian]), summary.rows, (args, summary.sharpness)
        )
        return sums[:, :-1], sums[:, -1:]

    def sde(self, args: Args, summary: Partners, x: Array) -> tuple[Array, Array]:
        sums = self._for_sde.mean(x, summary.rows[:, : self._dim], (args, summary.sharpness))
        return sums[:, : self._dim], sums[:, self._dim :].reshape(-1, self._dim, self._dim)

    def rates(self, args: Args, cloud: Cloud, point: Array, partner: Array) -> tuple[int, Array]:
        return 0, self._matrix(args, point, partner)

    def _with_divergence(self, shared: tuple[Args, Array], v: Array, w: Array, recoil: float) -> tuple[Array, Any]:
        """The matrix A(v, w), and its divergence along v plus `recoil` times its divergence along w."""

        def softened(v: Array, w: Array) -> Array:
            matrix = self._matrix(shared[0], v, w)
            return self._softening(matrix, v, w, shared[1]) if self._singular else matrix

        matrix, push = jax.linearize(softened, v, w)
        axes = np.eye(self._dim, dtype=v.dtype)
        return matrix, sum(push(axis, recoil * axis)[at] for at, axis in enumerate(axes))

    def _moving(self, shared: Any, target: Array, source: Array) -> tuple[Array, Array]:
        """The velocity A(s(w) − s(v)) that one source gives one target, and its divergence."""
        dim = self._dim
        matrix, divergence = self._with_divergence(shared, target[:dim], source[:dim], 0)
        gap = source[dim:] - target[dim : 2 * dim]
        return matrix @ gap, (divergence @ gap - matrix.ravel() @ target[2 * dim :])[None]

    def _kicking(self, shared: Any, v: Array, w: Array) -> tuple[Array, Array]:
        """The drift and the diffusion that one source adds to one target's SDE."""
        matrix, drift = self._with_divergence(shared, v, w, -1)
        return drift, matrix.ravel()

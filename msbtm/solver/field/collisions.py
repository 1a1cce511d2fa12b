"""Landau's operator, by the sum over all pairs.

A pair's two velocities are equal and opposite, so momentum is conserved. If A(v, w)(v − w) = 0, so is energy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.equation import Equation
from msbtm.solver.field.pair_sums import PairSum, Softening
from msbtm.solver.layout import AXIS, Layout


class Partners(NamedTuple):
    rows: Array  # (total, dim), or twice as wide with each particle's score after its position
    sharpness: Array


class Collisions:
    def __init__(self, equation: Equation, singular: bool, softening: float, platform: str) -> None:
        self._equation, self._singular, self._dim = equation, singular, equation.dim
        self._softening = Softening(softening, range(equation.dim), equation.periods)
        self._for_flow, self._for_sde = (
            PairSum(pair, equation.dim, platform) for pair in (self._moving, self._kicking)
        )

    def partners(self, layout: Layout, rows: Array, spread: Array) -> Partners:
        return Partners(
            lax.all_gather(rows, AXIS, tiled=True)[: layout.total], self._softening.sharpness(layout.total, spread)
        )

    def motion(self, partners: Partners, given: Array, x: Array, score: Array, jacobian: Array) -> tuple[Array, Array]:
        """The velocity and its divergence. The score's Jacobian is (direction, n, component)."""
        targets = jnp.hstack([x, score, *jacobian])
        sums = self._for_flow.mean(targets, partners.rows, jnp.append(partners.sharpness, given))
        return sums[:, :-1], sums[:, -1]

    def as_sde(self, partners: Partners, given: Array, x: Array) -> tuple[Array, Array]:
        """The drift and diffusion of the matching SDE, which need no score."""
        sums = self._for_sde.mean(x, partners.rows[:, : self._dim], jnp.append(partners.sharpness, given))
        return sums[:, : self._dim], sums[:, self._dim :].reshape(-1, self._dim, self._dim)

    def _matrix(self, shared: Array, v: Array, w: Array) -> Array:
        assert self._equation.collisions is not None
        matrix = self._equation.collisions(shared[self._dim :], v, w)
        return self._softening(matrix, v - w, shared[: self._dim]) if self._singular else matrix

    def _with_divergence(self, shared: Array, v: Array, w: Array, recoil: float) -> tuple[Array, Array]:
        """The divergence is along v, plus `recoil` times that along w."""
        matrix, push = jax.linearize(lambda v, w: self._matrix(shared, v, w), v, w)
        rows = [push(axis, recoil * axis)[at] for at, axis in enumerate(np.eye(self._dim, dtype=v.dtype))]
        return matrix, sum(rows[1:], rows[0])

    def _moving(self, target: Array, source: Array, shared: Array) -> tuple[Array, Array]:
        dim = self._dim
        matrix, divergence = self._with_divergence(shared, target[:dim], source[:dim], 0)
        gap = source[dim:] - target[dim : 2 * dim]
        return matrix @ gap, (divergence @ gap - matrix.ravel() @ target[2 * dim :])[None]

    def _kicking(self, v: Array, w: Array, shared: Array) -> tuple[Array, Array]:
        matrix, drift = self._with_divergence(shared, v, w, -1)
        return drift, matrix.ravel()

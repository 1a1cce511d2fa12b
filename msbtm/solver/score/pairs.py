"""Features for a system of identical bodies.

Each is the gradient of a sum, over all pairs of bodies, of a Gaussian bump in their distance. All pairs share one
weight for each bump, so a few particles can determine what would otherwise take hundreds of units.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver.policy import BUMPS


class Pairs:
    def __init__(self, bodies: np.ndarray, periods: np.ndarray) -> None:
        """`bodies` has a row of coordinates for each body."""
        first, second = np.triu_indices(len(bodies), 1)
        axes = np.eye(len(periods))
        self._differences = (axes[bodies[first]] - axes[bodies[second]]).swapaxes(0, 1)  # (body's dim, pairs, dim)
        self._bodies, self._radii = bodies, periods[bodies[0]] / (2 * np.pi)

    def fields(self, spread: Array, x: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Each bump's gradient and its diagonal slopes as (bumps, dim, n), or their weighted sums as (dim, n).

        The first bump is as wide as the cloud, and each next one narrower by √2. Their gradients are of like size.
        """
        differences, lengths = self._differences.astype(x.dtype), spread[self._bodies].mean(axis=0)
        squares, rates, bends = [], [], []
        for gap, length, radius in zip(differences @ x.T, lengths, self._radii.tolist(), strict=True):
            chord = 2 * radius * jnp.sin(gap / (2 * radius)) if radius else gap
            squares.append((chord / length) ** 2)
            rates.append((radius * jnp.sin(gap / radius) if radius else gap) / length**2)
            bends.append((jnp.cos(gap / radius) if radius else jnp.ones_like(gap)) / length**2)
        bumps = [jnp.exp(-sum(squares) / 4)]
        for _ in range(BUMPS - 1):
            bumps.append(bumps[-1] ** 2)
        sharpness = (2.0 ** np.arange(BUMPS) / 2).astype(x.dtype)[:, None, None]
        first = jnp.stack(bumps) * sharpness**0.5
        second = first * sharpness
        if weights is not None:
            first, second = (
                sum(weight * row for weight, row in zip(weights, part, strict=True)) for part in (first, second)
            )
        value = sum(own.T @ (first * rate) for own, rate in zip(differences, rates, strict=True))
        slope = sum(
            abs(own.T) @ (first * bend - second * rate**2)
            for own, rate, bend in zip(differences, rates, bends, strict=True)
        )
        return jnp.asarray(value), jnp.asarray(slope)

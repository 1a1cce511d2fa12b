"""Where the particles live. Each coordinate is open, periodic or bounded, and may be warped where its tails are heavy.

The rest of the solver asks a space three things: to `embed` a point for the network, to `move` a point, and for the
`window` that stops the flow at its bounds. Open space embeds and moves plainly, and has a window of 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.arrays import on_circles, wrap
from msbtm.model.bounds import Bounds
from msbtm.model.warp import Warp
from msbtm.solver import policy

Edges = tuple[tuple[int, float], ...]  # The coordinate and the place of each


class Kick(NamedTuple):
    """The noise of one step of the SDE, with a row for each path."""

    move: Array
    variance: Array
    excursion: Array | None  # Sets how far the path strays between its two ends. It is None without bounds.


class Space:
    def __init__(
        self, periods: np.ndarray, bounds: Bounds | None = None, warp: Warp | None = None, fading: Edges = ()
    ) -> None:
        """`periods` has 0 for a coordinate without one. Towards the `fading` edges the diffusion falls to 0."""
        self.dim, self.periods, self.warp = len(periods), periods, warp or Warp()
        self.bounds = bounds or Bounds.of((-np.inf, np.inf), self.dim)
        self._fading = [
            np.array([(axis, end) in fading for axis, end in enumerate(ends.tolist())])
            for ends in (self.bounds.low, self.bounds.high)
        ]
        self.fades = np.any(self._fading, axis=0)
        self._circles = np.flatnonzero(periods)
        self._radii = periods[self._circles] / (2 * np.pi)
        self.owner = np.concatenate([np.arange(self.dim), self._circles])  # The coordinate behind each input
        self.inputs, self.periodic = len(self.owner), periods[self.owner] > 0
        self.membership = np.eye(self.dim)[self.owner]  # The same, as a matrix (inputs, dim)
        self.curved, self.windowed = bool(self._circles.size or warp), bool(bounds or warp)

    def embed(self, x: Any) -> Any:
        """The network's inputs, on the host or a device: the warped coordinates, with a periodic one on a circle."""
        inputs = on_circles(self.warp(x), self._circles, self._radii)
        return inputs + np.append(np.zeros(self.dim), self._radii).astype(x.dtype) if self._circles.size else inputs

    def tangents(self, x: Array) -> Array:
        """The slope of each input along its own coordinate."""
        if not self._circles.size:
            return self.warp.slopes(x)
        angles = x[:, self._circles] / self._radii.astype(x.dtype)
        return jnp.concatenate([self.warp.slopes(x).at[:, self._circles].set(jnp.cos(angles)), -jnp.sin(angles)], 1)

    def move(self, x: Any, displacement: Any) -> Any:
        """Along the flow, which slows down before a bound and never crosses it."""
        return self.bounds.short_of_edges(wrap(x + displacement, self.periods), x)

    def between(self, start: Array, end: Array) -> Array:
        """The displacement, by the shorter way round any circle."""
        return wrap(end - start, self.periods)

    def reflect(self, x: Array, drifting: Array, kick: Kick) -> Array:
        """Along an SDE path. A wall pushes it back by as much as it would have gone beyond: Lépingle's scheme."""
        if kick.excursion is None:
            return wrap(x + drifting + kick.move, self.periods)
        low, high = (end.astype(x.dtype) for end in (self.bounds.low, self.bounds.high))
        displacement = drifting + kick.move
        reach = jnp.sqrt(displacement**2 + kick.excursion)
        lowest, highest = x + (displacement - reach) / 2, x + (displacement + reach) / 2
        new = x + displacement + jnp.maximum(low - lowest, 0) - jnp.maximum(highest - high, 0)
        for side, ends, fades in zip((1, -1), (low, high), self._fading, strict=True):
            if fades.any():
                # Where the noise fades, an edge pushes nothing. A lognormal gap keeps the move's mean and variance.
                end = np.where(fades, ends, 0)
                gap = jnp.maximum(side * (x + drifting - end), jnp.finfo(x.dtype).tiny ** 0.25)
                spread = jnp.log1p(kick.variance / gap**2)
                rise = side * kick.move * jnp.sqrt(spread / (kick.variance + jnp.finfo(x.dtype).tiny))
                nearer = fades & (side * (x - low) <= side * (high - x))
                new = jnp.where(nearer, end + side * gap * jnp.exp(rise - spread / 2), new)
        return self.bounds.inside(wrap(new, self.periods))

    def window(self, spread: Array, x: Array) -> tuple[Array, Array]:
        """For each coordinate a factor that falls from 1 to 0 at its bounds, and a move that leaves them behind.

        `spread` is the cloud's, in the warped coordinates.
        """
        window, inwards, width = jnp.ones_like(x), jnp.zeros_like(x), policy.WINDOW_WIDTH * spread
        for side, finite, gaps in self.bounds.gaps(x, self.warp):
            factor = jnp.where(finite, jnp.tanh(gaps / width), 1)
            window, inwards = window * factor, inwards + side * width * (1 - factor) ** 2 / 2
        return window, inwards / self.warp.slopes(x)

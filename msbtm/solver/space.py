"""The space in which the particles live, as a sequence of parts: walls, a warp, circles and a sphere.

The solver asks a `Space` to embed a point for the network, to move it with the flow or with the SDE, and for the window
that stops the flow at a bound. Each answer begins as that of open space, and each part then amends its own coordinates.
So open space has no parts, and a new kind of coordinate is one more `SpacePart`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.arrays import on_circles, wrap
from msbtm.model.bounds import Bounds
from msbtm.model.sphere import Sphere
from msbtm.model.warp import Warp
from msbtm.solver import policy

Edges = tuple[tuple[int, float], ...]  # Each edge is a coordinate's number and the value at which it ends.


class Kick(NamedTuple):
    """The noise of one step of the SDE, with a row for each path."""

    move: Array
    variance: Array
    excursion: Array | None  # A random squared length, which sets how far the path strays. It is None without walls.


class SpacePart:
    """One kind of coordinate. Each method amends the answer so far to the method of `Space` that has its name."""

    def embed(self, inputs: Any) -> Any:
        return inputs

    def tangents(self, slopes: Array, x: Array) -> Array:
        return slopes

    def move(self, new: Any, x: Any) -> Any:
        return new

    def between(self, displacement: Array) -> Array:
        return displacement

    def reflect(self, new: Array, x: Array, drifting: Array, kick: Kick, early: Array) -> Array:
        return self.move(new, x)

    def window(self, so_far: tuple[Array, Array], spread: Array, x: Array) -> tuple[Array, Array]:
        return so_far


@dataclass
class Circles(SpacePart):
    """Periodic coordinates. The network sees each as a point on a circle, so that the score has no seam."""

    periods: np.ndarray
    axes: np.ndarray  # The coordinates that have a period
    radii: np.ndarray

    def embed(self, inputs: Any) -> Any:
        centres = np.append(np.zeros(len(self.periods)), self.radii)
        return on_circles(inputs, self.axes, self.radii) + centres.astype(inputs.dtype)

    def tangents(self, slopes: Array, x: Array) -> Array:
        angles = x[:, self.axes] / self.radii.astype(x.dtype)
        return jnp.hstack([slopes.at[:, self.axes].set(jnp.cos(angles)), -jnp.sin(angles)])

    def move(self, new: Any, x: Any) -> Any:
        return self.between(new)

    def between(self, displacement: Array) -> Array:
        return wrap(displacement, self.periods)


@dataclass
class Warped(SpacePart):
    """Coordinates with heavy tails. The network sees them through the warp, in which the tails are light."""

    warp: Warp

    def embed(self, inputs: Any) -> Any:
        return self.warp(inputs)

    def tangents(self, slopes: Array, x: Array) -> Array:
        return self.warp.slopes(x)


@dataclass
class Walls(SpacePart):
    """Bounded coordinates. The flow slows down before a bound, and the SDE is reflected there."""

    bounds: Bounds
    warp: Warp
    fading: list[np.ndarray]  # For the lower bounds and then the upper: at which of them the diffusion falls to 0

    def move(self, new: Any, x: Any) -> Any:
        return self.bounds.short_of_edges(new, x)

    def reflect(self, new: Array, x: Array, drifting: Array, kick: Kick, early: Array) -> Array:
        """A wall pushes a path back by as much as it would have gone beyond. This is Lépingle's scheme."""
        assert kick.excursion is not None
        low, high = (end.astype(x.dtype) for end in (self.bounds.low, self.bounds.high))
        displacement = drifting + kick.move
        reach = jnp.sqrt(displacement**2 + kick.excursion)
        lowest, highest = x + (displacement - reach) / 2, x + (displacement + reach) / 2
        new += jnp.maximum(low - lowest, 0) - jnp.maximum(highest - high, 0)
        for side, ends, fades in zip((1, -1), (low, high), self.fading, strict=True):
            if fades.any():
                # An edge at which the noise fades pushes nothing back. The new gap to it is drawn from a lognormal law
                # instead, which keeps it positive and keeps the move's mean and variance.
                end, tiny = np.where(fades, ends, 0), jnp.finfo(x.dtype).tiny
                gap = jnp.maximum(side * (x + drifting - end), tiny**0.25)
                spread = jnp.log1p(kick.variance / gap**2)
                rise = side * kick.move * jnp.sqrt(spread / (kick.variance + tiny))
                nearer = fades & (side * (x - low) <= side * (high - x))
                new = jnp.where(nearer, end + side * gap * jnp.exp(rise - spread / 2), new)
        return self.bounds.inside(new)

    def window(self, so_far: tuple[Array, Array], spread: Array, x: Array) -> tuple[Array, Array]:
        (window, inwards), width = so_far, policy.WINDOW_WIDTH * spread
        for side, finite, gaps in self.bounds.gaps(x, self.warp):
            factor = jnp.where(finite, jnp.tanh(gaps / width), 1)
            window, inwards = window * factor, inwards + side * width * (1 - factor) ** 2 / 2
        return window, inwards / self.warp.slopes(x)


@dataclass
class Spherical(SpacePart):
    """A unit vector. The network sees its coordinates as they are, and only its output's tangent part counts."""

    sphere: Sphere

    def move(self, new: Any, x: Any) -> Any:
        return self.sphere.onto(new)

    def reflect(self, new: Array, x: Array, drifting: Array, kick: Kick, early: Array) -> Array:
        """The drift's `early` half, the noise along a great circle, and the other half. The weak order stays 2."""
        sphere = self.sphere
        normal = sphere.normal(x + early)
        # On a curved surface, a Brownian path gets less far than a straight move with the same variance.
        shortening = lax.rsqrt(1 + (sphere.dim - 1) * kick.variance / 6)
        along = sphere.tangent(normal, jnp.where(sphere.holds(x.shape[1]), kick.move * shortening, 0))
        angle = jnp.sqrt(jnp.sum(along**2, axis=1, keepdims=True) + jnp.finfo(x.dtype).tiny ** 0.5)
        turned = jnp.cos(angle) * normal + jnp.sin(angle) / angle * along
        return jnp.where(sphere.holds(x.shape[1]), sphere.normal(turned + drifting - early), new)


class Space:
    """Points have a row each. `embed` and `move` take NumPy's arrays as well as JAX's."""

    def __init__(
        self,
        periods: np.ndarray,
        bounds: Bounds | None = None,
        warp: Warp | None = None,
        fading: Edges = (),
        sphere: Sphere | None = None,
        has_pressure: bool = False,
    ) -> None:
        """`periods` has 0 for a coordinate without one. Towards the `fading` edges the diffusion falls to 0."""
        self.sphere = sphere or Sphere()
        self.dim, self.periods, self.warp = len(periods), periods, warp or Warp()
        self.bounds = bounds or Bounds.of((-np.inf, np.inf), self.dim)
        self._ends, circles = {1: self.bounds.low, -1: self.bounds.high}, np.flatnonzero(periods)
        fades = [np.array([edge in fading for edge in enumerate(ends)]) for ends in self._ends.values()]
        self.fades = np.any(fades, axis=0)  # Whether each coordinate has a fading edge
        self._parts = [
            *([Walls(bounds, self.warp, fades)] if bounds else []),
            *([Warped(warp)] if warp else []),
            *([Circles(periods, circles, periods[circles] / (2 * np.pi))] if circles.size else []),
            *([Spherical(sphere)] if sphere else []),
        ]
        # The network has an input for each coordinate, and a second for each periodic one.
        self.owner = np.concatenate([np.arange(self.dim), circles])  # The coordinate that each input belongs to
        self.inputs, self.periodic = len(self.owner), periods[self.owner] > 0
        self.membership = np.eye(self.dim)[self.owner]  # `owner` as a matrix (inputs, dim)
        self.is_bent = self.periodic | self.sphere.holds(self.inputs)  # Whether each input lies on a circle or a sphere
        self.is_open, self.walled = not self._parts, bool(bounds)
        self.curved = bool(circles.size or warp)  # Whether the inputs differ from the coordinates
        # Whether the velocity has the windowed form of `terms/diffusion.py`
        self.windowed = bool(bounds or warp or has_pressure)

    def embed(self, x: Any) -> Any:
        """The network's inputs at x."""
        return self._amended("embed", x)

    def tangents(self, x: Array) -> Array:
        """The slope of each input along the coordinate that it belongs to."""
        return self._amended("tangents", jnp.ones_like(x), x)

    def move(self, x: Any, displacement: Any) -> Any:
        """Where a displacement by the flow takes x. It never crosses a bound."""
        return self._amended("move", x + displacement, x)

    def between(self, start: Array, end: Array) -> Array:
        """The displacement from one point to another, by the shorter way round any circle."""
        return self._amended("between", end - start)

    def reflect(self, x: Array, drifting: Array, kick: Kick, change: Any = None) -> Array:
        """Where a step of the SDE takes x, given the moves by the drift at x and by the noise.

        In Heun's step, the drift at the step's end would make a move that differs by `change`.
        """
        mean = drifting if change is None else drifting + change / 2
        return self._amended("reflect", x + mean + kick.move, x, mean, kick, drifting / 2)

    def window(self, spread: Array, x: Array) -> tuple[Array, Array]:
        """For each coordinate, a factor that falls from 1 to 0 at its bounds, and a small move away from those.

        `spread` is the cloud's, in the warped coordinates, and sets the window's width.
        """
        return self._amended("window", (jnp.ones_like(x), jnp.zeros_like(x)), spread, x)

    def gap(self, x: Array, axis: int, inwards: int) -> Array:
        """The distance to a coordinate's lower bound if `inwards` is 1, and to its upper bound if it is −1."""
        return inwards * (x[:, axis] - float(self._ends[inwards][axis]))

    def _amended(self, method: str, answer: Any, *arguments: Any) -> Any:
        for part in self._parts:
            answer = getattr(part, method)(answer, *arguments)
        return answer

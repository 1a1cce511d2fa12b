"""The coordinates that make up a unit vector. Methods take numpy's arrays or JAX's, with coordinates last."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import betaincinv

from msbtm.errors import InputError
from msbtm.model.arrays import point_text

MOST_AXES = 8
_LENGTH_SLACK = 0.01  # A unit vector that was written with two digits is this far off.


@dataclass(frozen=True)
class Sphere:
    """It is false if there is no sphere, and its methods then change nothing."""

    axes: tuple[int, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "Sphere":
        """From a user's list of coordinates, or None."""
        if given is None:
            return cls()
        axes = list(given) if np.iterable(given) else []
        are_numbers = all(isinstance(axis, Integral) and not isinstance(axis, bool) and int(axis) >= 0 for axis in axes)
        if not (are_numbers and 2 <= len(set(axes)) == len(axes) <= MOST_AXES):
            raise InputError(
                f"`sphere` must list 2 to {MOST_AXES} different coordinates by their numbers from 0, as in [0, 1, 2], "
                f"not {given!r:.60}."
            )
        return cls(tuple(sorted(map(int, axes))))

    def __bool__(self) -> bool:
        return bool(self.axes)

    @property
    def dim(self) -> int:
        """The dimension of the surface. At each point it is also the divergence of the `normal`."""
        return len(self.axes) - 1

    @property
    def log_area(self) -> float:
        half = len(self.axes) / 2
        return math.log(2) + half * math.log(math.pi) - math.lgamma(half) if self else 0.0

    def holds(self, count: int) -> np.ndarray:
        """Whether each of so many coordinates is one of the sphere's."""
        return np.isin(np.arange(count), self.axes)

    def radius(self, x: Any) -> Any:
        """The length of each point's vector. A vector of zeros, as in a padding row, counts as of length 1."""
        xp = x.__array_namespace__()
        squared = sum(x[..., axis] ** 2 for axis in self.axes)
        return xp.sqrt(xp.where(squared == 0, 1, squared))[..., None]

    def normal(self, x: Any) -> Any:
        """The unit vector of each point, with zeros for the other coordinates."""
        return x.__array_namespace__().where(self.holds(x.shape[-1]), x, 0) / self.radius(x)

    def onto(self, x: Any) -> Any:
        """The nearest point whose vector has length 1."""
        return x.__array_namespace__().where(self.holds(x.shape[-1]), self.normal(x), x) if self else x

    def tangent(self, x: Any, vectors: Any) -> Any:
        """The vectors, less their part along the normal at x."""
        if not self:
            return vectors
        normal = self.normal(x)
        across: Any = sum(normal[..., axis] * vectors[..., axis] for axis in self.axes)
        return vectors - normal * across[..., None]

    def pooled(self, spread: Any) -> Any:
        """The coordinates' standard deviations, with one for all of the sphere's: that along a tangent.

        A narrow cap has next to no spread along its normal, so a single coordinate's would be no measure of it.
        """
        if not self:
            return spread
        xp, squared = spread.__array_namespace__(), sum(spread[..., axis] ** 2 for axis in self.axes)
        return xp.where(self.holds(spread.shape[-1]), xp.sqrt(squared / self.dim)[..., None], spread)

    def from_cube(self, uniforms: np.ndarray) -> np.ndarray:
        """Uniform unit vectors from points of the cube (n, dim), by a map that keeps Sobol points evenly spread."""
        angles = 2 * np.pi * uniforms[:, 0]
        vectors = np.column_stack([np.cos(angles), np.sin(angles)])
        for column in uniforms.T[1:]:
            half = vectors.shape[1] / 2
            height = 2 * betaincinv(half, half, column) - 1
            vectors = np.column_stack([vectors * np.sqrt(1 - height**2)[:, None], height])
        return vectors

    def require_unit(self, points: np.ndarray, holder: str) -> None:
        """Refuse points that are not unit vectors. `holder` names where they come from."""
        lengths = np.linalg.norm(points[:, list(self.axes)], axis=1)
        if self and (off := np.abs(lengths - 1)).max() > _LENGTH_SLACK:
            raise InputError(
                f"{holder} has the point {point_text(points[off.argmax()])}, whose coordinates on the `sphere` have "
                f"the length {lengths[off.argmax()]:.3g}. Divide them by their length."
            )

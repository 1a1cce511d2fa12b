"""Coordinates in which a bounded or heavy-tailed cloud is like any other, so that a density can be fitted to it.

They *open* the space: each bound moves out to infinity. Methods take points `x`, (n, d), in the user's coordinates.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from msbtm.estimation.basis import LogDensity
from msbtm.model.bounds import Bounds
from msbtm.model.warp import Warp


@functools.partial(jax.tree_util.register_dataclass, data_fields=["lengths"], meta_fields=["warp", "bounds"])
@dataclass(frozen=True)
class Opening:
    """The map y = warp(x) ± L log(1 − exp(−gap/L)), with a term for each bound of a coordinate.

    The gap is the warped distance to that bound, and L the coordinate's entry in `lengths`. So y goes as the gap's
    logarithm near a bound, and as warp(x) far from it.
    """

    warp: Warp
    bounds: Bounds
    lengths: Any

    @classmethod
    def around(cls, x: np.ndarray, bounds: Bounds, warp: Warp) -> "Opening":
        """The map for these `bounds` and this `warp`, whose lengths are the warped standard deviations of `x`."""
        return cls(warp, bounds, warp(x).std(axis=0))

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """The new coordinates y of `x`, and their slopes dy/dx, in numpy or JAX."""
        y, slopes = self.warp(x), 1
        for side, factor in self._factors(x):
            y, slopes = y + side * self.lengths * x.__array_namespace__().log(factor), slopes + 1 / factor - 1
        return y, slopes * self.warp.slopes(x)

    def bends(self, x: np.ndarray) -> np.ndarray:
        """d log(dy/dx)/dx at `x`, which the change of coordinates adds to a score."""
        of_bounds = sum(side * (factor - 1) / factor**2 for side, factor in self._factors(x)) / self.lengths
        # For w = asinh((x − c)/ℓ), d log(dw/dx)/dw is −tanh w.
        of_warp = -np.tanh(self.warp(x)) * [length > 0 for _, length in self.warp.pairs] if self.warp else 0
        return (of_bounds * self.warp.slopes(x) / self(x)[1] + of_warp) * self.warp.slopes(x)

    def _factors(self, x: Any) -> Iterator[tuple[int, Any]]:
        """For the lower bounds and the upper: the sign, and 1 − exp(−gap/L), which is 1 where there is no bound."""
        xp = x.__array_namespace__()
        for side, finite, gaps in self.bounds.gaps(x, self.warp):
            yield side, xp.where(finite, -xp.expm1(-xp.maximum(gaps / self.lengths, 1e-12)), 1)


class Opened(NamedTuple):
    """The log-density in the user's coordinates, given one that was fitted in those of an `Opening`."""

    opening: Opening
    inner: LogDensity

    def __call__(self, x: Any) -> Any:
        """Its values at `x`, in numpy or JAX."""
        y, slopes = self.opening(x)
        return self.inner(y) + x.__array_namespace__().log(slopes).sum(axis=1)

    def score(self, x: np.ndarray) -> np.ndarray:
        """Its gradient at `x`."""
        y, slopes = self.opening(x)
        return self.inner.score(y) * slopes + self.opening.bends(x)

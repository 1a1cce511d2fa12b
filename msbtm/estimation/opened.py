"""Coordinates in which a bounded or heavy-tailed cloud is like any other, so that a density can be fitted to it."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from msbtm.estimation.ridges import LogDensity
from msbtm.model.bounds import Bounds
from msbtm.model.warp import Warp


@functools.partial(jax.tree_util.register_dataclass, data_fields=["lengths"], meta_fields=["warp", "bounds"])
@dataclass(frozen=True)
class Opening:
    """After the warp, a coordinate goes as the logarithm of its distance from a bound that is within its length."""

    warp: Warp
    bounds: Bounds
    lengths: Any

    @classmethod
    def around(cls, x: np.ndarray, bounds: Bounds, warp: Warp) -> "Opening":
        return cls(warp, bounds, warp(x).std(axis=0))

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """The new coordinates, and the slope of each along the old one."""
        xp, u, slopes = x.__array_namespace__(), self.warp(x), 1
        opened = u
        for side, ends in ((1, self.bounds.low), (-1, self.bounds.high)) if self.bounds else ():
            gaps = side * (u - self.warp(np.nan_to_num(ends, posinf=0, neginf=0)).astype(x.dtype)) / self.lengths
            share = xp.where(np.isfinite(ends), -xp.expm1(-xp.maximum(gaps, 1e-12)), 1)
            opened, slopes = opened + side * self.lengths * xp.log(share), slopes + 1 / share - 1
        return opened, slopes * self.warp.slopes(x)

    def bends(self, x: np.ndarray) -> np.ndarray:
        """The slope of the slopes' logarithm."""
        step = 1e-5 * self.lengths / self(x)[1]
        return np.log(self(x + step)[1] / self(x - step)[1]) / (2 * step)


class Opened(NamedTuple):
    """A log-density in the user's coordinates."""

    opening: Opening
    inner: LogDensity

    def __call__(self, x: Any) -> Any:
        opened, slopes = self.opening(x)
        return self.inner(opened) + x.__array_namespace__().log(slopes).sum(axis=1)

    def score(self, x: np.ndarray) -> np.ndarray:
        opened, slopes = self.opening(x)
        return self.inner.score(opened) * slopes + self.opening.bends(x)

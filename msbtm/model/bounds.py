"""The walls and edges of a problem's space. Methods take numpy's arrays or JAX's, with coordinates last."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import finite_or_zero

# Points are kept one rounding error inside a bound, and at least this far, which matters for a bound at 0.
# At this distance a square root still has two finite derivatives in float32.
_LEAST_MARGIN = 1e-20
_FORM = "Give None or (low, high) for each coordinate, as in bounds=[(0, None), None]."


@dataclass(frozen=True, eq=False)
class Bounds:
    """A lower and an upper bound for each coordinate. It is false if no bound is finite."""

    low: np.ndarray  # An end without a bound is infinite.
    high: np.ndarray

    @classmethod
    def of(cls, pairs: Any, dim: int) -> "Bounds":
        """Bounds from one (low, high) for each coordinate, or from one pair for all."""
        return cls(*np.broadcast_to(np.array(pairs, float), (dim, 2)).T)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bounds) and self.as_lists() == other.as_lists()

    def __hash__(self) -> int:
        return hash((*self.low, *self.high))

    def __bool__(self) -> bool:
        return bool(self.bounded.any())

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates have at least one bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def closed(self) -> np.ndarray:
        """Which coordinates have both bounds."""
        return np.isfinite(self.low) & np.isfinite(self.high)

    def as_lists(self) -> list[list[float | None]]:
        """The pairs with None for an infinite end, since JSON has no infinity. `read_pairs` reads them back."""
        return [
            [float(end) if np.isfinite(end) else None for end in pair] for pair in zip(self.low, self.high, strict=True)
        ]

    def contains(self, x: np.ndarray) -> np.ndarray:
        return np.all((x >= self.low) & (x <= self.high), axis=-1)

    def gaps(self, x: Any, warp: Callable[[Any], Any]) -> Iterator[tuple[int, np.ndarray, Any]]:
        """The distances of points from the lower bounds and then from the upper ones, in warped coordinates.

        Each comes after the direction that leads inwards, 1 or −1, and a mask of the coordinates that have such a
        bound.
        """
        for side, ends in ((1, self.low), (-1, self.high)) if self else ():
            finite = np.isfinite(ends)
            yield side, finite, side * (warp(x) - warp(np.where(finite, ends, 0)).astype(x.dtype))

    def inside(self, x: Any, dtype: Any = None) -> Any:
        """The nearest point that is strictly inside, even when rounded to `dtype`."""
        if not self:
            return x
        xp, (low, high) = x.__array_namespace__(), self._just_inside(dtype or x.dtype)
        return xp.where(x < low, low, xp.where(x > high, high, x))

    def short_of_edges(self, new: Any, old: Any) -> Any:
        """The end of a move from `old` to `new`, cut to nine tenths of the way to an edge.

        Clipping would instead put many particles on one point, and lose their order.
        """
        if not self:
            return new
        xp, (low, high) = new.__array_namespace__(), self._just_inside(new.dtype)
        nearest, furthest = (xp.where(np.isfinite(end), end + (old - end) / 10, end) for end in (low, high))
        return self.inside(xp.minimum(xp.maximum(new, nearest), furthest))

    def _just_inside(self, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
        low, high = (
            (end + side * np.maximum(np.finfo(dtype).eps * np.abs(finite_or_zero(end)), _LEAST_MARGIN)).astype(dtype)
            for end, side in ((self.low, 1), (self.high, -1))
        )
        return low, high


def read_pairs(bounds: Any) -> np.ndarray:
    """A user's bounds as a row for each coordinate, or as one pair for all."""
    if bounds is None:
        return np.array([-np.inf, np.inf])
    if isinstance(bounds, str) or not np.iterable(bounds) or not len(entries := list(bounds)):
        raise InputError(f"`bounds` cannot be {bounds!r:.60}. {_FORM}")
    if any(_is_number(entry) for entry in entries):
        return _pair(entries)
    return np.array([_pair((None, None) if entry is None else entry) for entry in entries])


def _pair(entry: Any) -> np.ndarray:
    ends = list(entry) if np.iterable(entry) else []
    if len(ends) != 2 or not all(end is None or _is_number(end) for end in ends):
        raise InputError(f"`bounds` cannot hold {entry!r:.60}. {_FORM}")
    low, high = (side * np.inf if end is None else float(end) for end, side in zip(ends, (-1, 1), strict=True))
    if not low < high:
        raise InputError(f"A lower bound must be below its upper bound, which ({low:g}, {high:g}) is not.")
    return np.array([low, high])


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "ndim", None) == 0

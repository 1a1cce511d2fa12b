"""Coordinates in which heavy tails are light. Methods take numpy's arrays or JAX's, with coordinates last.

Where D grows as a coordinate's square, the density spreads over decades. In asinh((x − centre)/length) it does not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Warp:
    """The map from x to the warped coordinates. It is false if it changes no coordinate."""

    pairs: tuple[tuple[float, float], ...] = ()  # Each coordinate's centre and length. A length of 0 means no warp.

    @classmethod
    def of(cls, pairs: Any) -> "Warp":
        return cls(tuple((float(centre), float(length)) for centre, length in pairs))

    def __bool__(self) -> bool:
        return any(length for _, length in self.pairs)

    def __call__(self, x: Any) -> Any:
        if not self:
            return x
        xp, (warped, centres, lengths) = x.__array_namespace__(), self._arrays(x.dtype)
        return xp.where(warped, xp.asinh((x - centres) / lengths), x)

    def slopes(self, x: Any) -> Any:
        """The derivative of each warped coordinate with respect to its own x."""
        xp = x.__array_namespace__()
        if not self:
            return xp.ones_like(x)
        warped, centres, lengths = self._arrays(x.dtype)
        return xp.where(warped, 1 / (lengths * xp.sqrt(1 + ((x - centres) / lengths) ** 2)), 1)

    def undone(self, u: Any) -> Any:
        """The points x whose warped coordinates are `u`."""
        if not self:
            return u
        xp, (warped, centres, lengths) = u.__array_namespace__(), self._arrays(u.dtype)
        return xp.where(warped, centres + lengths * xp.sinh(xp.where(warped, u, 0)), u)

    def _arrays(self, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centres, lengths = np.array(self.pairs, dtype).T
        return lengths > 0, centres, np.where(lengths > 0, lengths, 1).astype(dtype)

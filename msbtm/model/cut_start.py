"""A start within bounds: what lies outside is cut off, and the rest renormalised."""

import bisect
import copy
import math
from dataclasses import replace

import numpy as np

from msbtm.errors import InputError
from msbtm.model.bounds import Bounds
from msbtm.model.sampling import Draws
from msbtm.model.sphere import Sphere
from msbtm.model.starts import LogDensity, Particles, Start, Uniform

_LEAST_MASS = 0.01
_WEIGHED_POINTS, _WEIGHED_VALUES = 2**18, 2**22  # Limits on the sample that measures the mass inside
_SCANNED_AT_ONCE = 2**18


def cut_to(bounds: Bounds, periods: np.ndarray, start: Start, sphere: Sphere) -> tuple[Start, float]:
    """The part of a start that lies within the bounds, and the share of its mass that lay outside."""
    if isinstance(start, Uniform):
        start = start._filling(bounds, periods, sphere)
    if not bounds:
        return start, 0.0
    count = min(_WEIGHED_POINTS, _WEIGHED_VALUES // len(periods))
    points = start.points if isinstance(start, Particles) else start._draw(Draws(count), 0, count, periods)
    inside = bounds.contains(points)
    if (mass := float(inside.mean())) < _LEAST_MASS:
        raise InputError(f"Over {1 - _LEAST_MASS:.0%} of the start lies outside the bounds. Move it inside them.")
    if isinstance(start, Particles) and mass < 1:
        start = copy.copy(start)
        start.points = points[inside]
    return (start if mass == 1 else Cut(start, bounds, mass)), 1 - mass


class Cut(Start):
    """A start within bounds. It draws a larger cloud from the whole start, and keeps the points that are inside.

    They keep their order, so Sobol points stay evenly spread. The larger cloud is scanned in pieces, and the counts
    that are remembered from earlier scans let a later range of particles begin at the right piece.
    """

    def __init__(self, whole: Start, bounds: Bounds, mass: float) -> None:
        self.whole, self._bounds, self._mass = whole, bounds, mass
        # For each larger cloud and each of its pieces: how many even and odd points were kept before that piece
        self._kept: dict[Draws, list[tuple[int, int]]] = {}

    def _dimension(self, finite: int) -> int:
        return self.whole._dimension(finite)

    def _log_density(self, periods: np.ndarray) -> LogDensity | None:
        whole = self.whole._log_density(periods)
        return (lambda x: whole(x) - math.log(self._mass)) if whole else None

    def _draw(self, draws: Draws, first: int, stop: int, periods: np.ndarray) -> np.ndarray:
        if isinstance(self.whole, Particles):
            return self.whole._draw(draws, first, stop, periods)
        larger = replace(draws, total=2 * math.ceil((0.6 * draws.total + 256) / self._mass))
        points, kept = np.empty((stop - first, len(periods))), self._kept.setdefault(larger, [(0, 0)])
        # Even and odd particles come from their own stretches of the sequence.
        even, odd = wanted = [range((first + 1 - parity) // 2, (stop + 1 - parity) // 2) for parity in (0, 1)]
        scan = bisect.bisect(kept, False, key=lambda counts: counts[0] > even.start or counts[1] > odd.start) - 1
        while kept[scan][0] < even.stop or kept[scan][1] < odd.stop:
            if (low := scan * _SCANNED_AT_ONCE) >= larger.total:
                raise InputError("The start puts a varying share of its points outside the bounds. Draw them inside.")
            drawn = self.whole._draw(larger, low, min(low + _SCANNED_AT_ONCE, larger.total), periods)
            halves = [half[self._bounds.contains(half)] for half in (drawn[::2], drawn[1::2])]
            for parity, (half, before, rows) in enumerate(zip(halves, kept[scan], wanted, strict=True)):
                taken = half[max(rows.start - before, 0) : max(rows.stop - before, 0)]
                points[(parity - first) % 2 :: 2][max(before - rows.start, 0) :][: len(taken)] = taken
            kept[scan + 1 : scan + 2] = [(kept[scan][0] + len(halves[0]), kept[scan][1] + len(halves[1]))]
            scan += 1
        return points


def uncut(start: Start) -> Start:
    """The start as it was before any cut to the bounds."""
    return start.whole if isinstance(start, Cut) else start

"""The times at which a run stores its frames."""

import math
from decimal import Decimal

MAX_FRAMES = 1_000_000
_SLACK = 1e-6  # Times that differ by less than this share of the gap between frames are the same frame.


def next_frame_time(start: float, end: float, every: float, after: float) -> float:
    """The first frame's time after `after`.

    Frames fall on `end`, and on start + k·every worked out in decimals, so that `sel(time=0.3)` finds one.
    """
    origin, gap = Decimal(repr(start)), Decimal(repr(every))
    number = math.floor((Decimal(repr(after)) - origin) / gap + Decimal(repr(_SLACK))) + 1
    time = float(origin + number * gap)
    return end if time > end - _SLACK * every else time


def frame_count(start: float, end: float, every: float) -> int:
    return max(math.ceil((end - start) / every - _SLACK), 1) + 1


def default_every(start: float, end: float, step: float | str) -> float:
    """A round gap that gives at most 101 frames, and is a whole number of steps if those are fixed."""
    wanted = (Decimal(repr(end)) - Decimal(repr(start))) / 100
    decade = Decimal(10) ** wanted.adjusted()
    gap = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= wanted)
    if isinstance(step, str):
        return float(gap)
    return float(math.ceil(gap / Decimal(repr(step))) * Decimal(repr(step)))

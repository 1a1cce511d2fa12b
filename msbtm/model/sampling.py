"""Random numbers addressed by particle index, so that any process can draw any range of particles."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msbtm.errors import InputError

_BLOCK = 4096
_SOBOL_BITS = 30
_TABLED_BITS = 10


@dataclass(frozen=True)
class Draws:
    """The randomness behind a cloud of `total` particles."""

    total: int
    seed: int = 0
    sobol: bool = True

    def uniforms(self, first: int, stop: int, columns: int) -> np.ndarray:
        """Points of the open unit cube for the particles `first` to `stop`."""
        if self.sobol:
            return self._sobol(first, stop, columns)
        points = by_blocks(
            lambda block, size: np.random.default_rng([self.seed, block]).random((size, columns)), first, stop
        )
        return np.maximum(points, 2.0**-54)

    def _sobol(self, first: int, stop: int, columns: int) -> np.ndarray:
        # The solver cross-validates on even against odd particles. Each gets its own unbroken stretch
        # of the sequence, because every second Sobol point alone would cover just half of the cube.
        points = np.empty((stop - first, columns))
        for parity in (0, 1):
            offset = (parity - first) % 2
            rows = points[offset::2]
            skip = (first + offset) // 2 + parity * ((self.total + 1) // 2)
            rows[:] = _sobol_digits(columns, self.seed, skip, skip + len(rows))
        points += 0.5
        points /= 2**_SOBOL_BITS
        return points


def _sobol_digits(columns: int, seed: int, first: int, stop: int) -> np.ndarray:
    """SciPy's scrambled points `first` to `stop`, as integers. Its own skipping takes as long as drawing.

    A point is the first, with one mask XORed in for each bit that is set in its index.
    """
    if stop > 2**_SOBOL_BITS:
        raise InputError(
            f"The start needs more than the {2**_SOBOL_BITS:,} Sobol points that there are, counting those outside "
            'the bounds. Set sampling = "independent", or move the start inside them.'
        )
    origin, masks = _sobol_masks(columns, seed, max((stop - 1).bit_length(), _TABLED_BITS))
    table = origin[None]
    for mask in masks[:_TABLED_BITS]:
        table = np.concatenate([table, table ^ mask])
    runs = np.arange(first >> _TABLED_BITS, ((stop - 1) >> _TABLED_BITS) + 1)
    of_runs = np.zeros((len(runs), 1, columns), np.uint32)
    for bit, mask in enumerate(masks[_TABLED_BITS:]):
        of_runs[runs >> bit & 1 == 1] ^= mask
    return (of_runs ^ table).reshape(-1, columns)[first % len(table) :][: stop - first]


@functools.lru_cache(maxsize=64)
def _sobol_masks(columns: int, seed: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The point 0, and how the points 1, 2, 4, … differ from it."""
    from scipy.stats import qmc  # Slow to import, and a resumed run may never need it.

    engine, points = qmc.Sobol(columns, bits=_SOBOL_BITS, rng=np.random.default_rng(seed)), []
    for index in (0, *(2**bit for bit in range(bits))):
        if skipped := index - engine.num_generated:
            engine.fast_forward(skipped)
        points.append(engine.random(1)[0])
    digits = (np.array(points) * 2**_SOBOL_BITS).astype(np.uint32)
    return digits[0], digits[1:] ^ digits[0]


def by_blocks(draw_block: Callable[[int, int], np.ndarray], first: int, stop: int) -> np.ndarray:
    """Rows `first` to `stop` of an endless table, of which `draw_block(number, size)` makes one block."""
    low, high = first // _BLOCK, (stop - 1) // _BLOCK + 1
    rows = np.concatenate([draw_block(number, _BLOCK) for number in range(low, high)])
    return rows[first - low * _BLOCK : stop - low * _BLOCK]

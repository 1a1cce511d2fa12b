"""Random numbers addressed by particle index, so that any process can draw any range of particles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msbtm.errors import InputError
from msbtm.model import sobol

_BLOCK = 4096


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
        """Sobol points at the centres of their cells, so that none is 0."""
        # The solver cross-validates on even against odd particles. Each gets its own unbroken stretch
        # of the sequence, because every second Sobol point alone would cover just half of the cube.
        points = np.empty((stop - first, columns))
        for parity in (0, 1):
            offset = (parity - first) % 2
            rows = points[offset::2]
            skip = (first + offset) // 2 + parity * ((self.total + 1) // 2)
            if skip + len(rows) > 2**sobol.BITS:
                raise InputError(
                    f"The start needs more than the {2**sobol.BITS:,} Sobol points that there are, counting those "
                    'outside the bounds. Set sampling = "independent", or move the start inside them.'
                )
            rows[:] = sobol.digits(columns, self.seed, skip, skip + len(rows))
        points += 0.5
        points /= 2**sobol.BITS
        return points


def species_seed(seed: int, number: int) -> int:
    """The seed from which the species with this number draws its start. No other run's seed gives the same."""
    return seed + (number << 32)


def by_blocks(draw_block: Callable[[int, int], np.ndarray], first: int, stop: int) -> np.ndarray:
    """Rows `first` to `stop` of an endless table, of which `draw_block(number, size)` makes one block."""
    low, high = first // _BLOCK, (stop - 1) // _BLOCK + 1
    rows = np.concatenate([draw_block(number, _BLOCK) for number in range(low, high)])
    return rows[first - low * _BLOCK : stop - low * _BLOCK]

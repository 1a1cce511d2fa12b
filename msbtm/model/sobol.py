"""SciPy's scrambled Sobol points, to the bit, for any range of indices.

`scipy.stats` takes half a second to import, and skips points no quicker than it draws them. So this reads only its
table, which is Joe and Kuo's. A point is the first, with one mask XORed in for each bit that is set in its index.
"""

import functools
from pathlib import Path

import numpy as np
import scipy

BITS = 30
_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"
_TABLED_BITS = 10
_PLACES = np.arange(BITS - 1, -1, -1, dtype=np.uint32)  # Of a fraction's digits, in an integer


def digits(columns: int, seed: int, first: int, stop: int) -> np.ndarray:
    """The points `first` to `stop`, times 2 to the power `BITS`."""
    bits = max((stop - 1).bit_length(), _TABLED_BITS)
    origin, masks = _scrambled(columns, seed, bits)
    table = origin[None]
    for mask in masks[:_TABLED_BITS]:
        table = np.concatenate([table, table ^ mask])
    runs = np.arange(first >> _TABLED_BITS, ((stop - 1) >> _TABLED_BITS) + 1)
    of_runs = np.zeros((len(runs), 1, columns), np.uint32)
    for bit, mask in enumerate(masks[_TABLED_BITS:]):
        of_runs[runs >> bit & 1 == 1] ^= mask
    return (of_runs ^ table).reshape(-1, columns)[first % len(table) :][: stop - first]


@functools.lru_cache(maxsize=64)
def _scrambled(columns: int, seed: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The point 0, and how the points 1, 2, 4, … differ from it: Matoušek's linear scramble, and a digital shift."""
    [random] = np.random.default_rng(seed).spawn(1)
    origin = random.integers(2, size=(columns, BITS), dtype=np.uint32) @ (1 << _PLACES[::-1])
    mixing = np.tril(random.integers(2, size=(columns, BITS, BITS), dtype=np.uint32), -1) + np.eye(BITS, dtype="u4")
    plain = generators(columns, bits)[..., None] >> _PLACES & 1
    return origin, np.einsum("cij,bcj->bci", mixing, plain) % 2 @ (1 << _PLACES)


@functools.lru_cache(maxsize=16)
def generators(columns: int, bits: int) -> np.ndarray:
    """The masks before any scramble, with a row for each bit of the index."""
    try:
        polynomials, firsts = _table()
    except (OSError, KeyError):  # It is no public part of SciPy.
        return _drawn_masks(columns, bits)
    numbers = [[1] * bits]
    for polynomial, first in zip(polynomials[1:columns].tolist(), firsts[1:columns].tolist(), strict=True):
        own = first[: (degree := polynomial.bit_length() - 1)]
        while len(own) < bits:  # Sobol's recurrence
            terms = (own[-lag] << lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1)
            own.append(functools.reduce(int.__xor__, terms, own[-degree]))
        numbers.append(own[:bits])
    directions = np.array(numbers, np.uint32).T << _PLACES[:bits, None]
    return directions ^ np.pad(directions[:-1], ((1, 0), (0, 0)))  # The points come in the order of Gray's code.


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    with np.load(_TABLE) as table:
        return table["poly"], table["vinit"]


def _drawn_masks(columns: int, bits: int) -> np.ndarray:
    from scipy.stats import qmc

    engine = qmc.Sobol(columns, scramble=False, bits=BITS)
    points = [engine.fast_forward(2**bit - engine.num_generated).random(1)[0] for bit in range(bits)]
    return (np.array(points) * 2**BITS).astype(np.uint32)

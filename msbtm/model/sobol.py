"""The scrambled Sobol points of `scipy.stats.qmc.Sobol`, to the bit, for any range of indices.

`scipy.stats` takes half a second to import, and skips points no quicker than it draws them. So the points are made
here: each is the point 0, with one mask XORed in for each bit that is set in its index.

`sobol_masks.npy` holds the masks of the first 1024 coordinates, and `python -m hpc.sobol --table` writes it. They come
from the direction numbers of S. Joe and F. Y. Kuo, "Constructing Sobol sequences with better two-dimensional
projections", SIAM J. Sci. Comput. 30 (2008), as SciPy ships them.
"""

import functools
from pathlib import Path

import numpy as np

BITS = 30
TABLE = Path(__file__).with_name("sobol_masks.npy")
_RUN_BITS = 10  # The points are made in aligned runs of 2¹⁰, each of which is the first run with one mask XORed in.
_PLACES = np.arange(BITS - 1, -1, -1, dtype=np.uint32)  # Where each binary digit of a fraction sits in an integer


def digits(columns: int, seed: int, first: int, stop: int) -> np.ndarray:
    """The points with indices from `first` up to `stop`, as integers: each is multiplied by 2 to the power `BITS`."""
    bits = max((stop - 1).bit_length(), _RUN_BITS)
    origin, masks = _scrambled(columns, seed, bits)
    table = origin[None]
    for mask in masks[:_RUN_BITS]:
        table = np.concatenate([table, table ^ mask])
    runs = np.arange(first >> _RUN_BITS, ((stop - 1) >> _RUN_BITS) + 1)
    of_runs = np.zeros((len(runs), 1, columns), np.uint32)
    for bit, mask in enumerate(masks[_RUN_BITS:]):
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
    """The masks before any scramble, with a row for each bit of the index and a column for each coordinate."""
    table = np.load(TABLE)
    if columns <= table.shape[1]:
        return table[:bits, :columns]
    from scipy.stats import qmc

    # Without a scramble the point 0 is the origin, so the point 2ᵏ is itself the mask of bit k.
    engine = qmc.Sobol(columns, scramble=False, bits=BITS)
    points = [engine.fast_forward(2**bit - engine.num_generated).random(1)[0] for bit in range(bits)]
    return (np.array(points) * 2**BITS).astype(np.uint32)

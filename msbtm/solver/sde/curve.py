"""Put a device's particles in order along Hilbert's curve, so that neighbours in the order are neighbours in space."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.solver import policy
from msbtm.solver.layout import Layout, column_sums, keep


def axes_of_curves(dim: int, diffusing: np.ndarray) -> tuple[np.ndarray, int]:
    """The coordinates that each curve passes through, as a row, and how many of the first in a row get noise from it.

    A curve through many dimensions is coarse along each. So the diffusing coordinates are divided among several curves,
    and so are the others. If they do not divide evenly, the last curve repeats some of the first one's.
    """
    curves, still = -(-len(diffusing) // policy.NOISY_AXES), np.setdiff1d(np.arange(dim), diffusing)
    noisy, others = (np.resize(axes, (curves, -(-len(axes) // curves))) for axes in (diffusing, still))
    return np.hstack([noisy, others])[:, : policy.CURVE_AXES], noisy.shape[1]


def along_curve(layout: Layout, x: Array) -> Array:
    """The indices of this device's rows in their order along the curve, with the padding last."""
    real = layout.real()
    counted = real & jnp.isfinite(x[:, 0])
    count = jnp.maximum(counted.sum(), 1).astype(x.dtype)
    offsets = keep(counted, x - column_sums(keep(counted, x)) / count)
    z = offsets / (column_sums(jnp.abs(offsets)) / count + jnp.finfo(x.dtype).tiny)
    # This map into the unit cube spreads a Gaussian about evenly, and leaves room for heavy tails.
    cube = (1 + z * lax.rsqrt(2 + z**2)) / 2
    digits = policy.curve_digits(layout.rows, x.shape[1])
    cells = [jnp.minimum((column * 2**digits).astype(jnp.uint32), 2**digits - 1) for column in cube.T]
    bits = digits * len(cells)
    return layout.hardware.order(jnp.where(real, hilbert_index(cells, digits), jnp.uint32(2**bits - 1)), bits)


def hilbert_index(cells: list[Array], digits: int) -> Array:
    """The place along the curve of the cell with these coordinates, each of so many binary digits.

    It is the algorithm of J. Skilling, "Programming the Hilbert curve" (2004).
    """
    first, *others = cells
    if not others:
        return first
    for digit in reversed(range(1, digits)):
        # Within each half of the cube the curve is the whole one, reflected or with two axes exchanged.
        lower = jnp.uint32(2**digit - 1)
        first ^= jnp.where(first >> digit & 1, lower, 0)
        for axis, other in enumerate(others):
            upper_half = other >> digit & 1
            exchanged = jnp.where(upper_half, 0, (first ^ other) & lower)
            first, others[axis] = first ^ jnp.where(upper_half, lower, exchanged), other ^ exchanged
    gray_code = jnp.zeros_like(first)
    for digit in reversed(range(digits)):
        for cell in (first, *others):
            gray_code = gray_code << 1 | cell >> digit & 1
    return running_parity(gray_code)


def running_parity(words: Array) -> Array:
    """Each bit becomes the sum, modulo 2, of itself and all higher ones."""
    for doubling in range((jnp.iinfo(words.dtype).bits - 1).bit_length()):
        words = words ^ words >> 2**doubling
    return words

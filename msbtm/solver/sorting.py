"""Sort unsigned integers on a CPU by a network of comparisons, which XLA vectorises.

XLA's own sort branches at every comparison, and takes several times as long. The network is Batcher's merge exchange
(D. Knuth, "The Art of Computer Programming", volume 3, algorithm 5.2.2 M), which suits any length.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def sorted_words(words: Array) -> Array:
    count, rows = len(words), jnp.arange(len(words), dtype=words.dtype)
    rounds = _rounds(count)
    margin = int(rounds[..., 0].max(initial=0))

    def exchanged(source: Array, target: Array, round_: Array) -> Array:
        distance, bit, lower = round_
        below, own, above = (
            lax.dynamic_slice_in_dim(source, start, count, allow_negative_indices=False)
            for start in (margin - distance, margin, margin + distance)
        )
        kept = jnp.where(rows & bit == lower, jnp.minimum(own, above), jnp.maximum(own, below))
        return lax.dynamic_update_slice_in_dim(target, kept, margin, 0)

    def twice(buffers: tuple[Array, Array], two: Any) -> tuple[tuple[Array, Array], None]:
        """Two buffers take turns, so that nothing is copied."""
        second = exchanged(*buffers, two[0])
        return (exchanged(second, buffers[0], two[1]), second), None

    # A word whose partner lies in a margin stays as it is. With `pad`, XLA would not vectorise what makes the words.
    margins = jnp.where(jnp.arange(count + 2 * margin) < margin, 0, ~jnp.zeros((), words.dtype))
    padded = lax.dynamic_update_slice_in_dim(margins, words, margin, 0)
    return lax.scan(twice, (padded, padded), rounds)[0][0][margin : margin + count]


def _rounds(count: int) -> np.ndarray:
    """The network's rounds, two at a time. Each is (distance, bit, lower).

    The word in a row i for which `i & bit == lower` is put in order with the one that lies `distance` further on.
    """
    bits = [2**digit for digit in reversed(range((count - 1).bit_length()))]
    rounds = []
    for at, bit in enumerate(bits):
        rounds += [(bit, bit, 0), *((higher - bit, bit, bit) for higher in bits[:at])]
    return np.array(rounds + [(0, 0, 0)] * (len(rounds) % 2), np.uint32).reshape(-1, 2, 3)

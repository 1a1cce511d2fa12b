"""The random numbers of one step: uniforms with a row for each particle.

*Sorted noise* is the Array-RQMC of L'Ecuyer, Lécot and Tuffin (2008). The i-th particle along a curve gets the i-th
point of a Sobol sequence, under a fresh digital shift. The shift makes each row exactly uniform whatever came before,
so each particle follows the SDE. But any aligned run of 2ᵏ points is evenly spread, so neighbours' draws balance.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model import sobol
from msbtm.solver.layout import Layout
from msbtm.solver.sde.curve import running_parity

_WORD = jnp.iinfo(jnp.uint32).bits


def sorted_uniforms(layout: Layout, order: Array, columns: int, key: Array, dtype: Any) -> Array:
    """`order` lists this device's rows along the curve."""
    bits = (layout.rows - 1).bit_length()
    # A point is the sum, modulo 2, of one generator for each bit that is set in its rank. This scramble makes the
    # first generator all ones, so that each pair of neighbours gets opposite draws.
    generators = running_parity(sobol.generators(columns, bits) << (_WORD - sobol.BITS))
    shift, mixing = jnp.split(jax.random.bits(jax.random.fold_in(key, layout.device), (columns + bits,)), [columns])
    # Adding lower generators to higher ones keeps every run even, but changes how its points are paired. Without that,
    # particles that keep their order would keep drawing alike, and be worse than independent ones.
    own_bit = 1 << np.arange(bits, dtype=np.uint32)
    generators = _combined(generators, own_bit | mixing.astype(jnp.uint32) & (own_bit - 1))
    ranks = jnp.zeros_like(order).at[order].set(jnp.arange(layout.rows, dtype=order.dtype), unique_indices=True)
    # Two small tables stand for the whole sequence.
    half = bits // 2
    low, high = (_combined(part, np.arange(2 ** len(part), dtype=np.uint32)) for part in jnp.split(generators, [half]))
    return _fractions((low ^ shift.astype(jnp.uint32))[ranks % 2**half] ^ high[ranks >> half], dtype)


def independent_uniforms(indices: Array, columns: int, key: Array, dtype: Any) -> Array:
    """They depend on a particle's index, and not on the device that holds it."""
    words = jax.vmap(lambda index: jax.random.bits(jax.random.fold_in(key, index), (columns,), jnp.uint32))(indices)
    return _fractions(words, dtype)


def normals(uniforms: Array) -> Array:
    return 2**0.5 * lax.erf_inv(2 * uniforms - 1)


def _combined(generators: Any, selections: Any) -> Array:
    """For each selection, the sum modulo 2 of the generators whose bits it has."""
    selected = selections[:, None] >> np.arange(len(generators), dtype=np.uint32) & 1
    return lax.reduce(jnp.where(selected[..., None], generators, 0), np.uint32(0), lax.bitwise_xor, (1,))


def _fractions(words: Array, dtype: Any) -> Array:
    """Strictly between 0 and 1, and symmetric about 1/2."""
    digits = min(jnp.finfo(dtype).nmant, _WORD)
    return ((words >> (_WORD - digits)).astype(dtype) + 0.5) / 2.0**digits

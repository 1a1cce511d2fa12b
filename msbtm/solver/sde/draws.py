"""The random numbers of one step: uniforms with a row for each particle.

*Sorted noise* is the Array-RQMC of L'Ecuyer, Lécot and Tuffin (2008). The i-th particle along a curve gets the i-th
point of a Sobol sequence, under a fresh digital shift. The shift makes each row exactly uniform whatever came before,
so each particle follows the SDE. But any aligned run of 2ᵏ points is evenly spread, so neighbours' draws balance.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev
from scipy.special import ndtri

from msbtm.model import sobol
from msbtm.solver.layout import Layout
from msbtm.solver.sde.curve import running_parity

_WORD = jnp.iinfo(jnp.uint32).bits
_DEEPEST, _DEGREE = 15.25, 16  # The depth of float32's outermost draw, and the degree that then reaches its precision


def scrambling_words(layout: Layout, curves: int, columns: int, key: Array) -> Array:
    """This device's random words for one step. Each curve has a row: a word for each column, then for each bit."""
    shape = layout.devices, curves, columns + (layout.rows - 1).bit_length()
    return jax.random.bits(key, shape, jnp.uint32)[layout.device]


def sorted_uniforms(order: Array, words: Array, dtype: Any) -> Array:
    """Sorted noise for rows that lie in this `order` along a curve, from that curve's `scrambling_words`."""
    bits = (len(order) - 1).bit_length()
    columns = len(words) - bits
    # A point is the sum, modulo 2, of one generator for each bit that is set in its rank. This scramble makes the
    # first generator all ones, so that each pair of neighbours gets opposite draws.
    generators = running_parity(sobol.generators(columns, bits) << (_WORD - sobol.BITS))
    ranks = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
    # Each bit of a rank flips some lower ones. That keeps every run together, but changes how its points are paired.
    # Otherwise particles that keep their order would keep drawing alike, and be worse than independent ones.
    ranks ^= _combined(words[columns:] & (1 << np.arange(bits, dtype=np.uint32)) - 1, ranks)
    return _fractions(words[:columns, None] ^ _combined(generators[..., None], ranks), dtype).T


def independent_uniforms(indices: Array, columns: int, key: Array, dtype: Any) -> Array:
    """Independent draws, which depend on a particle's index and not on the device that holds it."""
    words = jax.vmap(lambda index: jax.random.bits(jax.random.fold_in(key, index), (columns,), jnp.uint32))(indices)
    return _fractions(words, dtype)


def normals(uniforms: Array) -> Array:
    """The standard normal quantiles. In float32 a polynomial gives them to rounding, far sooner than `erf_inv`."""
    if uniforms.dtype != jnp.float32:
        return 2**0.5 * lax.erf_inv(2 * uniforms - 1)
    depth = jnp.minimum(-jnp.log(4 * uniforms * (1 - uniforms)), _DEEPEST)
    argument = depth * (2 / _DEEPEST) - 1
    return (2 * uniforms - 1) * functools.reduce(lambda total, each: total * argument + each, _quantile_polynomial())


@functools.cache
def _quantile_polynomial() -> Any:
    """A quantile over 2u − 1 is smooth in the *depth* −log 4u(1 − u). These interpolate it, highest power first."""

    def ratio(argument: Any) -> Any:
        centred = np.sqrt(-np.expm1(-_DEEPEST * (1 + argument) / 2))
        return ndtri((1 + centred) / 2) / centred

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE))[::-1].tolist()


def _combined(masks: Any, numbers: Array) -> Array:
    """For each number, the sum modulo 2 of the masks whose bits it has."""
    return functools.reduce(jnp.bitwise_xor, (mask * (numbers >> bit & 1) for bit, mask in enumerate(masks)))


def _fractions(words: Array, dtype: Any) -> Array:
    """Turn random words into uniforms that lie strictly between 0 and 1, and are symmetric about 1/2."""
    digits = min(jnp.finfo(dtype).nmant, _WORD)
    return ((words >> (_WORD - digits)).astype(dtype) + 0.5) / 2.0**digits

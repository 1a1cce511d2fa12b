"""Loops of unknown length, against the same loops written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.solver import reversing

pytestmark = pytest.mark.newest


def written_out(x, rate, turns):
    for turn in range(turns):
        for stage in range(1 + turn % 5):
            x = x + 0.05 * jnp.sin(rate * x + stage)
    return x @ x


def looped(x, rate, turns):
    def body(loop):
        def once(carry):
            turn, turns, x, rate = carry
            return (
                turn + 1,
                turns,
                loop(0, 1 + turn % 5, lambda stage, x: x + 0.05 * jnp.sin(rate * x + stage), x),
                rate,
            )

        return once

    reversible = body(lambda *arguments: reversing.fori_loop(*arguments, checkpoints=3))
    first = jnp.int32(0), jnp.int32(turns), x, jnp.float32(rate)
    x = reversing.while_loop(lambda carry: carry[0] < carry[1], body(jax.lax.fori_loop), reversible, first, 6)[2]
    return x @ x


def test_both_modes_agree_for_any_number_of_turns_and_in_a_batch():
    x, turns = jnp.array([0.3, -1.2]), [0, 1, 3, 7, 23]
    expected = jax.tree.map(lambda *each: np.stack(each), *(jax.grad(written_out, (0, 1))(x, 1.5, n) for n in turns))
    for mode in (jax.grad, jax.jacfwd):
        found = jax.vmap(mode(looped, (0, 1)), (None, None, 0))(x, 1.5, jnp.array(turns))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_a_second_derivative_is_refused_and_not_0():
    with pytest.raises(msbtm.InputError, match="no second derivative"):
        jax.hessian(looped)(jnp.ones(2), 1.5, 3)

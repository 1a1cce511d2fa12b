"""Loops of unknown length, against the same loops written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msbtm.solver.stepping.loops import bounded_for, bounded_while, when

pytestmark = pytest.mark.newest


def written_out(x, rate, turns):
    for turn in range(turns):
        for stage in range(1 + turn % 5):
            x = x + 0.05 * jnp.sin(rate * x + stage)
    return x @ x


def looped(x, rate, turns):
    def once(carry):
        turn, x = carry
        return turn + 1, bounded_for(0, 1 + turn % 5, lambda stage, x: x + 0.05 * jnp.sin(rate * x + stage), x, 5)

    x = bounded_while(lambda carry: carry[0] < turns, once, (0, x), (3, 3, 3))[1]
    return x @ x


def test_both_modes_agree_for_any_number_of_turns_and_in_a_batch():
    x, turns = jnp.array([0.3, -1.2]), [0, 1, 3, 7, 23]
    expected = jax.tree.map(lambda *each: np.stack(each), *(jax.grad(written_out, (0, 1))(x, 1.5, n) for n in turns))
    for mode in (jax.grad, jax.jacfwd):
        found = jax.vmap(mode(looped, (0, 1)), (None, None, 0))(x, 1.5, jnp.array(turns))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_a_batch_skips_an_action_that_no_member_needs():
    calls = []

    def doubled(x):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * x

    batched = jax.vmap(lambda x: when(x > 0, doubled, x))
    assert batched(jnp.array([-1.0, -2.0])).tolist() == [-1, -2] and not calls
    assert batched(jnp.array([-1.0, 2.0])).tolist() == [-1, 4] and calls

"""Users' functions where float32 products are rounded as on recent GPUs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.model.builtin import build_problem
from msbtm.model.equation import equation_of
from msbtm.model.probes import probe
from msbtm.model.sampling import Draws

MATRIX = np.array([[2, 1], [-1, 3]], np.float32)


def product(matrix, x):
    """A GPU's: unless the highest precision is asked for, the factors keep 10 bits of their mantissas."""
    [equation] = jax.make_jaxpr(lambda a, b: jnp.matmul(a, b))(matrix, x).eqns
    if equation.params["precision"] != (jax.lax.Precision.HIGHEST,) * 2:
        matrix, x = (jax.lax.reduce_precision(jnp.asarray(factor), 8, 10) for factor in (matrix, x))
    return matrix @ x


def test_a_periodic_drift_is_accepted():
    problem = msbtm.Problem(
        drift=lambda t, x: jnp.sin(product(8 * MATRIX, x)), diffusion=1, initial=msbtm.Uniform(), period=[2 * np.pi] * 2
    )
    assert not probe(equation_of(problem), 0, 1).drift_jumps


def test_a_kernel_keeps_the_traits_that_allow_the_mesh():
    problem = msbtm.Problem(
        drift=lambda t, x: product(MATRIX, x),
        kernel=lambda x, y: product(MATRIX, x) - product(MATRIX, y),
        diffusion=1,
        initial=msbtm.Gaussian([0, 0], 1),
    )
    traits = probe(equation_of(problem), 0, 1)
    assert traits.translation_invariant and traits.affine and not traits.singular


def test_a_sampler_and_a_models_function_keep_their_digits():
    def build():
        mean = product(MATRIX, jnp.full(2, 1.0001))
        return msbtm.Problem(
            diffusion=1, initial=msbtm.Sampler(lambda key, count: jnp.tile(product(MATRIX, mean), (count, 1)))
        )

    [point] = equation_of(build_problem(build, {})).draw(Draws(1))
    assert point == pytest.approx(MATRIX @ MATRIX @ np.full(2, 1.0001), rel=1e-6)

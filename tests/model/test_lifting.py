"""Equations share a compiled program only if their numbers are all that differs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.model.equation import equation_of
from msbtm.model.evaluation import Evaluation
from validation.fits import RING, ring

X = np.random.default_rng(0).uniform(0.5, 2, (5, 2)).astype("f")


def with_own_slope(value):
    function = jax.custom_jvp(lambda x: x**2)
    function.defjvp(lambda points, changes: (points[0] ** 2, value * changes[0]))
    return lambda t, x: function(x)


DRIFTS = {
    "a factor": (True, lambda value: lambda t, x: value * x + jnp.sin(value * t)),
    "a matrix": (True, lambda value: lambda t, x: np.array([[value, 0], [1, 2]]) @ x),
    "a branch": (True, lambda value: lambda t, x: jnp.where(x > value, x, -value)),
    "a power": (True, lambda value: lambda t, x: x**value),
    "a long table": (False, lambda value: lambda t, x: jnp.interp(x, np.linspace(0, 3, 99), value * np.arange(99))),
    "a jitted function": (False, lambda value: jax.jit(lambda t, x: value * x)),
    "a jitted table": (False, lambda value: jax.jit(lambda t, x: (np.full((99, 2), value) * x).sum(axis=0))),
    "a derivative": (False, with_own_slope),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_each_value_keeps_its_own_drift(name):
    shares, drift_of = DRIFTS[name]
    equations = []
    for drift in map(drift_of, (1.2, 1.7)):
        equations.append(
            equation := equation_of(msbtm.Problem(drift=drift, diffusion=1, initial=msbtm.Gaussian([1, 1], 1)))
        )
        exact = jax.jit(lambda x, drift=drift: jax.jvp(jax.vmap(lambda x: drift(0.3, x)), (x,), (jnp.ones_like(x),)))(X)
        np.testing.assert_allclose(Evaluation(equation, 0, X).with_slopes(equation.drift, 0.3, X), exact, rtol=1e-5)
    assert (equations[0].structure == equations[1].structure) == shares


@pytest.mark.parametrize("dim", [1, 2])
def test_a_parameter_that_passes_through_one_keeps_the_program(dim):
    start = msbtm.Gaussian([0] * dim, 1)
    problems = (msbtm.Problem(kernel=msbtm.LinearKernel(value), diffusion=value, initial=start) for value in (0.9, 1.0))
    assert len({equation_of(problem).structure for problem in problems}) == 1


def test_the_strength_of_a_linear_kernel_is_an_argument_in_many_dimensions_too():
    weak, strong = (equation_of(ring(**RING | {"pull": pull})) for pull in (0.3, 0.7))
    assert weak.structure == strong.structure and (weak.numbers != strong.numbers).sum() == 10

"""Accuracy beyond the plane, and effort that follows the run's size."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msbtm.solver.terms.drift import Drift
from validation.cases import SIMULATED, Wells, soft_spheres
from validation.parts import assembly_of


@pytest.mark.long
def test_the_closest_pair_of_soft_spheres_is_right():
    case = SIMULATED["soft spheres"]
    frames = case.solve(2048, devices=1, settings={"network.width": 32, "time.tolerance": 0.01})
    assert case.error_ratios(frames.position[-1])[1] < 1.5


def test_identical_bodies_are_found_in_either_order_and_only_if_they_interact():
    def bodies(problem):
        return assembly_of(problem).traits.bodies

    spheres, order = soft_spheres(), np.arange(10).reshape(2, 5).T.ravel()
    by_axis = dataclasses.replace(spheres, drift=lambda t, x: spheres.drift(t, x[order])[np.argsort(order)])
    assert bodies(spheres) == ((0, 1), (2, 3), (4, 5), (6, 7), (8, 9))
    assert bodies(by_axis) == ((0, 5), (1, 6), (2, 7), (3, 8), (4, 9))
    assert not bodies(dataclasses.replace(spheres, drift=lambda t, x: x - x**3)) and not bodies(Wells(4).problem())


def test_a_drift_taken_apart_keeps_its_slopes():
    equation = assembly_of(soft_spheres()).equation
    x, t = jnp.asarray(np.random.default_rng(0).normal(size=(8, 10)), "f"), equation.args("f", 0.3)
    assert Drift(equation, x.dtype)._taken_apart
    values, slopes = Drift(equation, x.dtype).velocity(t, None, x, None)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(equation.drift, 1), (None, 0)))(t, x)
    np.testing.assert_allclose(values, jax.jit(jax.vmap(equation.drift, (None, 0)))(t, x), atol=1e-4)
    np.testing.assert_allclose(slopes, jnp.diagonal(jacobians, axis1=1, axis2=2), atol=1e-4)


def test_effort_follows_the_size_unless_it_is_set():
    def chosen(dim, particles, **settings):
        assembly = assembly_of(Wells(dim).problem(), particles=particles, **settings)
        sized = assembly.sized
        return np.array([assembly.width, sized.training.batch, 1 / sized.time.tolerance, sized.training.learning_rate])

    assert (chosen(2, 2**20) > chosen(2, 2**11)).all() and chosen(16, 2**14)[0] > chosen(2, 2**14)[0]
    given = chosen(
        16, 2**20, network__width=24, training__batch=100, time__tolerance=0.01, training__learning_rate=0.02
    )
    assert given.tolist() == [24, 100, 100, 0.02]

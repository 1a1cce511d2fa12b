"""What cannot be stated with species, the density or a sphere is refused by name, before any step is compiled."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msbtm
from msbtm.model.sampling import Draws
from msbtm.model.sphere import Sphere
from validation.crowding import porous
from validation.species import runners

START, ONE = msbtm.Gaussian([0.0], 1.0), msbtm.Species()
TWO = msbtm.Problem(species={"a": ONE, "b": ONE}, diffusion=1.0, initial=START)
ROUND = msbtm.Problem(sphere=[0, 1, 2], diffusion=1.0, initial=msbtm.Uniform())
WALL = {"wall": lambda t, x: 5 - x[0]}


@pytest.mark.parametrize(
    ("problem", "changes", "message"),
    [
        (TWO, {"species": dict.fromkeys("abcdefghijklmnopq", ONE)}, "17 species, and the limit is 16"),
        (TWO, {"species": {"a": START}}, "`species` must give some by name"),
        (TWO, {"initial": None}, "Species 'a': `initial` must be"),
        (TWO, {"species": {"a": ONE, "b": msbtm.Species(mass=0)}}, "0 only if `switching` leads"),
        (TWO, {"species": {"a": ONE, "b": msbtm.Species(initial=msbtm.Gaussian([0, 0], 1))}}, "1 and 2 coordinates"),
        (TWO, {"species": {"a": ONE, "b": msbtm.Species(drift=lambda t, x: jnp.ones(2))}}, "drift of 'b'"),
        (TWO, {"kernel": {("a", "c"): msbtm.LinearKernel(1)}}, "`kernel` names 'c', which is no species"),
        (TWO, {"switching": {("a", "a"): 1}}, "to itself"),
        (TWO, {"switching": {("a", "b"): lambda t, x: x[0]}}, "negative"),
        (TWO, {"switching": {"a": 1}}, r"pairs of species, \(from, to\)"),
        (TWO, {"species": None, "switching": {("a", "b"): 1}}, "need the Problem's `species`"),
        (TWO, {"species": None, "drift": lambda t, x, *, masses: x}, "takes `masses`, but the Problem has no"),
        (TWO, {"observables": {"rho": lambda x, *, density: density}}, "only the drift, diffusion, noise and growth"),
        (runners(), {"diffusion": porous().diffusion}, "`density` beside `reset` or `switching`"),
        (porous(), {"exits": WALL, "reset": START}, "`density` beside `reset` or `switching`"),
        (ROUND, {"sphere": [0]}, "2 to 8 different coordinates"),
        (ROUND, {"sphere": range(9)}, "2 to 8 different coordinates"),
        (ROUND, {"initial": msbtm.Point([1, 0])}, "lists coordinate 2, but the start has 2"),
        (ROUND, {"initial": msbtm.Point([1, 1, 0])}, "the length 1.41"),
        (ROUND, {"initial": msbtm.Gaussian([1, 0, 0], 1)}, "does not lie on the `sphere`"),
        (ROUND, {"initial": msbtm.Point([1, 0, 0]), "period": 7}, "no period or bounds"),
    ],
)
def test_a_problem_is_refused_by_name(problem, changes, message):
    with pytest.raises(msbtm.InputError, match=message):
        msbtm.solve(dataclasses.replace(problem, **changes), end=1)


@pytest.mark.parametrize(
    ("problem", "arguments", "message"),
    [
        (porous(), {"recipe": "samples"}, 'takes `density`, which recipe = "samples" lacks'),
        (porous(), {"recipe": "paper"}, "a diffusion that takes `density`"),
        (ROUND, {"recipe": "paper"}, "a `sphere`"),
        (runners(), {"settings": {"flow.noise": 0}}, "`switching`, noise carries all"),
    ],
)
def test_so_is_a_recipe_that_cannot_solve_it(problem, arguments, message):
    with pytest.raises(msbtm.InputError, match=message):
        msbtm.solve(problem, end=1, **arguments)


def test_transport_refuses_a_mass_that_varies():
    def build(mass):
        return dataclasses.replace(TWO, species={"a": ONE, "b": msbtm.Species(mass=mass)})

    with pytest.raises(msbtm.InputError, match="A species' `mass`"):
        msbtm.transport(build, {"mass": 2.0})


@given(st.integers(2, 8), st.integers(0, 1000))
def test_a_uniform_start_has_unit_vectors_with_the_moments_of_a_sphere(axes, seed):
    vectors = Sphere.of(range(axes)).from_cube(Draws(1024, seed).uniforms(0, 1024, axes - 1))
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1)
    np.testing.assert_allclose(vectors.T @ vectors / 1024, np.eye(axes) / axes, atol=0.01)
    np.testing.assert_allclose(np.mean(vectors**4, axis=0), 3 / (axes * (axes + 2)), atol=0.01)

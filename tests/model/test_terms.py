"""Bounds, noise, points, statistics and collisions, before anything is compiled."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msbtm
from msbtm.model.bounds import Bounds
from msbtm.model.equation import equation_of
from msbtm.model.evaluation import Evaluation
from msbtm.model.sampling import Draws
from validation.parts import assembly_of

PLANE = msbtm.Gaussian([0.5, 0.5], 0.01)


def projection(v, w):
    return jnp.sum((v - w) ** 2) * jnp.eye(2) - jnp.outer(v - w, v - w)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "needs `diffusion`, `noise` or `collisions`"),
        ({"noise": 1, "diffusion": 1}, "not both"),
        ({"noise": 1, "calculus": "Ito "}, "stratonovich"),
        ({"noise": np.ones((3, 2))}, "Brownian motions"),
        ({"noise": 1, "bounds": [(1, 0), None]}, "below its upper"),
        ({"noise": 1, "bounds": [(0, 1)] * 3}, "3 entries"),
        ({"noise": 1, "bounds": (5, 6)}, "outside the bounds"),
        ({"noise": 1, "bounds": (0, 1), "period": 1}, "both a period and bounds"),
        ({"noise": [[1], [1]], "bounds": (0, 1)}, "obliquely"),
        ({"noise": [0, 1], "bounds": (0, 1), "drift": lambda t, x: -jnp.ones(2)}, "has no noise"),
        ({"noise": [0, 1], "initial": msbtm.Point([0, 0])}, "no noise reaches"),
        ({"noise": 1, "statistics": lambda x: x}, "No term takes"),
        ({"noise": lambda t, x, m: m[2], "statistics": lambda x: x}, r"m\[2\]"),
        ({"collisions": projection, "bounds": (0, 1)}, "cannot have `bounds`"),
        ({"collisions": lambda v, w: -projection(v, w)}, "negative"),
        ({"collisions": lambda v, w: (v @ v) * projection(v, w)}, "momentum"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(terms, message):
    with pytest.raises(msbtm.InputError, match=message):
        assembly_of(msbtm.Problem(**{"initial": PLANE, **terms}))


def test_a_start_is_cut_and_renormalised_and_says_so():
    assembly = assembly_of(msbtm.Problem(noise=1, bounds=(0, None), initial=msbtm.Gaussian([1], 1)))
    equation, exact = assembly.equation, stats.truncnorm(-1, np.inf, 1)
    assert "15.8" in assembly.doubts[0]
    x = equation.draw(Draws(4000))
    assert stats.kstest(x[:, 0], exact.cdf).statistic < 0.0025  # Independent samples give 0.014.
    np.testing.assert_array_equal(equation.draw(Draws(4000), 301, 700), x[301:700])
    assert equation.log_density(jnp.ones(1)) == pytest.approx(exact.logpdf(1), abs=1e-3)


def test_a_uniform_start_fills_a_box_and_a_circle():
    equation = equation_of(msbtm.Problem(noise=1, bounds=[(2, 5), None], period=[None, 2], initial=msbtm.Uniform()))
    x = equation.draw(Draws(1024))
    np.testing.assert_allclose([x.min(axis=0), x.max(axis=0)], [[2, -1], [5, 1]], atol=0.01)
    assert equation.log_density(jnp.array([3.0, 0])) == pytest.approx(-np.log(6))


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.floats(0, 1), st.floats(-1e6, 1e6))
def test_no_move_leaves_the_bounds(low, width, place, move):
    bounds = Bounds.of([low, low + width], 1)
    old = bounds.inside(np.float32([low + place * width]))
    assert low < float(bounds.short_of_edges(old + np.float32(move), old)[0]) < low + width


@pytest.mark.parametrize(("calculus", "lost"), [("ito", 4), ("stratonovich", 2)])
def test_noise_is_put_in_flux_form(calculus, lost):
    equation = equation_of(msbtm.Problem(noise=lambda t, x: 2 * x, calculus=calculus, initial=PLANE))
    terms = Evaluation(equation, 0, x := np.array([[1.0, 3]]))
    np.testing.assert_allclose(terms.values(equation.drift, 0, x), -lost * x)
    np.testing.assert_allclose(terms.values(equation.diffusion, 0, x), 2 * x**2)


def test_only_a_third_required_argument_of_a_kernel_is_time():
    for kernel, exact in ((lambda x, y, scale=3: scale * (x - y), 3), (lambda t, x, y: t * (x - y), 2)):
        equation = equation_of(msbtm.Problem(kernel=kernel, noise=1, initial=PLANE))
        assert (Evaluation(equation, 0, x := np.ones((1, 2))).values(equation.kernel, 2, x, 0 * x) == exact).all()

"""An equation is what it computes at the moment of the call, and a term that has no such value is refused."""

import dataclasses
import itertools
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.special
import scipy.stats
from scipy.special import erf

import msbtm
from msbtm.model.equation import equation_of
from msbtm.model.evaluation import Evaluation
from msbtm.model.fingerprint import differences, fingerprint_of, numbers_of
from msbtm.model.parametrised import Parametrised
from msbtm.model.sampling import Draws
from msbtm.runner.job import Job
from msbtm.storage.folder import Folder
from validation.targets import solve

UNCHECKED = {"particles": 256, "every": 0.5, "settings": {"check.paths": 0, "flow.noise": 0}}
RATE = 1.0


def problem_of(dim=1, **terms):
    return msbtm.Problem(**{"diffusion": 0.1, "initial": msbtm.Gaussian(np.ones(dim), 0.1), **terms})


def drift_at_ones(equation):
    x = np.ones((1, equation.dim), "f")
    return Evaluation(equation, 0, x).values(equation.drift, 0, x)[0, 0]


@pytest.mark.slow
def test_an_array_that_is_edited_gives_the_new_answer_and_leaves_the_old_result_alone(tmp_path):
    matrix = np.eye(9) + 0.01
    problem, point = problem_of(9, drift=lambda t, x: -x @ matrix), np.full((1, 9), 0.3)
    first = solve(problem, out=tmp_path, **UNCHECKED)
    velocity, old = msbtm.density(first, 1, point).velocity, matrix.copy()
    matrix[0, 0] = 4
    for frames, solved in ((first, old), (solve(problem, **UNCHECKED), matrix)):
        np.testing.assert_allclose(frames["mean"][-1], np.ones(9) @ scipy.linalg.expm(-solved), atol=2e-3)
    np.testing.assert_array_equal(msbtm.density(first, 1, point).velocity, velocity)
    assert np.isfinite(velocity).all()
    with pytest.raises(msbtm.InputError, match="differs in: drift"):
        solve(problem, out=tmp_path, **UNCHECKED)


def in_a_loop(matrix):
    def body(_, total):
        return total + jnp.diagonal(matrix) / 2

    return lambda t, x: jax.lax.fori_loop(0, 2, body, 0 * x) * x


FORMS = {
    "plain": lambda matrix: lambda t, x: x @ matrix,
    "converted": lambda matrix: lambda t, x: jnp.asarray(matrix) @ x,
    "jitted": lambda matrix: jax.jit(lambda t, x: x @ matrix),
    "in a loop": in_a_loop,
}


@pytest.mark.newest
@pytest.mark.parametrize(("form", "dim", "dtype"), list(itertools.product(FORMS, (2, 9), ("f4", "f8"))))
def test_each_equation_keeps_the_array_of_its_own_moment(form, dim, dtype):
    matrix = np.diag(np.arange(2, dim + 2)).astype(dtype)
    drift, equations = FORMS[form](matrix), []
    simulation = jax.jit(lambda x: drift(0.0, x))  # While it lives, JAX keeps the array as it was converted here.
    simulation.trace(np.ones(dim, "f"))
    for value in (2, 5, 2, 7):
        matrix[0, 0] = value
        equations.append(equation_of(problem_of(dim, drift=drift)))
    assert [drift_at_ones(each) for each in equations] == [2, 5, 2, 7]


def in_a_rule(matrix):
    function = jax.custom_jvp(lambda x: x @ matrix)
    function.defjvp(lambda points, changes: (function(*points), changes[0] @ matrix))
    return lambda t, x: function(x)


@pytest.mark.newest
def test_an_array_that_jax_will_not_let_go_of_gets_a_warning_whose_remedy_works():
    matrix = np.eye(2)
    held = jax.make_jaxpr(lambda x: x @ matrix)(np.ones(2, "f"))
    matrix[0, 0] = 5
    for drift in (FORMS["plain"](matrix), in_a_rule(np.eye(2))):
        with pytest.warns(msbtm.AccuracyWarning, match="miss edits"):
            equation_of(problem_of(2, drift=drift))
    with warnings.catch_warnings(action="error"):
        assert drift_at_ones(equation_of(problem_of(2, drift=in_a_rule(jnp.asarray(matrix.copy()))))) == 5 and held.eqns


@pytest.mark.newest
@pytest.mark.parametrize("form", ["plain", "converted", "jitted"])
def test_an_array_that_nothing_else_holds_is_read_again_and_leaves_jaxs_caches_alone(form, monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("The caches were cleared."))
    matrix, equations = np.eye(2), []
    linear = FORMS[form](matrix)

    def build(rate):
        return problem_of(2, drift=lambda t, x: rate * jax.nn.relu(linear(t, x)), kernel=msbtm.LinearKernel(rate))

    for matrix[0, 0] in (2, 5):
        equations.append(equation_of(build(1.0)))
        equations.append(Parametrised(build, {"rate": 1.0}, equations[-1], Draws(16)).equation)
    assert [drift_at_ones(each) for each in equations] == [2, 2, 5, 5]


@pytest.mark.newest
def test_a_global_inside_a_jitted_function_is_read_again(monkeypatch):
    problem = problem_of(drift=jax.jit(lambda t, x: -RATE * x))
    assert drift_at_ones(equation_of(problem)) == -1
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert drift_at_ones(equation_of(problem)) == -3


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_start_follows_its_arrays(dtype):
    mean, variances, points = np.zeros(2, dtype), np.ones(2, dtype), np.arange(40, dtype=dtype)
    frame = pd.DataFrame({"x": points.copy()})
    starts = msbtm.Mixture([msbtm.Gaussian(mean, variances)]), msbtm.Particles(points), msbtm.Particles(frame)
    assert starts[1].points.mean() == 19.5
    mean[0], variances[1] = 3, 4
    points += 0.5
    frame["x"] += 0.5
    gaussian, *given = (equation_of(problem_of(initial=start)) for start in starts)
    assert gaussian.draw(Draws(512)).var(axis=0) == pytest.approx([1, 4], rel=0.03)
    assert float(gaussian.log_density(jnp.array([3.0, 0]))) == pytest.approx(-np.log(4 * np.pi), abs=1e-5)
    assert [each.draw(Draws(40)).mean() for each in given] == [20, 20]


def through_a_callback(function):
    def force(t):
        return np.asarray(function(t), t.dtype)

    def drift(t, x):
        t = jax.lax.stop_gradient(t)
        return jax.pure_callback(force, jax.ShapeDtypeStruct((), t.dtype), t, vmap_method="expand_dims") - x

    return drift


@pytest.mark.slow
def test_callbacks_of_one_name_give_their_own_values():
    for level in (2.0, -3.0):
        frames = solve(problem_of(drift=through_a_callback(lambda t, level=level: level + 0 * t)), **UNCHECKED)
        assert frames["mean"][-1].item() == pytest.approx(level + (1 - level) / np.e, abs=3e-3)


@pytest.mark.newest
def test_callbacks_with_slopes_of_their_own_are_told_apart():
    def drift_of(rate):
        function = jax.custom_jvp(lambda x: jax.pure_callback(lambda x: rate * x, x, x, vmap_method="expand_dims"))
        function.defjvp(lambda points, changes: (function(*points), changes[0]))
        return lambda t, x: function(x)

    assert [drift_at_ones(equation_of(problem_of(drift=drift_of(rate)))) for rate in (2, 3)] == [2, 3]


TABLE = np.linspace(-50, 50, 1001)


def tabulated(change=0.0, start=10.0, shape=jnp.sin):
    values = -TABLE + change * (TABLE == 50)
    return problem_of(drift=lambda t, x: jnp.interp(x, TABLE, values) + shape(x) * (t > start) * (t < 10.01))


@pytest.mark.parametrize(
    ("other", "parts"),
    [
        (tabulated(), []),
        (tabulated(change=0.01), ["a number"]),
        (tabulated(start=10.005), ["a number"]),
        (tabulated(shape=jnp.cos), ["its operations"]),
        (dataclasses.replace(tabulated(), breaks=[3]), ["breaks"]),
    ],
)
def test_a_change_is_recognised_where_no_value_was_tried(other, parts):
    kept = equation_of(tabulated())
    assert differences(fingerprint_of(kept, [0, 25]), numbers_of(kept), equation_of(other), 1e-6) == parts


@pytest.mark.parametrize(
    "start",
    [
        lambda shift: msbtm.Gaussian([300 + shift], 0.01),
        lambda shift: msbtm.Point([300 + shift]),
        lambda shift: msbtm.Mixture([msbtm.Gaussian([0], 1), msbtm.Gaussian([9 + shift], 1)], [1e4, 1]),
    ],
)
def test_a_small_change_of_the_start_is_recognised(start):
    kept, same, other = (equation_of(problem_of(initial=start(shift))) for shift in (0, 0, 0.05))
    found = [differences(fingerprint_of(kept, [0, 1]), numbers_of(kept), each, 1e-6) for each in (same, other)]
    assert found[0] == [] and found[1][0] == "start"


@pytest.mark.parametrize("rate", ["np.random.default_rng().random(1)", "float(os.environ['RATE'])"])
def test_a_model_file_that_builds_another_equation_does_not_resume(rate, tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(
        f"import os, msbtm, numpy as np\ndef build():\n    rate = 1e3 * {rate}\n"
        "    return msbtm.Problem(drift=lambda t, x: -rate * x, diffusion=1, initial=msbtm.Gaussian([0], 1))"
    )
    monkeypatch.setenv("RATE", "1")
    folder, job = Folder.at(tmp_path / "run"), Job.of({"problem": "model.py:build"}, tmp_path)
    with folder.locked():
        job.settled_in(folder)
        assert job.settled_in(folder).problem == "model/model.py:build"
    monkeypatch.setenv("RATE", "2")
    with pytest.raises(msbtm.InputError, match=r"differs in: drift.*seed"):
        Job.kept_in(folder)


def counting():
    calls = itertools.count()
    return lambda t, x: -x + next(calls)


def splitting_its_key():
    keys = [jax.random.key(0)]

    def drift(t, x):
        keys[0], own = jax.random.split(keys[0])
        return jax.random.normal(own, x.shape)

    return drift


def seldom(generator):
    return lambda t, x: -x + (generator.random() < 1e-9)


@pytest.mark.newest
@pytest.mark.parametrize(
    "terms",
    [
        {"drift": lambda t, x: -x + np.random.normal()},
        {"drift": lambda t, x: -x * (random.random() < 0.999999)},
        {"drift": seldom(np.random.default_rng(0))},
        {"drift": counting()},
        {"drift": splitting_its_key()},
        {"drift": through_a_callback(lambda t: np.random.default_rng().normal(size=t.shape))},
        {"kernel": lambda x, y: np.random.default_rng().normal() * (x - y)},
        {"diffusion": lambda t, x: np.random.rand()},
    ],
)
def test_a_random_term_is_refused(terms):
    with pytest.raises(msbtm.InputError, match=r"random or has hidden state.*`noise`"):
        solve(problem_of(**terms))


def test_random_coefficients_with_a_seed_are_a_function_like_any_other():
    def drift(t, x):
        return x * np.random.default_rng(1).normal() + jax.random.normal(jax.random.key(1))

    assert drift_at_ones(equation_of(problem_of(drift=drift))) == pytest.approx(drift(0, 1.0))


def assigning(library):
    def drift(t, x):
        out = library.zeros(1)
        out[0] = -x[0]
        return out

    return drift


SPLINE = scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, 0])


@pytest.mark.newest
@pytest.mark.parametrize(
    ("drift", "spelling"),
    [
        (lambda t, x: scipy.special.expit(x), "jax.scipy.special.expit for"),
        (lambda t, x: erf(x), "jax.scipy.special.erf for"),
        (lambda t, x: scipy.stats.norm.pdf(x), "jax.scipy.stats.norm.pdf for"),
        (lambda t, x: scipy.linalg.expm(x[None])[0], "jax.scipy.linalg.expm for"),
        (lambda t, x: scipy.special.struve(0, x), "lacks this function.*jnp.interp"),
        (lambda t, x: SPLINE(x), r"Write jnp.interp\(x, xs, ys\)"),
        (assigning(np), r"out.at\[i\].set"),
        (assigning(jnp), r"out.at\[i\].set"),
    ],
)
def test_a_refusal_shows_the_spelling_in_jax(drift, spelling):
    with pytest.raises(msbtm.InputError, match=rf"line \d+\) cannot be traced.*{spelling}"):
        solve(problem_of(drift=drift))

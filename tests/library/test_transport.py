"""The pure `init` and `step`."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import msbtm
from validation.equations import Case
from validation.targets import solve

KEY, DOCS = jax.random.key(0), Path(__file__).parents[2] / "docs"
QUICKLY = {"xla_backend_optimization_level": 0}


def attracting(alpha=0.5, diffusion=0.25, variance=0.5, dim=2):
    start = msbtm.Gaussian(jnp.ones(dim), variance)
    return msbtm.Problem(drift=lambda t, x: -x, kernel=msbtm.LinearKernel(alpha), diffusion=diffusion, initial=start)


def exact_variance(t, alpha, diffusion, variance):
    settled = diffusion / (1 + alpha)
    return settled + (variance - settled) * jnp.exp(-2 * (1 + alpha) * t)


def states(kernel, parameters, dt, count, key=KEY):
    def step(state, _):
        state = kernel.step(state, dt, parameters)
        return state, state

    return jax.lax.scan(step, kernel.init(key, parameters), length=count)[1]


TYPICAL = {"alpha": 0.5, "diffusion": 0.25, "variance": 0.5}


@pytest.fixture(scope="module")
def kernel():
    return msbtm.transport(attracting, {**TYPICAL, "dim": 2}, particles=511)


@pytest.mark.slow
@pytest.mark.newest
def test_a_batch_of_parameters_follows_the_exact_variance_and_its_derivatives(kernel):
    def variances(parameters):
        return states(kernel, parameters, 0.02, 25).position.var(axis=1).mean(axis=1)

    def exact(parameters):
        return exact_variance(0.02 * jnp.arange(1, 26), **parameters)

    # Each member of the batch is differentiated along another parameter.
    batch = {"alpha": jnp.array([0.0, 0.7, 2.0]), "diffusion": jnp.array([0.25, 1.0, 0.1]), "variance": jnp.ones(3)}
    along = dict(zip(batch, jnp.eye(3), strict=True))
    found, expected = (
        jax.jit(
            jax.vmap(lambda *both, function=function: jax.jvp(function, both[:1], both[1:])), compiler_options=QUICKLY
        )(batch, along)
        for function in (variances, exact)
    )
    np.testing.assert_allclose(found[0], expected[0], rtol=0.01)
    np.testing.assert_allclose(found[1], expected[1], rtol=0.02)


@pytest.mark.parametrize("devices", [pytest.param(1, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.long)])
def test_the_reverse_gradient_of_a_variance_an_entropy_and_a_log_density(devices):
    settings = {"flow.noise": 0} if devices == 1 else {}  # The companion has no part in it, and is slow to compile.
    kernel = msbtm.transport(attracting, TYPICAL, particles=511, devices=devices, settings=settings)

    def found(parameters, length):
        first = kernel.init(KEY, parameters)
        last = jax.lax.scan(lambda now, _: (kernel.step(now, length / 2, parameters), None), first, length=2)[0]
        return jnp.stack([last.position.var(axis=0).mean(), -last.log_density.mean(), last.log_density[7]])

    def exact(parameters, length):
        variance = exact_variance(length, **parameters)
        own = kernel.init(KEY, parameters).log_density[7] + jnp.log(parameters["variance"] / variance)
        return jnp.stack([variance, jnp.log(2 * np.pi * np.e * variance), own])

    gradients = (jax.jit(jax.jacrev(each, (0, 1)), compiler_options=QUICKLY)(TYPICAL, 0.5) for each in (found, exact))
    np.testing.assert_allclose(*map(jax.tree.leaves, gradients), rtol=0.02)


@pytest.mark.slow
def test_exits_take_mass_and_refuse_a_derivative():
    def build(drift):
        return msbtm.Problem(
            drift=lambda t, x: drift + 0 * x,
            diffusion=0.5,
            exits={"zero": lambda t, x: x[0]},
            initial=msbtm.Point([1.0]),
        )

    kernel = msbtm.transport(build, {"drift": -0.5}, particles=1024)
    state = jax.jit(lambda: kernel.step(kernel.init(KEY), 1.0), compiler_options=QUICKLY)()
    assert state.mass == pytest.approx(norm.cdf(0.5) - np.e * norm.cdf(-1.5), abs=0.01) and (state.position > 0).all()
    exact = np.log(norm.pdf(x := state.position[:, 0], 0.5) - np.e * norm.pdf(x, -1.5))
    assert np.abs(state.log_density - exact).mean() < 0.15
    with pytest.raises(msbtm.InputError, match="has no derivative"):
        jax.eval_shape(jax.grad(lambda drift: kernel.step(kernel.init(KEY), 1.0, {"drift": drift}).mass), 0.0)


@pytest.mark.long
def test_a_flow_that_fails_switches_and_then_has_no_derivative():
    case = Case(lambda m, t, x: 2 * m.sin(4 * x) - x, None, 0.3, (0,), 1, (-5, 5), 1.0, frames=1)

    def build(diffusion):
        return msbtm.Problem(**vars(case.problem()) | {"diffusion": diffusion})

    def last(diffusion):
        state = kernel.step(kernel.init(KEY), 1.0, {"diffusion": diffusion})
        return state.position, -state.log_density.mean()

    kernel = msbtm.transport(build, {"diffusion": 0.3}, settings={"network.width": 1, "network.drift_feature": False})
    (x, entropy), changes = jax.jvp(last, (0.3,), (1.0,))
    assert case.grid.wasserstein(1.0, np.asarray(x)) < 0.6 * case.grid.sampling_error(1.0, len(x))
    assert entropy == pytest.approx(case.grid.entropy(1.0), abs=0.03) and all(np.isnan(each).all() for each in changes)


@pytest.mark.slow
def test_steps_outside_jit_give_the_density_and_a_key_draws_the_particles(kernel):
    state = kernel.step(kernel.step(first := kernel.init(KEY), 0.1), 0.4)
    variance = exact_variance(0.5, **TYPICAL)
    exact = jax.scipy.stats.norm.logpdf(state.position, np.exp(-0.5), variance**0.5).sum(axis=1)
    assert state.time == 0.5 and state.position.shape == (511, 2) and np.abs(state.log_density - exact).max() < 0.01
    # The companion must follow particles that the caller has moved, or it would take over and undo that.
    moved = kernel.step(dataclasses.replace(state, position=-state.position), 1.0)
    assert moved.mass == 1 and moved.position.mean() == pytest.approx(-np.exp(-1.5), abs=0.01)
    assert np.abs(kernel.init(jax.random.key(1)).position - first.position).mean() > 0.1
    assert np.isnan(kernel.step(state, -0.1).position).all()
    assert np.isnan(kernel.step(state, 0.1, {"alpha": np.inf}).log_density).all()


@pytest.mark.long
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_a_nonlinear_equation_with_long_steps_and_a_break_matches_a_grid_and_its_derivative(mode):
    def case(depth):
        def drift(m, t, x):
            return depth * x - x**3 + (t > 0.3)

        return Case(drift, lambda m, gap: 0.5 * m.tanh(gap), 0.3, (-0.5, 0.7), 0.3, (-3.5, 3.5), 1.0, frames=1)

    def on_the_grid(depth):
        grid = case(depth).grid
        return np.array([grid.masses[-1] @ grid.centres**2, grid.entropy(1.0)])

    def build(depth):
        return msbtm.Problem(**vars(case(depth).problem()) | {"breaks": [0.3]})

    def summary(depth):
        found = states(kernel, {"depth": depth}, 0.25, 4)
        return [jnp.stack([jnp.mean(found.position[-1] ** 2), -found.log_density[-1].mean()])] * 2

    kernel = msbtm.transport(build, {"depth": 1.0}, particles=1024)
    slopes, values = jax.jit(mode(summary, has_aux=True), compiler_options=QUICKLY)(1.2)
    np.testing.assert_allclose(values, on_the_grid(1.2), atol=0.01)
    np.testing.assert_allclose(slopes, (on_the_grid(1.25) - on_the_grid(1.15)) / 0.1, atol=0.015)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda a: {"bounds": (-a, a)}, "`bounds` cannot depend"),
        (lambda a: {"initial": msbtm.Point([a])}, "position cannot depend"),
        (lambda a: {"initial": msbtm.Density(lambda x: -a * x @ x, 1)}, "A start, unless"),
        (lambda a: {"initial": msbtm.Sampler(lambda key, n: a * jax.random.normal(key, (n,)))}, "A start, unless"),
        (lambda a: {"diffusion": 1 if a > 0 else 2}, "parameters as tracers.*cannot be traced"),
    ],
)
def test_what_must_be_fixed_is_refused(terms, message):
    def build(a):
        return msbtm.Problem(**{"diffusion": 1, "initial": msbtm.Gaussian([0], 1), **terms(a)})

    with pytest.raises(msbtm.InputError, match=message):
        msbtm.transport(build, {"a": 9.0})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"alfa": 1.0}, "Did you mean"), ({"dim": 3}, "fixed at 2"), ({"alpha": [1, 2]}, "vmap")],
)
def test_bad_parameters_are_named(kernel, parameters, message):
    with pytest.raises(msbtm.InputError, match=message):
        kernel.init(KEY, parameters)


def test_short_steps_add_up_at_a_late_time(kernel):
    state = dataclasses.replace(kernel.init(KEY), time=jnp.float32(2000))
    step = jax.jit(kernel.step, compiler_options=QUICKLY)
    for _ in range(100):
        state = step(state, 5e-5)
    assert state.time == pytest.approx(2000.005, abs=2e-4)


def test_a_parameter_at_zero_hides_no_singular_kernel_and_a_sampler_is_drawn_once():
    def build(c):
        start = msbtm.Sampler(lambda key, count: jax.random.normal(key, (count, 1)))
        return msbtm.Problem(kernel=lambda x, y: c * jnp.sign(x - y), diffusion=1, initial=start)

    with pytest.warns(msbtm.AccuracyWarning, match="singular kernel is softened"):
        kernel = msbtm.transport(build, {"c": 0.0}, particles=64, settings={"time.start": 5})
    assert jax.eval_shape(kernel.init, KEY).position.shape == (64, 1)


@pytest.mark.long
def test_the_manuals_example_prints_what_it_says(capsys, optimised):
    code, printed = re.findall(r"```\w+\n(.*?)```", (DOCS / "transport.md").read_text(), re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out == printed


def test_the_manuals_new_term_solves_its_equation():
    page = (DOCS / "contributing.md").read_text()
    [text], names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {"__name__": __name__}
    exec(text, names)
    problem = names["HeatedProblem"](drift=lambda t, x: -x, diffusion=0.1, rate=0.4, initial=msbtm.Gaussian([0, 1], 1))
    frames = solve(problem, particles=4096, every=0.5)
    # V′ = −2V + 0.2 + 0.8V
    variance = 1 / 6 + 5 / 6 * np.exp(-1.2 * frames.time)
    np.testing.assert_allclose(frames.covariance[:, 0, 0], variance, rtol=5e-3)
    np.testing.assert_allclose(frames.entropy, np.log(2 * np.pi * np.e * variance), atol=5e-3)
    assert "agrees" in frames.check and len(text.splitlines()) < 40
    assert np.isfinite(msbtm.density(frames, 1, [0, 0.4]).velocity).all()

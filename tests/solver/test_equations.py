"""Kinds of diffusion and of start, and equations that must not pass in silence."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import fixed_point
from scipy.special import i0, i1

import msbtm
from validation.equations import CASES, Case
from validation.targets import solve


def test_full_degenerate_diffusion_in_mixed_units_follows_the_lyapunov_equation():
    units, pull = np.array([1e-3, 1, 1e3]), np.array([[-1, 0.5, 0], [-0.5, -1, 0.3], [1, 0, -0.7]])
    noise = np.outer([0.8, 0.5, 0], [0.8, 0.5, 0])
    problem = msbtm.Problem(
        drift=lambda t, x: units * (pull @ (x / units)),
        diffusion=noise * np.outer(units, units),
        initial=msbtm.Gaussian(np.zeros(3), units**2),
        names=["a", "b", "c"],
    )
    frames = solve(problem, particles=8192, end=1, every=1, baselines=["sde", "noise_free"])
    steady, decay = solve_continuous_lyapunov(pull, -2 * noise), expm(pull)
    exact = steady + decay @ (np.eye(3) - steady) @ decay.T
    for name, expected, tolerance in (
        ("position", exact, 3e-3),
        ("sde_position", exact, 0.04),
        ("noise_free_position", decay @ decay.T, 0.01),
    ):
        np.testing.assert_allclose(np.cov((frames[name][-1] / units).T), expected, atol=tolerance)
    entropy = np.linalg.slogdet(2 * np.pi * np.e * exact)[1] / 2
    assert float(frames.entropy[-1]) == pytest.approx(entropy, abs=2e-3)
    assert frames.diffusing_dim.values.tolist() == ["a", "b"]


@pytest.mark.slow
@pytest.mark.checked
@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
def test_a_matrix_that_varies_in_space_and_time_keeps_its_equilibrium():
    def diffusion(t, x):
        return (1 + 0.5 * jnp.sin(t)) * (0.3 * jnp.eye(2) + jnp.outer(x, x) / (1 + x @ x))

    problem = msbtm.Problem(
        drift=lambda t, x: -diffusion(t, x) @ x, diffusion=diffusion, initial=msbtm.Gaussian([0, 0], 1)
    )
    frames = solve(problem, particles=8192, end=1, every=1, baselines=["sde"])
    assert abs(frames.position[-1] - frames.position[0]).mean() < 0.012
    assert abs(frames.log_density[-1] - frames.log_density[0]).mean() < 0.04
    np.testing.assert_allclose(np.cov(frames.sde_position[-1].T), np.eye(2), atol=0.06)


@pytest.mark.slow
def test_sorted_particles_with_no_density_are_solved_and_get_one():
    case = CASES["two peaks"]
    x, cumulative = case.grid.edges, np.append(0, np.cumsum(case.grid.first))
    problem = dataclasses.replace(
        case.problem(), initial=msbtm.Particles(np.interp((np.arange(3000) + 0.5) / 3000, cumulative, x))
    )
    frames = solve(problem, end=case.end, every=case.times[0])
    assert frames.sizes["particle"] == 3000 and case.error_ratio(frames) < 0.5
    for t in case.times:
        frame = frames.sel(time=t)
        assert float(frame.entropy) == pytest.approx(case.grid.entropy(t), abs=0.005)
        assert abs(frame.log_density - case.grid.log_density(t, frame.position[:, 0])).mean() < 0.08
    assert frames.entropy_rate.notnull().all() and frames.start_density == "unknown"


def test_a_sampler_with_its_density_gives_the_entropy():
    start = msbtm.Sampler(
        lambda key, count: jax.random.logistic(key, (count, 1)),
        lambda x: jax.scipy.stats.logistic.logpdf(x[0]),
    )
    frames = solve(msbtm.Problem(drift=lambda t, x: -x, diffusion=1, initial=start), particles=4096, end=4, every=1)
    assert float(frames.entropy[0]) == pytest.approx(2, abs=0.05)
    assert float(frames.entropy[-1]) == pytest.approx(np.log(2 * np.pi * np.e) / 2, abs=0.015)


@pytest.mark.slow
def test_a_uniform_start_on_a_ring_with_a_separable_kernel_relaxes_to_the_boltzmann_density(optimised):
    def wave(x):
        return jnp.concatenate([jnp.cos(2 * jnp.pi * x), jnp.sin(2 * jnp.pi * x)])

    problem = msbtm.Problem(
        drift=lambda t, x: -0.6 * jnp.sin(2 * jnp.pi * x),
        kernel=msbtm.SeparableKernel(lambda x: 0.6 * wave(x - 0.25)[None], wave),  # 0.6 sin 2π(x − y)
        diffusion=0.1,
        initial=msbtm.Uniform(),
        period=1,
    )
    last = solve(problem, particles=1024, end=3).isel(time=-1)
    depth = fixed_point(lambda depth: 0.6 * (1 + i1(depth) / i0(depth)) / (0.2 * np.pi), 1.0)
    exact = depth * np.cos(2 * np.pi * last.position.values[:, 0]) - np.log(i0(depth))
    assert abs(last.position).max() <= 0.5 and abs(last.log_density.values - exact).mean() < 0.03


def test_a_jump_that_a_deterministic_flow_cannot_balance_is_reported():
    with pytest.warns(msbtm.AccuracyWarning) as raised:
        Case(lambda m, t, x: -m.sign(x), None, 0.5, (1,), 0.5, (-6, 6), 0.2).solve(
            devices=1, settings={"flow.noise": 0}
        )
    assert any("drift jumps" in str(each.message) for each in raised)


@pytest.mark.long
def test_an_overfitted_score_shows_in_the_held_out_loss():
    frames = solve(msbtm.builtin("swimmer"), particles=48, end=0.1, settings={"training.ridge": 1e-5})
    assert frames.overfit.max() > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_a_blow_up_stops_at_its_time_and_keeps_the_frames():
    # The particle that starts furthest out, near 1.13, reaches infinity at t = 1 / 1.13.
    problem = msbtm.Problem(drift=lambda t, x: x**2, diffusion=1e-4, initial=msbtm.Gaussian([1], 0.05**2))
    with pytest.raises(msbtm.RunError, match=r"after t = 0\.[89]") as failure:
        solve(problem, particles=128, end=2, every=0.1)
    assert failure.value.frames.sizes["time"] >= 9 and np.isfinite(failure.value.frames.position).all()


def test_a_turning_gaussian_produces_entropy_at_the_known_rate():
    pull, noise = np.array([[-1, -2], [2, -1]]), np.array([[0.5, 0.2], [0.2, 0.3]])
    steady = solve_continuous_lyapunov(pull, -2 * noise)
    problem = msbtm.Problem(
        drift=lambda t, x: pull @ (x - 3 * t) + 3, diffusion=noise, initial=msbtm.Gaussian([0, 0], steady)
    )
    last, turning = solve(problem, end=0.5, every=0.5).isel(time=-1), pull + noise @ np.linalg.inv(steady)
    exact = np.trace(np.linalg.solve(noise, turning @ steady @ turning.T + 9))
    assert float(last.entropy_production) == pytest.approx(exact, rel=2e-3)
    np.testing.assert_allclose(last.total_current, 3, atol=1e-4)

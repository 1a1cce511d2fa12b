"""Noise in the flow: its law, the share that a run gives it, and every term and space under it."""

import dataclasses
import json
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.model.bounds import Bounds
from msbtm.solver.space import Kick, Space
from validation import edges
from validation.commands import assert_close, assert_identical, outcome, sets, stored, team
from validation.commands import msbtm as command
from validation.equations import CASES, Case
from validation.targets import solve

FRICTION = Case(lambda m, t, x: -m.sign(x), None, 0.5, (1,), 0.3, (-8, 8), 2)
HALF = {"flow.noise": 0.5}
MODEL = """
import jax.numpy as jnp, msbtm
def build():
    return msbtm.Problem(drift=lambda t, x: -jnp.sign(x), diffusion=0.5, initial=msbtm.Gaussian([0.5], 0.09))
"""


@pytest.mark.parametrize("side", [1, -1])
def test_an_edge_where_the_noise_fades_keeps_a_moves_mean_and_variance(side):
    space = Space(np.zeros(1), Bounds.of(sorted([0, side * 50]), 1), fading=((0, 0.0),))
    draws = jax.scipy.special.ndtri((jnp.arange(10**5) + 0.5) / 10**5)[:, None]
    kick = Kick(0.1 * draws, jnp.full_like(draws, 0.01), jnp.full_like(draws, 0.02))
    new = side * space.reflect(jnp.full_like(draws, side * 0.06), side * 0.02, kick)
    assert new.min() > 0 and (new.mean(), new.var()) == pytest.approx((0.08, 0.01), rel=0.02)


@pytest.mark.slow
@pytest.mark.checked
@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
def test_noise_takes_over_at_a_kink_and_the_run_resumes_to_the_same_bits(tmp_path, optimised, caplog):
    with caplog.at_level(logging.INFO, "msbtm"):
        frames = FRICTION.solve(devices=1, out=tmp_path / "whole")
    assert [each.levelname for each in caplog.records if "with sorted noise" in each.message] == ["INFO"]
    assert frames.noise[0] == 0 and frames.noise[-1] == 1 and "agrees" in frames.check
    assert FRICTION.error_ratio(frames) < 0.6
    for t in FRICTION.times:
        assert float(frames.entropy.sel(time=t)) == pytest.approx(FRICTION.grid.entropy(t), abs=0.04)
    found = msbtm.density(frames, 2, points := np.array([-1, -0.5, 0.5, 1, 2]))
    np.testing.assert_allclose(found.log_density, FRICTION.grid.log_density(2, points), atol=0.2)
    for end in (0.4, 1.2, 2):
        solve(FRICTION.problem(), end=end, every=0.4, out=tmp_path / "in parts")
    assert_identical(tmp_path / "in parts", tmp_path / "whole")


@pytest.mark.slow
def test_a_gaussian_in_a_mean_field_keeps_its_density_under_noise_on_any_number_of_devices():
    problem = msbtm.Problem(
        drift=lambda t, x: jnp.cos(t) - x, kernel=msbtm.LinearKernel(1), diffusion=0.5, initial=msbtm.Gaussian([0], 1)
    )
    one, three = (solve(problem, particles=1001, end=1, every=0.5, devices=count, settings=HALF) for count in (1, 3))
    assert abs(one.position - three.position).mean() > 0.1 and (one.noise == 0.5).all()  # Each device sorts its own.
    for frames in (one, three):
        assert_is_the_gaussian(frames)


def assert_is_the_gaussian(one):
    x, mean, variance = one.position.values[..., 0], (np.cos(1) + np.sin(1) - np.exp(-1)) / 2, (1 + 3 * np.exp(-4)) / 4
    # Noise for half the time leaves that much memory of the start. A flow would leave 1, and the SDE 0.26.
    assert np.corrcoef(x[0], x[-1])[0, 1] == pytest.approx((np.exp(-2) / variance**0.5) ** 0.5, abs=0.08)
    assert x[-1].mean() == pytest.approx(mean, abs=2e-3) and x[-1].var() == pytest.approx(variance, rel=0.03)
    exact = -((x[-1] - mean) ** 2) / (2 * variance) - np.log(2 * np.pi * variance) / 2
    assert np.abs(one.log_density[-1] - exact).mean() < 0.04


@pytest.mark.long
@pytest.mark.checked
@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
@pytest.mark.parametrize("share", [0.5, 1])
@pytest.mark.parametrize(
    "case",
    [edges.settling(), edges.square_root(0.3), edges.geometric(), edges.allele(), edges.StirredBox()]
    + [CASES[name] for name in ("D(x)", "tilted ring", "repulsion", "driven")],
    ids=["walls", "fading edge", "warp", "two edges", "box", "D(x)", "period", "mesh", "driven"],
)
def test_every_space_and_mean_field_beats_sampling_under_noise(case, share):
    frames = case.solve(2048, devices=1, settings={"flow.noise": share})
    assert case.error_ratio(frames) < 1
    if exact := case.grid.entropy(case.end) if isinstance(case, Case) else getattr(case, "entropy", None):
        assert float(frames.entropy[-1]) == pytest.approx(exact, abs=0.04)


@pytest.mark.long
def test_collisions_relax_at_the_known_rate_under_noise():
    start = msbtm.Gaussian([0.5, 0, 0], [1.8, 0.2, 1])
    problem = dataclasses.replace(msbtm.builtin("landau", dim=3, strength=1 / 24), initial=start)
    frames = solve(problem, particles=1024, end=2, every=1, settings=HALF)
    np.testing.assert_allclose(frames.covariance[-1], np.eye(3) + np.diag([0.8, -0.8, 0]) * np.exp(-1), atol=0.04)


@pytest.mark.long
def test_a_full_diffusion_that_follows_the_clouds_statistics_under_noise():
    def covariance(m):
        return m[1:] - jnp.outer(m[0], m[0])

    hessian = np.array([[2, 0.8], [0.8, 0.5]])
    problem = msbtm.Problem(
        statistics=lambda x: jnp.vstack([x, jnp.outer(x, x)]),
        drift=lambda t, x, m: -covariance(m) @ hessian @ x,
        diffusion=lambda t, x, m: covariance(m),
        initial=msbtm.Gaussian([0, 0], 1),
    )
    found = solve(problem, end=1, every=1, settings=HALF).covariance[-1]
    np.testing.assert_allclose(found, np.linalg.inv(hessian + (np.eye(2) - hessian) * np.exp(-2)), rtol=0.04)


@pytest.mark.long
def test_two_processes_draw_the_same_noise_as_one_with_as_many_devices_and_choose_a_share_together(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    run = ["run", f"{tmp_path}/model.py:build", *sets(time__end=1, output__every=0.25)]
    fixed = sets(flow__noise=1, time__step=0.01, check__paths=0)
    command(*run, *fixed, "--devices=4", "--out", tmp_path / "one")
    for name, settings in (("two", fixed), ("chosen", [])):
        for rank in team(2, *run, *settings, "--devices=2", "--out", tmp_path / name):
            outcome(rank)
    assert_close(tmp_path / "two", tmp_path / "one", until=1)
    # At a kink the flow amplifies rounding, so with a chosen share only the densities can be compared.
    chosen, one = stored(tmp_path / "chosen").isel(time=-1), stored(tmp_path / "one").isel(time=-1)
    assert chosen.noise > 0 and chosen.covariance.item() == pytest.approx(one.covariance.item(), rel=0.05)
    assert json.loads(command("status", tmp_path / "chosen", "--json"))["check"]["state"] == "agrees"


@pytest.mark.long
def test_transport_takes_a_fixed_share_and_draws_its_noise_from_the_key():
    def build(pull=1.0):
        return msbtm.Problem(drift=lambda t, x: -pull * x, diffusion=0.5, initial=msbtm.Gaussian([0], 1))

    kernel = msbtm.transport(build, {"pull": 1.0}, settings={"flow.noise": 1})

    def variance(pull):
        return kernel.step(kernel.init(jax.random.key(0)), 1.0, {"pull": pull}).position.var()

    assert jax.jvp(variance, (1.0,), (1.0,)) == pytest.approx((0.5 + np.exp(-2) / 2, -0.5 - np.exp(-2) / 2), rel=0.04)


@pytest.mark.slow
@pytest.mark.checked
def test_with_the_check_off_noise_still_takes_over_and_the_run_resumes(tmp_path):
    for end in (1.6, 2):
        frames = solve(FRICTION.problem(), end=end, every=0.4, out=tmp_path, settings={"check.paths": 0})
        assert frames.noise[0] == 0 and frames.noise[-1] == 1
    assert FRICTION.error_ratio(frames) < 0.6 and frames.mean_error.isnull().all() and "check_gap" not in frames

"""Exits, resets and growth, against series, grids and exact Gaussians."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import msbtm
from msbtm.model.equation import equation_of
from msbtm.runner.admission import assemble
from msbtm.settings.schema import resolve
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.cpu import Cpu
from msbtm.solver.layout import Layout
from msbtm.solver.program import REPLICATED, SHARDED
from msbtm.solver.sde.resampling import resampled, systematic
from validation.first_passage import EXITING, GROWING, STEADY_RATES, Decision, Selection, growth_errors, neurons
from validation.targets import solve

COLLAPSING = Decision(0.4, 1.2)
LARGEST_RATIOS = {"decision": 0.3, "collapsing": 0.3, "race 10": 0.6, "ball 8": 0.5}
LOG_MASS_ERRORS = {"selection 8": 0.09, "benes 8": 0.24}  # Root mean squares. Both miss the 0.03 that holds on a line.
SMALL = {"particles": 1001, "every": 0.2, "baselines": ["sde"], "settings": {"check.paths": 1024}}


@pytest.fixture(scope="module")
def frames():
    return solve(COLLAPSING.problem(), end=1.2, **SMALL)


def test_the_mass_leaves_as_on_a_grid_and_adds_up(frames):
    errors = COLLAPSING.errors(frames)
    assert errors["ratio"] < 0.43 and errors["share"] < 0.006 and "agrees" in frames.check and not frames.warnings
    np.testing.assert_allclose(frames.mass + frames.exited.sum("exit"), 1, atol=1e-5)
    np.testing.assert_allclose(frames.weight.sum("particle"), frames.mass)
    np.testing.assert_allclose(0.2 * frames.exit_rate.cumsum("time"), frames.exited)
    np.testing.assert_allclose(frames.sde_mass, frames.mass, rtol=0.2)
    assert (abs(frames.position) < 1 - 0.4 * frames.time).all()


def test_each_particle_keeps_the_time_and_place_of_its_first_exit(frames):
    last = frames.isel(time=-1)
    t, x, index = (last[name].values.ravel() for name in ("exit_time", "exit_position", "exit_index"))
    np.testing.assert_allclose(x, (1 - 2 * index) * (1 - 0.4 * t), atol=0.01)
    counted = [[np.mean((t <= each) & (index == number)) for number in (0, 1)] for each in frames.time.values]
    np.testing.assert_allclose(counted, COLLAPSING.exited(frames.time.values), atol=0.04)
    assert (np.isfinite(frames.exit_time) == (last.exit_time <= frames.time)).all()


@pytest.mark.slow
def test_the_density_has_the_mass_and_is_0_beyond_the_exits(frames):
    points = np.array([-0.3, 0, 0.4, 0.9])
    quick, slow = (msbtm.density(frames, 0.8, points, tolerance=each) for each in (None, 0.15))
    exact = COLLAPSING.log_density(0.8, points[:3])
    x = frames.position.sel(time=0.8).values[:200, 0]
    assert np.nanmean(abs(msbtm.density(frames, 0.8, x).log_density - COLLAPSING.log_density(0.8, x))) < 0.15
    assert (abs(slow.log_density[:3] - exact) < 3 * slow.standard_error[:3]).all() and slow.converged.all()
    assert quick.density[3] == slow.density[3] == 0


def test_the_report_and_the_plots_show_the_exits(frames):
    assert ">Mass<" in msbtm.report(frames).html
    assert [line.get_label() for line in msbtm.plot_series(frames, "exited").lines] == ["upper", "lower"]


def test_a_restart_keeps_its_bits(frames, tmp_path):
    solve(COLLAPSING.problem(), end=0.4, out=tmp_path / "a", **SMALL)
    xarray.testing.assert_equal(solve(COLLAPSING.problem(), end=1.2, out=tmp_path / "a", **SMALL).load(), frames)
    with pytest.raises(msbtm.InputError, match="exits"):
        solve(Decision(0.41).problem(), end=1.2, out=tmp_path / "a", **SMALL)


@pytest.mark.slow
def test_the_run_ends_once_the_mass_has_run_out(tmp_path):
    sizes = SMALL | {"every": 5}
    frames = solve(COLLAPSING.problem(), end=5, out=tmp_path / "a", **sizes)
    assert 2 < frames.time[-1] == frames.empty_from < 2.5 and frames.mass[-1] < 1e-11
    assert solve(COLLAPSING.problem(), end=10, out=tmp_path / "a", **sizes).sizes["time"] == 2


@pytest.mark.slow
@pytest.mark.checked
def test_selection_on_several_devices_with_a_kernel_that_follows_the_mass():
    """A Gaussian stays one. The kernel pulls with the whole mass, and the growth takes the cloud's mean."""
    from scipy.integrate import solve_ivp

    def change(t, state):
        mean, variance, log_mass = state
        pull = 2 * np.exp(log_mass)
        return -2 * variance * mean, 0.5 - 2 * variance**2 - 2 * pull * variance, mean - mean**2 - variance - 1

    problem = dataclasses.replace(
        Selection(1).problem(),
        kernel=msbtm.LinearKernel(2),
        statistics=lambda x: x[0],
        growth=lambda t, x, m: m - x @ x - 1,
    )
    last = msbtm.solve(problem, particles=1003, end=2, every=1, devices=3).isel(time=-1)
    mean, variance, log_mass = solve_ivp(change, (0, 2), (1, 0.3, 0), rtol=1e-8).y[:, -1]
    assert [last["mean"].item(), last.covariance.item()] == pytest.approx([mean, variance], rel=0.05)
    assert last.log_mass.item() == pytest.approx(log_mass, abs=0.04) and "agrees" in last.check
    exact = log_mass - (last.position[:, 0] - mean) ** 2 / (2 * variance) - np.log(2 * np.pi * variance) / 2
    assert abs(last.log_density - exact).mean() < 0.08


@pytest.mark.slow
def test_neurons_drive_themselves_and_too_strong_a_coupling_blows_up():
    frames = solve(neurons(0.5), particles=1024, end=16, every=4)
    assert frames.exit_rate[2:].mean() == pytest.approx(STEADY_RATES[0.5], rel=0.04)
    assert (frames.mass == 1).all() and np.isfinite(frames.entropy).all()
    with pytest.raises(msbtm.RunError, match=r"exit rate blows up.*'spike'") as failure:
        solve(neurons(3.0), particles=1024, end=16, every=0.5)
    assert failure.value.frames.sizes["time"] > 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": msbtm.Point(3)}, "100% of the start lies on or beyond the exit 'spike'"),
        ({"reset": lambda t, x: x + 1}, "reset lands at .*3"),
        ({"diffusion": 0}, "Nothing can reach the exit 'spike': no noise"),
        ({"bounds": (-5, 1.5)}, "nowhere 0 within the bounds"),
        ({"exits": [abs]}, "functions by name"),
        ({"exits": None}, "takes `exit_rate`, but the Problem has no `exits`"),
        ({"exits": None, "drift": None}, "`reset` returns"),
        ({"drift": lambda t, x, *, exit_rate: exit_rate["spoke"] - x}, "line .*spoke"),
        ({"growth": lambda t, x: jnp.ones(2)}, "growth.*shape"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(msbtm.InputError, match=message):
        assemble(equation_of(dataclasses.replace(neurons(0.5), **changes)), resolve({"problem": "harmonic"}))


def test_a_flow_without_noise_is_refused():
    with pytest.raises(msbtm.InputError, match=r"flow\.noise = 1"):
        solve(neurons(0.5), recipe="paper")


@pytest.mark.parametrize("devices", [1, 4])
def test_every_particle_gets_its_share_of_offspring_to_within_one(devices):
    """The weights may rise along the particles, so that one device must hand over far more than it offers at once."""
    layout = Layout.of(203, devices, 64, Cpu())

    def drawn(expected, order, offset):
        return resampled(layout, systematic(layout, expected, order, offset), layout.indices(), offset)

    compiled = mapped(drawn, mesh_of(jax.devices()[:devices]), (SHARDED, SHARDED, REPLICATED), SHARDED, "cpu")

    @given(st.integers(0, 2**16), st.sampled_from([0, 3]))
    def holds(seed, rise):
        random = np.random.default_rng(seed)
        weights = random.exponential(size=203) * (random.random(203) < 0.8) * np.linspace(0, 1, 203) ** rise
        expected = np.pad(np.float32(weights / weights.mean()), (0, layout.rows * devices - 203))
        order = np.uint32([random.permutation(layout.rows) for _ in range(devices)]).ravel()
        parents = np.asarray(compiled(expected, order, np.uint32(2**20 + 32 * seed)))[:203]
        offspring = np.bincount(parents, minlength=203)
        assert np.abs(offspring - expected[:203]).max() < 1.001 and not offspring[weights == 0].any()
        assert (parents == np.arange(203))[offspring > 0].all()

    holds()


@pytest.mark.long
@pytest.mark.checked
@pytest.mark.parametrize("name", EXITING)
def test_exit_times(name, optimised):
    case, ratios = EXITING[name], []
    for seed in range(15 if name in ("race 10", "ball 8") else 1):  # Their ratios scatter about their limits.
        errors = case.errors(frames := case.solve(devices=1, seed=seed))
        assert errors["mean time"] < 0.01
        assert name.startswith("race") or ("agrees" in frames.check and errors["share"] < 0.002)
        ratios.append(errors["ratio"])
    assert np.mean(ratios) < LARGEST_RATIOS.get(name, 0.43)


@pytest.mark.long
@pytest.mark.parametrize("name", GROWING)
def test_growth(name, optimised):
    case = GROWING[name]
    seeds = range(1 if case.dim == 1 else 6)
    each = [growth_errors(case, solve(case.problem(), particles=4096, end=case.end, seed=seed)) for seed in seeds]
    assert np.mean([errors["log-mass"] ** 2 for errors in each]) ** 0.5 < LOG_MASS_ERRORS.get(name, 0.03)
    assert max(max(errors["mean"], errors["variance"]) for errors in each) < (0.02 if case.dim == 1 else 0.15)

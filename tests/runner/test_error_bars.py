"""The standard errors of a frame's values, against exact answers."""

import dataclasses
import warnings

import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from scipy import stats

import msbtm
from msbtm.runner import steadiness
from msbtm.storage.frames import WITH_ERRORS
from msbtm.storage.progress import RestRecord
from msbtm.text import with_error
from validation.bars import AWKWARD
from validation.commands import msbtm as command
from validation.commands import stored, summary_of
from validation.targets import solve

# The cloud follows its own mean, which nothing pulls back.
HERD = msbtm.Problem(
    kernel=msbtm.LinearKernel(4),
    drift=lambda t, x: 0 * x,
    diffusion=1,
    initial=msbtm.Gaussian([1], 0.25),
    observables={
        "square": lambda x: x[0] ** 2,
        "far": lambda x: 1.0 * (x[0] > 2),
        "unseen": lambda x: 1.0 * (x[0] > 4),
    },
)


def in_errors(frames, name, exact):
    return np.abs(frames[name][-1].values - exact) / frames[f"{name}_error"][-1].values


@pytest.fixture(scope="module")
def herds():
    return [solve(HERD, recipe="samples", particles=1024, end=2, every=1, seed=seed) for seed in range(30)]


def test_the_bars_of_samples_cover_the_truth_and_are_below_those_of_independent_samples(herds):
    exact = {"mean": 1, "covariance": 0.25, "expectation": [1.25, *stats.norm.sf([2, 6])]}
    found = np.array([np.hstack([in_errors(each, *pair).ravel() for pair in exact.items()]) for each in herds])
    assert np.mean(found < 2) > 0.9 and found.max() < 4
    assert np.median(found[:, 3]) > 0.2  # The tail's bar is not far too wide. Sorted noise keeps this mean exactly.
    assert np.median([each.covariance_error[-1] for each in herds]) < 0.7 * 0.25 * (2 / 1024) ** 0.5
    assert herds[0].expectation.dims == ("time", "observable") and [*herds[0].observable.values] == [*HERD.observables]
    assert herds[0].expectation_error[-1].sel(observable="unseen") == pytest.approx(1 / 1024)


def test_the_bars_allow_for_the_mean_fields_feedback():
    """The mean grows as e^(2t), and so does its error, while the cloud keeps its width."""
    problem = dataclasses.replace(HERD, drift=lambda t, x: 2 * (x - 1), initial=msbtm.Gaussian([1], 0.5))
    settings = {"sampling": "independent"}
    runs = [
        solve(problem, recipe="samples", particles=1024, end=2, every=1, seed=seed, settings=settings)
        for seed in range(12)
    ]
    exact = np.exp(4) * (0.5 / 1024) ** 0.5
    assert np.median([each.mean_error[-1] for each in runs]) == pytest.approx(exact, rel=0.35)


def test_the_bars_allow_for_the_time_step():
    """A narrow cloud that turns for long falls behind by many times its sampling error, and so does the companion."""
    problem = msbtm.Problem(
        drift=lambda t, x: jnp.array([-x[1], x[0]]), diffusion=1e-6, initial=msbtm.Gaussian([1, 0], 0.01)
    )
    frames = solve(problem, recipe="samples", particles=1024, end=60, every=60)
    error = np.linalg.norm(frames["mean"][-1] - np.array([np.cos(60), np.sin(60)]))
    assert error > 3 * 0.1 / 1024**0.5 and error / 2 < frames.mean_error[-1].min() < 3 * error


def test_the_bars_show_the_bias_of_a_step_that_the_user_has_fixed():
    with warnings.catch_warnings(action="ignore", category=msbtm.AccuracyWarning):
        frames = solve(HERD, recipe="samples", particles=1024, end=2, every=1, step=0.2)
    assert 0.25 - frames.covariance[-1].item() > 0.03 and 0.5 < in_errors(frames, "covariance", 0.25) < 2


@pytest.mark.slow
def test_a_flows_bars_cover_its_entropy_and_production_on_several_devices():
    problem = msbtm.Problem(drift=lambda t, x: 1 - x, diffusion=[0.5, 1], initial=msbtm.Gaussian([0, 0], 2))
    frames = msbtm.solve(problem, particles=1001, end=1, every=0.5, devices=3)
    diffusion, mean = np.array([0.5, 1]), 1 - np.exp(-1)
    variance = diffusion + (2 - diffusion) * np.exp(-2)
    exact = {
        "mean": mean,
        "covariance": np.diag(variance),
        "entropy": np.log(2 * np.pi * np.e * variance).sum() / 2,
        "entropy_production": np.sum(((1 - mean) ** 2 + (diffusion - variance) ** 2 / variance) / diffusion),
    }
    for name, value in exact.items():
        assert in_errors(frames, name, value).max() < 3 and frames[f"{name}_error"][-1].max() < 0.04


def test_the_mass_and_the_exits_have_bars_and_an_exit_that_nobody_took_has_a_wide_one():
    exits = {"near": lambda t, x: x[0], "far": lambda t, x: 8 - x[0]}
    problem = msbtm.Problem(noise=1, initial=msbtm.Gaussian([1], 1e-4), exits=exits, growth=lambda t, x: -1.0)
    frames = solve(problem, recipe="samples", particles=1024, end=1, every=0.5)
    times = np.linspace(1e-3, 1, 2000)
    left = np.cumsum(np.exp(-times - 1 / (2 * times)) / np.sqrt(2 * np.pi * times**3)) * (times[1] - times[0])
    exact = {
        "mass": np.exp(-1) * (1 - 2 * stats.norm.sf(1)),
        "exited": [left[-1], 0],
        "exit_rate": [2 * (left[-1] - np.interp(0.5, times, left)), 0],
    }
    for name, value in exact.items():
        assert in_errors(frames, name, value).max() < 3 and frames[f"{name}_error"][-1].max() < 0.008
    assert frames.exited_error[-1].sel(exit="far") > 0.3 / 1024 > 100 * frames.exited[-1].sel(exit="far")


def test_with_the_check_off_the_errors_are_nan():
    frames = solve(HERD, recipe="samples", particles=256, end=0.1, every=0.1, settings={"check.paths": 0})
    assert [name for name in WITH_ERRORS if name in frames] == ["mean", "covariance", "expectation"]
    assert all(frames[f"{name}_error"].isnull().all() for name in ("mean", "covariance", "expectation"))
    assert frames.expectation.notnull().all() and "no error bars" in frames.check


def test_given_points_are_dealt_out_so_that_the_groups_share_their_error():
    points = np.sort(np.random.default_rng(0).normal(size=(2048, 1)), axis=0)
    problem = dataclasses.replace(HERD, initial=msbtm.Particles(points))
    frames = msbtm.solve(problem, recipe="samples", end=0.01, every=0.01, devices=3)
    assert frames.mean_error[0].item() < 0.2 / 2048**0.5 and "agrees" in frames.check


def test_a_plot_has_a_band_for_each_line(herds):
    ax = msbtm.plot_series(herds[0], "expectation", matplotlib.figure.Figure().subplots())
    last = herds[0].isel(time=-1, observable=0)
    assert len(ax.lines) == len(ax.collections) == 3
    assert np.isclose(
        ax.collections[0].get_paths()[0].vertices[:, 1], float(last.expectation + 2 * last.expectation_error)
    ).any()


def test_the_summary_has_the_last_frames_values_and_errors(unbroken):
    last, results = stored(unbroken).isel(time=-1), summary_of(unbroken)["results"]
    assert results[f"mean of {last.dim.values[1]}"] == [last["mean"][1], last.mean_error[1]]
    assert results["entropy"] == [last.entropy, last.entropy_error] and "entropy production" not in results


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.36354, 0.00123, "0.3635 ± 0.0012"),
        (-1234.5, 21.0, "-1234 ± 21"),
        (9.8e-6, 4e-6, "9.8e-06 ± 4.0e-06"),
        (1e-9, 0.01, "0.0 ± 0.010"),
        (0.25, None, "0.25"),
    ],
)
def test_a_value_is_printed_to_its_errors_digits(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize("rate", [0.02, 0.3, 3])
def test_a_run_has_arrived_once_what_is_to_come_is_under_the_bar(rate):
    record, bar = RestRecord(), 1e-3
    for t in np.arange(2000) / 20 / rate:
        values = {"mean": np.exp([-rate * t]), "covariance": np.ones((1, 1)), "time": t, "noise": 0}
        values |= {"mean_error": np.array([bar]), "covariance_error": np.full((1, 1), bar)}
        if steadiness._has_arrived(record, values) and t > 0:
            break
    assert 0.7 * bar < np.exp(-rate * t) < 1.05 * bar and len(record.history) < 100


@pytest.mark.slow
def test_a_sweep_carries_the_bars_and_the_doubts_and_the_command_prints_them(tmp_path):
    study = 'problem = "harmonic"\nrecipe = "samples"\nparticles = 256\ntime.end = 0.2\n'
    study += '[sweep]\n"time.steady" = [false, true]\n'
    (tmp_path / "study.toml").write_text(study)
    said = command("run", tmp_path / "study.toml", "--out", tmp_path / "sweep", "--devices=1")
    sweep, results = msbtm.open_sweep(tmp_path / "sweep"), summary_of(tmp_path / "sweep/task-0001")["results"]
    assert all(name in said and with_error(*found) in said for name, found in results.items()) and len(results) == 4
    assert sweep.mean_error.notnull().all() and sweep.mean_error.sizes["time.steady"] == 2
    assert len(sweep.warnings) == 1 and sweep.warnings[0].startswith("Task 1: At its end")


@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow if name == "slow approach" else pytest.mark.long) for name in AWKWARD],
)
def test_an_answer_that_is_hard_to_get_lies_within_its_bar(name, optimised):
    value, error, exact = AWKWARD[name](particles=4096, devices=1)
    assert abs(value - exact) < 3 * error

"""Parameters from data that a grid or another scheme made."""

import dataclasses
import itertools
import json
import os
import signal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import msbtm
from validation import fits
from validation.commands import msbtm as command
from validation.commands import outcome, start, wait_for
from validation.generated_fits import GeneratedFit

SMALL = {"particles": 512, "devices": 1, "settings": {"check.paths": 0}}
GUESS = {"rate": 0.7, "diffusion": 0.2}
MODEL = """
import msbtm

def relaxing(rate=1.0, factor=1.0, diffusion=0.3, level=0.0):
    return msbtm.Problem(drift=lambda t, x: level + 0.5 - rate * factor * x, diffusion=diffusion,
                         initial=msbtm.Gaussian([2, -1], 0.2), names=["u", "v"])
"""
exec(MODEL, NAMES := {})
relaxing = NAMES["relaxing"]


def relaxed(t, seed, level=0.0, count=1000):
    """Exact samples for a rate of 1.5 and a diffusion of 0.4."""
    decay, rest = np.exp(-1.5 * t), (level + 0.5) / 1.5
    variance = 0.2 * decay**2 + 0.4 / 1.5 * (1 - decay**2)
    return np.random.default_rng(seed).normal(rest + (np.array([2, -1]) - rest) * decay, variance**0.5, (count, 2))


def assert_near(found, truth, most=3):
    for name, value in truth.items():
        assert abs(found.parameters[name] - value) < most * found.standard_errors[name] < 0.3 * value


@pytest.mark.slow
def test_two_conditions_in_one_coordinate_give_the_truth_with_its_errors():
    data = [
        ({"level": level}, {0.6: pd.DataFrame({"U": relaxed(0.6, seed, level)[:, 0]})})
        for seed, level in enumerate((0, 1))
    ]
    found = msbtm.fit(relaxing, {"rate": 0.7, "diffusion": 0.2}, data=data, bounds={"diffusion": (0, None)}, **SMALL)
    assert_near(found, {"rate": 1.5, "diffusion": 0.4})
    # Fisher's information from 2000 points gives this, were the rate known.
    assert found.standard_errors["diffusion"] == pytest.approx(0.255 * 0.001**0.5 / 0.556, rel=0.25)
    assert found.converged and not found.warnings and found.p_value > 0.01 and len(found.frames) == 2
    assert len(found.figure.axes) == 2 and found.correlations.sel(parameter="rate", parameter2="rate") == pytest.approx(
        1
    )


@pytest.mark.parametrize("bounds", [None, {"rate": (0.5, 2.5), "factor": (0.5, 2.5)}])
def test_parameters_that_enter_only_as_a_product_are_named(bounds):
    guess = {"rate": 0.7, "factor": 1.3, "diffusion": 0.3}
    with pytest.warns(msbtm.AccuracyWarning, match=r"cannot tell them apart: rate, factor\."):
        found = msbtm.fit(relaxing, guess, data={0.6: relaxed(0.6, 0)}, bounds=bounds, **SMALL)
    assert found.parameters["rate"] * found.parameters["factor"] == pytest.approx(1.5, rel=0.05)
    assert found.standard_errors["rate"] == np.inf
    assert_near(found, {"diffusion": 0.4})


def test_a_bound_in_the_way_and_the_poor_fit_are_both_said():
    with pytest.warns(msbtm.AccuracyWarning):
        found = msbtm.fit(relaxing, {"rate": 0.9}, data={0.6: relaxed(0.6, 0)}, bounds={"rate": (0, 1.1)}, **SMALL)
    assert found.parameters["rate"] == pytest.approx(1.1) and found.p_value < 1e-6
    assert "On a bound" in found.warnings[0] and "does not describe the data" in found.warnings[1]


ROWS = np.linspace(0.1, 0.9, 50)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (fits.well, {"data": {1.0: np.append(ROWS, np.nan)}}, "t = 1: point 51 holds NaN"),
        (fits.well, {"data": {-1.0: ROWS}}, "t = -1 is outside the run"),
        (fits.well, {"data": {3.0: ROWS}, "settings": {"time.end": 2}}, "from t = 0 to 2"),
        (fits.well, {"data": {1.0: ROWS[:5]}}, "5 rows"),
        (fits.well, {"data": {1.0: np.ones((50, 3))}}, "the coordinates are"),
        (fits.well, {"data": {"1.0": ROWS}}, "no such exit.*as a number"),
        (fits.well, {"data": {1.0: ROWS}, "bounds": {"coupling": (2, 3)}}, "within its bounds"),
        (fits.well, {"data": {1.0: ROWS}, "observed": ["y"]}, "no coordinate"),
        (fits.well, {"data": {1.0: ROWS}, "outliers": 2}, "a share from 0"),
        (fits.decision, {"data": {"upper": ROWS}}, "lack the exit 'lower'"),
        (fits.decision, {"data": {"upper": ROWS, "lower": [0.3, -0.2]}}, "'lower': row 2 has the time -0.2"),
        (
            lambda **own: msbtm.Problem(**vars(fits.well(**own)) | {"bounds": (-5, 0.85)}),
            {"data": {1.0: ROWS}},
            "row 47 has x = 0.85.*outside the bounds",
        ),
    ],
)
def test_bad_input_is_named(build, arguments, message):
    guess = {"drift": 1.0, "bound": 1.0} if build is fits.decision else fits.WELL
    with pytest.raises(msbtm.InputError, match=message):
        msbtm.fit(build, guess, **arguments)


def study_in(folder, starts="[{rate = 0.7}, {rate = 2.5}]"):
    (folder / "model.py").write_text(MODEL)
    np.savetxt(folder / "late.csv", relaxed(0.6, 0)[:, ::-1], delimiter=",", header="v,u", comments="")
    (folder / "study.toml").write_text(
        'problem = "model.py:relaxing"\nparticles = 512\ncheck.paths = 0\nparameters.diffusion = 0.4\n'
        f'[fit]\nstarts = {starts}\nbounds.rate = [0, inf]\n[[fit.data]]\ntime = 0.6\nfile = "late.csv"\n'
    )
    return "fit", folder / "study.toml", "--out", folder / "out"


@pytest.mark.slow
def test_the_command_resumes_after_a_kill_and_refuses_other_data(tmp_path):
    arguments, runs = study_in(tmp_path, "[{rate = 0.3}]"), tmp_path / "out/start-0000/runs"
    process = start(*arguments)
    wait_for(lambda: len(list(runs.glob("*.npz"))) >= 2, process)
    process.send_signal(signal.SIGKILL)
    outcome(process, -signal.SIGKILL)
    kept = {file: file.stat().st_mtime_ns for file in runs.glob("*.npz")}
    assert "rate = 1." in command(*arguments) and kept == {file: file.stat().st_mtime_ns for file in kept}
    found = json.loads((tmp_path / "out/result.json").read_text())
    assert abs(found["parameters"]["rate"] - 1.5) < 3 * found["standard_errors"]["rate"] < 0.1
    (tmp_path / "late.csv").write_text((tmp_path / "late.csv").read_text() + "0,0\n")
    assert "another study, model or data" in command(*arguments, status=2) and (tmp_path / "out/fit.png").exists()


def test_a_submitted_fit_fails_without_its_gpus(tmp_path):
    in_a_job = os.environ | {"SLURM_JOB_NAME": "msbtm-fit", "JAX_PLATFORMS": "cpu"}
    refusal = command(*study_in(tmp_path), "--task=0", "--set=slurm.gpus=1", env=in_a_job, status=2)
    assert "JAX found none" in refusal and not list(tmp_path.glob("out/start-*"))


@pytest.mark.slow
def test_the_command_takes_a_long_table_with_outliers(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    parts = [pd.DataFrame(relaxed(0.6, level, level), columns=["u", "v"]).assign(t=0.6, dose=level) for level in (0, 1)]
    table = pd.concat(parts, ignore_index=True)
    table.loc[::50, ["u", "v"]] = np.random.default_rng(0).uniform(-30, 30, (40, 2))
    table.to_csv(tmp_path / "cells.csv")
    (tmp_path / "study.toml").write_text(
        'problem = "model.py:relaxing"\n[fit]\nstarts = [{rate = 0.7, diffusion = 0.2}]\noutliers = 0.02\n'
        '[fit.observations]\nfile = "cells.csv"\ntime = "t"\nconditions = {level = "dose"}\n'
    )
    command("fit", tmp_path / "study.toml", "--out", tmp_path / "out")
    found = json.loads((tmp_path / "out/result.json").read_text())
    for name, true in {"rate": 1.5, "diffusion": 0.4}.items():
        low, high = found["intervals"][name]
        assert low < true < high < low + 0.3 * true
    assert not found["warnings"]


def test_a_row_far_out_is_named_or_absorbed():
    x = relaxed(0.6, 0)
    x[16, 1] = 50
    with pytest.warns(msbtm.AccuracyWarning):
        found = msbtm.fit(relaxing, GUESS, data={0.6: x}, **SMALL)
    assert "t = 0.6: the fitted equation cannot produce row 17," in " ".join(found.warnings)
    assert_near(msbtm.fit(relaxing, GUESS, data={0.6: x}, outliers=0.002, **SMALL), {"rate": 1.5, "diffusion": 0.4}, 2)


def in_units(length, time):
    def build(level, diffusion):
        start = msbtm.Gaussian(np.array([2, -1]) * length, 0.2 * length**2)
        return msbtm.Problem(drift=lambda t, x: level - 1.5 / time * x, diffusion=diffusion, initial=start)

    guess = {"level": 0.0, "diffusion": 0.1 * length**2 / time}
    # With fewer particles than rows, the runs' own noise would change the standard errors by a third.
    found = msbtm.fit(build, guess, data={0.6 * time: relaxed(0.6, 0) * length}, **SMALL | {"particles": 4096})
    units = np.array([length, length**2]) / time
    return np.array([list(each.values()) for each in (found.parameters, found.standard_errors)]) / units


def test_units_and_a_guess_of_0_change_nothing():
    values, errors = in_units(1, 1)
    assert (np.abs(values - [0.5, 0.4]) < 3 * errors).all()
    assert errors == pytest.approx([0.0286, 0.0145], rel=0.15)  # Fisher's bounds for these Gaussian data
    for scaled_values, scaled_errors in (in_units(1e-9, 1), in_units(1e6, 1e-6)):
        assert (np.abs(scaled_values - values) < errors).all() and scaled_errors == pytest.approx(errors, rel=0.15)


@pytest.mark.parametrize("kind", ["numpy", "a start", "a mixture between walls", "a range beyond float32"])
def test_a_parameter_counts_wherever_the_model_function_puts_it(kind):
    """Each of these needs more than new numbers in the traced terms."""
    changes = {
        "numpy": lambda shift: {"drift": lambda t, x: 0.5 + np.log(shift) - 1.5 * x},
        "a start": lambda shift: {"initial": msbtm.Gaussian(shift * jnp.array([2, -1]), 0.2)},
        "a mixture between walls": lambda shift: {
            "initial": msbtm.Mixture([msbtm.Gaussian(shift * jnp.array([2, -1]), 0.2)]),
            "bounds": (-9, 9),
        },
        "a range beyond float32": lambda shift: {"diffusion": shift * 4e-31 * 1e-30 * 1e30 * 1e30},
    }[kind]

    def build(shift):
        return dataclasses.replace(relaxing(1.5, diffusion=0.4), **changes(shift))

    assert_near(msbtm.fit(build, {"shift": 0.7}, data={0.6: relaxed(0.6, 0)}, **SMALL), {"shift": 1})


def test_a_parameter_that_shows_only_once_another_has_left_0_is_found_and_an_idle_one_is_named():
    def build(rate, level, idle):
        return dataclasses.replace(relaxing(diffusion=0.4), drift=lambda t, x: rate * (level - x))

    with pytest.warns(msbtm.AccuracyWarning, match=r"apart: idle\."):
        found = msbtm.fit(build, {"rate": 0.0, "level": 0.0, "idle": 1.0}, data={0.6: relaxed(0.6, 0)}, **SMALL)
    assert_near(found, {"rate": 1.5, "level": 1 / 3})


@pytest.mark.slow
def test_a_kernel_may_have_a_simpler_form_at_the_guess():
    """There it is a function of x − y, which a mesh sums. Its mean field is a·⟨x⟩ − x."""

    def build(a):
        return msbtm.Problem(kernel=lambda x, y: x - a * y, diffusion=0.2, initial=msbtm.Gaussian([2], 0.2))

    data = {1.0: np.random.default_rng(0).normal(2 * np.exp(0.7 - 1), 0.2**0.5, 1000)}
    assert_near(msbtm.fit(build, {"a": 1.0}, data=data, particles=1024, devices=1), {"a": 0.7})


def test_the_frames_are_of_the_model_as_it_was_during_the_fit():
    held = {"level": 0.5}

    def build(rate):
        return dataclasses.replace(relaxing(diffusion=0.4), drift=lambda t, x: held["level"] - rate * x)

    found = msbtm.fit(
        build, {"rate": 1.0}, data={0.6: (x := relaxed(0.6, 0))}, **SMALL | {"settings": {"recipe": "samples"}}
    )
    held["level"], found.parameters["rate"] = 5, 0
    assert found.frames["mean"][-1].values == pytest.approx(x.mean(axis=0), abs=0.05)


@pytest.mark.slow
def test_a_ridge_gives_a_point_that_fits_and_profile_intervals():
    data = fits.ridge_data(7, 100)
    with pytest.warns(msbtm.AccuracyWarning):
        found = msbtm.fit(fits.ridge, fits.RIDGE_GUESS, data=data, bounds=fits.RIDGE_BOUNDS, particles=2048, devices=2)
    assert found.converged and fits.ridge_excess(data, **found.parameters) < 1
    assert found.intervals["k"] == pytest.approx(fits.ridge_interval(data), abs=0.06)
    assert found.intervals["k"][0] == 0 and found.intervals["m"][1] == np.inf
    assert "cannot tell them apart: m." in found.warnings[0]


@pytest.mark.slow
def test_a_partner_of_a_poorly_known_parameter_has_the_larger_error():
    with pytest.warns(msbtm.AccuracyWarning, match="K"):
        found = msbtm.fit(fits.gompertz, fits.GOMPERTZ_GUESS, data=fits.gompertz_data(0), particles=1024, devices=1)
    assert 0.005 < found.standard_errors["a"] < 0.012  # Were K known, it would be 0.0007.
    assert all(found.intervals[name][0] < true < found.intervals[name][1] for name, true in fits.GOMPERTZ.items())


@pytest.mark.slow
def test_trials_with_a_deadline_give_the_censored_likelihood_and_an_impossible_one_is_named():
    """At the guess, every path leaves long before the quickest trial."""
    times, upper = fits.decision_times(np.random.default_rng(0), 1000, 0.8, 1)
    table = pd.DataFrame({"time": times.clip(0, 2), "upper": np.where(times < 2, upper, np.nan)})
    exact = fits.decision_by_likelihood(table.time, table.upper)
    table.loc[1000] = 0.002, 1
    data = msbtm.Observations(table, exit="upper", labels={True: "upper", False: "lower"})
    with pytest.warns(msbtm.AccuracyWarning, match="cannot produce row 1001,"):
        found = msbtm.fit(fits.decision, {"drift": 5.0, "bound": 0.1}, data=data, particles=2048, devices=1)
    assert 0.05 < table.upper.isna().mean() < 0.1 and found.p_value > 0.001
    assert all(abs(found.parameters[name] - exact[name]) < found.standard_errors[name] < 0.05 for name in exact)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_ridges_are_fitted_nearly_as_by_the_exact_likelihood(optimised):
    excesses = []
    for seed, count in itertools.product(range(20), (100, 1000)):
        data = fits.ridge_data(seed, count)
        found = msbtm.fit(fits.ridge, fits.RIDGE_GUESS, data=data, bounds=fits.RIDGE_BOUNDS, devices=1)
        excesses.append(fits.ridge_excess(data, **found.parameters))
        assert excesses[-1] < 4 or not found.converged
    assert np.sum(np.array(excesses) < 4) >= 34


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_the_partners_intervals_cover_the_truth(optimised):
    data = map(fits.gompertz_data, range(20))
    intervals = [msbtm.fit(fits.gompertz, fits.GOMPERTZ_GUESS, data=each, devices=1).intervals["a"] for each in data]
    assert sum(low < fits.GOMPERTZ["a"] < high for low, high in intervals) >= 17


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_generated_fits_converge_and_none_is_silently_wrong(optimised):
    found = {case: each for case in map(GeneratedFit, range(200, 230)) if (each := case.fit(devices=1))}
    assert sum(each.converged for each in found.values()) >= 29
    deviations = np.hstack([case.deviations(each) for case, each in found.items() if each.converged])
    assert np.mean(np.abs(deviations) < 1.96) > 0.9
    assert all(np.abs(case.deviations(each)).max() < 4 or each.warnings for case, each in found.items())


@pytest.mark.long
def test_the_double_wells_errors_cover_the_truth(optimised):
    found = [
        msbtm.fit(fits.well, {"coupling": 0.3, "diffusion": 0.5}, data=fits.well_data(seed), devices=1)
        for seed in range(20)
    ]
    off = np.array(
        [
            [(each.parameters[name] - true) / each.standard_errors[name] for name, true in fits.WELL.items()]
            for each in found
        ]
    )
    assert (np.sum(np.abs(off) < 2, axis=0) >= 17).all() and (np.abs(off.mean(axis=0)) < 0.5).all()


@pytest.mark.long
def test_eight_parameters_in_ten_dimensions(optimised):
    found = msbtm.fit(fits.ring, dict.fromkeys(fits.RING, 0.5), data=fits.ring_data(0), devices=1)
    assert all(abs(found.parameters[name] - true) < 3 * found.standard_errors[name] for name, true in fits.RING.items())


@pytest.mark.long
def test_a_decision_from_its_exit_times(optimised):
    found = msbtm.fit(fits.decision, {"drift": 0.5, "bound": 0.8}, data=fits.decision_data(0), devices=1)
    assert_near(found, {"drift": 1, "bound": 1})

"""Parameters from data that a grid or another scheme made."""

import json
import os
import signal

import numpy as np
import pandas as pd
import pytest

import msbtm
from msbtm.runner.ranks import own_cores
from validation import fits
from validation.commands import msbtm as command
from validation.commands import outcome, start, wait_for

SMALL = {"particles": 512, "devices": 1, "settings": {"check.paths": 0}}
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


def test_parameters_that_enter_only_as_a_product_are_named():
    guess = {"rate": 0.7, "factor": 1.3, "diffusion": 0.3}
    with pytest.warns(msbtm.AccuracyWarning, match=r"cannot tell them apart: rate, factor\."):
        found = msbtm.fit(relaxing, guess, data={0.6: relaxed(0.6, 0)}, **SMALL)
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
@pytest.mark.skipif(own_cores() < 2, reason="It needs two cores.")
@pytest.mark.parametrize(("particles", "devices"), [(512, 1), (16_384, 2)])
def test_the_command_takes_as_many_cores_as_its_particles_repay(tmp_path, particles, devices):
    arguments = study_in(tmp_path)
    telling = """
import inspect, os

def telling(rate=1.0, diffusion=0.3):
    for each in inspect.stack(0):
        if each.frame.f_code.co_qualname == "Trials._computed":
            os._exit(10 + len(each.frame.f_locals["self"]._devices))
    return relaxing(rate, diffusion=diffusion)
"""
    (tmp_path / "model.py").write_text(MODEL + telling)
    changes = f"--set=particles={particles}", f"--set=problem={tmp_path}/model.py:telling"
    command(*arguments, *changes, env=os.environ | {"SLURM_CPUS_PER_TASK": "2"}, status=10 + devices)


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

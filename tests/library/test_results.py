"""What `solve` returns, in memory and with a folder."""

import copy
import dataclasses
import pickle
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info, threadpool_limits

import msbtm
from validation.commands import Hold, assert_identical, outcome
from validation.commands import msbtm as command
from validation.targets import solve

SOURCE = """
import msbtm
def well(depth=1.0, mean=0.3):
    return msbtm.Problem(drift=lambda t, x: depth * x - x**3, kernel=msbtm.LinearKernel(0.5), diffusion=0.3,
                         initial=msbtm.Gaussian([mean], 0.25))
"""
exec(SOURCE, NAMES := {})
well = NAMES["well"]
SMALL = {"particles": 512, "every": 0.25}


@pytest.fixture(scope="module")
def frames():
    return solve(well(), end=1, **SMALL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    solve(well(), end=0.5, out=(out := tmp_path_factory.mktemp("solved") / "run"), **SMALL)
    assert solve(well(), end=1, out=out, **SMALL).position.chunks
    return out


def test_a_folder_that_was_extended_holds_the_same_run(frames, folder):
    streamed, points = solve(well(), end=1, out=folder, **SMALL), [-0.5, 0.2, 1]
    xarray.testing.assert_equal(streamed, frames)
    xarray.testing.assert_equal(msbtm.metrics(frames), msbtm.metrics(folder))
    found = msbtm.density(copy.deepcopy(frames.isel(time=0)), 1, points)
    xarray.testing.assert_equal(found, msbtm.density(streamed, 1, points))
    assert np.isfinite(found.current).all()
    for bare in (folder, pickle.loads(pickle.dumps(frames))):
        without_model = msbtm.density(bare, 1, points)
        assert "velocity" not in without_model and np.allclose(without_model.density, found.density)


def test_a_folder_gives_what_memory_does_with_only_the_particles_lazy(frames, folder):
    streamed = solve(well(), end=1, out=folder, **SMALL)
    assert {name for name, each in streamed.items() if each.chunks} == {"position", "score", "log_density"}
    assert streamed.entropy.sel(time=1).item() == frames.entropy.sel(time=1).item()
    assert set(streamed.attrs) == {*frames.attrs, "folder"}
    timings = [name for name in frames.attrs if name.endswith("_seconds")]
    assert [name for name in frames.attrs if streamed.attrs[name] != frames.attrs[name]] == timings
    assert all(
        streamed[name].attrs == each.attrs and streamed[name].dtype == each.dtype for name, each in frames.items()
    )


def test_blas_has_one_thread_during_a_call_and_the_users_own_afterwards():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def sample(key, count):
        seen.append(threads())
        raise ValueError

    seen = []
    with threadpool_limits(2, "blas"):
        with pytest.raises(msbtm.InputError):
            solve(dataclasses.replace(well(), initial=msbtm.Sampler(sample)))
        assert seen == [{1}] and threads() == {2}


@pytest.mark.parametrize(
    ("problem", "part"),
    [
        (well(depth=1.1), "drift"),
        (well(depth=1.00001), "a number"),
        (well(mean=0.31), "start"),
        (dataclasses.replace(well(), kernel=None), "kernel"),
        (dataclasses.replace(well(), bounds=(-9, 9)), "bounds"),
        (msbtm.builtin("double_well"), "problem"),
    ],
)
def test_a_folder_refuses_another_equation(folder, problem, part):
    with pytest.raises(msbtm.InputError, match=part):
        solve(problem, end=2, out=folder, **SMALL)


def test_commands_say_that_the_folder_has_no_model(folder):
    assert "holds no model" in command("resume", folder, status=2)


def test_a_report_is_written_or_shown(frames, tmp_path):
    page = msbtm.report(frames, tmp_path / "page.html")
    assert [path.name for path in tmp_path.iterdir()] == ["page.html"] and page.path.read_text() == page.html
    assert page.html.index("Verdict") < page.html.index("<dl>") and page._repr_html_().startswith("<iframe")
    with pytest.raises(msbtm.InputError, match=r"ends in \.html"):
        msbtm.report(frames, tmp_path)


def test_plots_draw_on_the_axis_that_they_are_given(frames):
    axes = Figure().subplots(4)
    assert msbtm.plot_particles(frames, axes[0], time=0.5).get_title() == "t = 0.5"
    x, density = msbtm.plot_density(frames, axes[1]).lines[0].get_data()
    assert np.trapezoid(np.nan_to_num(density), x) == pytest.approx(1, abs=0.02)
    assert msbtm.plot_marginals(frames, axes[2], dims=0) is axes[2] and axes[2].patches
    np.testing.assert_array_equal(msbtm.plot_series(frames, "entropy", axes[3]).lines[0].get_ydata(), frames.entropy)
    with pytest.raises(msbtm.InputError, match="Did you mean 'entropy'"):
        msbtm.plot_series(frames, "entopy", axes[3])
    with pytest.raises(msbtm.InputError, match="no coordinate"):
        msbtm.plot_density(frames, axes[1], dims="speed")


def test_a_run_stops_once_it_is_steady_or_says_that_it_is_not(tmp_path):
    for _ in range(2):
        settled = solve(well(0.2), particles=512, end=500, every=1, steady=True, out=tmp_path)
    x = np.linspace(-3, 3, 2001)
    exact = np.exp(-(x**4 / 4 + 0.3 * x**2 / 2) / 0.3)
    assert 2 * settled.steady_from <= settled.time[-1] < 40
    assert settled.covariance[-1].values.item() == pytest.approx(exact @ x**2 / exact.sum(), rel=0.01)
    with pytest.warns(msbtm.AccuracyWarning, match="not confirmed steady"):
        solve(well(), end=1, steady=True, **SMALL)


def test_other_numbers_compile_nothing_and_give_their_own_answer(frames):
    events = []

    def note(event, *_, **__):
        events.append(event)

    solve(well(), end=1, **SMALL)
    jax.monitoring.register_event_duration_secs_listener(note)
    other = solve(well(2.0, mean=-0.3), end=1, seed=3, **SMALL)
    jax.monitoring.unregister_event_duration_listener(note)
    assert not [event for event in events if "backend_compile" in event or "to_mlir" in event]
    assert other["mean"][-1] < -0.4 and frames["mean"][-1] > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "stop",
    [signal.SIGKILL, *(pytest.param(each, marks=pytest.mark.long) for each in (signal.SIGINT, signal.SIGTERM))],
    ids=lambda each: each.name,
)
def test_a_run_that_is_killed_resumes_to_the_same_bits(stop, tmp_path):
    sizes = {**SMALL, "end": 5, "devices": 1, "settings": {"checkpoint.every": 0}}
    script = (
        f"{SOURCE}"
        # A shell starts its background jobs with SIGINT ignored.
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"try: msbtm.solve(well(), out='cut', **{sizes})\n"
        "except KeyboardInterrupt as error: print('kept', error.frames.sizes['time'])"
    )
    msbtm.solve(well(), out=tmp_path / "whole", **sizes)
    hold = Hold(tmp_path / "cut")
    process = subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, env=hold.environment, stdout=subprocess.PIPE, text=True
    )
    hold.wait(process)
    process.send_signal(stop)
    assert ("kept" in outcome(process, 0 if stop == signal.SIGINT else -stop)) == (stop == signal.SIGINT)
    assert msbtm.open_run(tmp_path / "cut").time[-1] < 5
    msbtm.solve(well(), out=tmp_path / "cut", **sizes)
    assert_identical(tmp_path / "cut", tmp_path / "whole")

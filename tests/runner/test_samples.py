"""`recipe = "samples"` in folders, commands and analyses, none of which may count on a score."""

import json
import shutil
import signal

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import msbtm as library
from msbtm.storage.folder import Folder
from msbtm.storage.frames import OF_THE_SCORE
from validation.commands import Hold, msbtm, outcome, sets, start, stored, summary_of, team

HARMONIC = ["harmonic", "--devices=1", *sets(recipe="samples", particles=1024, time__end=0.4, output__every=0.1)]
EXTRAS = sets(baselines='["sde", "noise_free"]', check__paths=1024, output__particles=512)
LEAVING = """
import jax.numpy as jnp
import msbtm

def build():
    exits = {"upper": lambda t, x: 1 - x[0], "lower": lambda t, x: x[0] + 1}
    return msbtm.Problem(drift=lambda t, x: jnp.ones(1), noise=1.0, initial=msbtm.Point(0), exits=exits)
"""


def figures_of(folder):
    return {file.stem for file in folder.glob("figures/*.png")}


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """A finished run with its report, and what the command printed. Do not change it."""
    folder = tmp_path_factory.mktemp("samples") / "run"
    return folder, msbtm("run", *HARMONIC, *EXTRAS, "--report", "--out", folder)


@pytest.fixture(scope="module")
def leaving(tmp_path_factory):
    """The arguments of a run with exits, and its finished folder. Do not change it."""
    root = tmp_path_factory.mktemp("leaving")
    (root / "model.py").write_text(LEAVING)
    settings = sets(recipe="samples", particles=1003, output__every=0.1, checkpoint__every=0)
    msbtm(*(arguments := ["run", f"{root}/model.py:build", "--devices=1", *settings]), "--out", root / "run")
    return arguments, root / "run"


@pytest.fixture(scope="module")
def at_rest():
    """A linear equation in 4 dimensions, whose variance is within 1% of its last from t = 2.3 on."""
    problem = library.Problem(drift=lambda t, x: -x, diffusion=1, initial=library.Gaussian([0] * 4, 0.01))
    return library.solve(problem, recipe="samples", particles=1024, end=20, every=0.5, steady=True, devices=1)


@pytest.mark.slow
def test_a_run_is_summarised_and_reported_with_no_word_of_a_score(reported):
    folder, output = reported
    assert "covariance trace" in output and "agrees with 1,024 SDE paths" in output
    assert not any(word in output for word in ("Fisher", "entropy", "Network", "flow"))
    assert figures_of(folder) == {"particles", "density", "moments", "check", "comparisons", "steps"}
    assert "<h2>Histogram" in (folder / "report.html").read_text()
    frames = library.open_run(folder)
    assert frames.sizes["particle"] == 512 and not {*OF_THE_SCORE} & {*frames} and (frames.noise == 1).all()
    assert not (folder / "history.zarr").exists() and "finished" in msbtm("status", folder)


@pytest.mark.slow
def test_the_metrics_are_those_of_the_positions(reported):
    found = library.metrics(reported[0])
    traces = {f"{prefix}covariance_trace" for prefix in ("", "exact_", "sde_", "noise_free_")}
    assert set(found) == traces | {"sde_total_variation", "noise_free_total_variation"}
    np.testing.assert_allclose(found.covariance_trace, found.exact_covariance_trace, rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "end"), [("vortex", 1.02), ("landau", 0.02)])
def test_a_known_answer_that_needs_the_flow_is_left_out(name, end, tmp_path):
    settings = sets(recipe="samples", particles=256, time__end=end)
    output = msbtm("run", name, "--devices=1", *settings, "--out", tmp_path)
    assert "  relative " in output and "turning" not in output and "density" not in output


def test_it_stops_once_it_is_steady(at_rest):
    assert 1 <= at_rest.steady_from <= 4 and not at_rest.warnings


def test_the_particles_are_drawn(at_rest):
    assert library.plot_particles(at_rest, Figure().subplots()).lines
    assert len(library.plot_marginals(at_rest, Figure().subplots()).patches) == 4
    assert len(library.plot_series(at_rest, "covariance", Figure().subplots()).lines) == 4


@pytest.mark.slow
def test_a_report_in_many_dimensions_says_why_it_has_no_bounds(at_rest):
    page = library.report(at_rest, entropy_bounds=True).html
    assert "<h2>Marginals" in page and "<h2>Entropy" not in page and "gives no entropy" in page


@pytest.mark.parametrize(
    "ask",
    [
        lambda run: library.density(run, 0.5, np.zeros(4)),
        lambda run: library.density(run, 0.5, np.zeros(4), tolerance=0.1),
        library.entropy_bounds,
        library.plot_density,
        library.plot_series,
        lambda run: library.plot_series(run, "total_current"),
    ],
)
def test_what_needs_a_density_names_the_remedy(at_rest, ask):
    with pytest.raises(library.InputError, match=r'"samples" gives no .* recipe = "fast", or .* histogram'):
        ask(at_rest)


@pytest.mark.slow
def test_the_density_command_names_the_remedy(leaving, tmp_path):
    np.save(points := tmp_path / "points.npy", np.zeros((1, 1)))
    files = "--points", points, "--out", tmp_path / "found.npy"
    assert 'no velocity. Run with recipe = "fast"' in msbtm(
        "density", leaving[1], "--time=1", "--quantity=velocity", *files, status=2
    )


@pytest.mark.slow
def test_a_run_with_exits_that_is_stopped_killed_and_extended_has_the_same_bits(leaving, tmp_path):
    arguments, unbroken = leaving
    for frames, sent, status in ((2, signal.SIGTERM, 75), (5, signal.SIGKILL, -signal.SIGKILL)):
        hold = Hold(tmp_path, frames)
        hold.wait(process := start(*arguments, *sets(time__end=0.8), "--out", tmp_path, env=hold.environment))
        process.send_signal(sent)
        outcome(process, status)
    assert "Resuming from t = 0.4" in msbtm("resume", tmp_path, "--devices=1", *sets(time__end=1))
    xarray.testing.assert_equal(stored(tmp_path), stored(unbroken))
    assert 0.3 < stored(tmp_path).exited[-1].sum() < 0.9


@pytest.mark.slow
def test_a_lost_file_is_noticed_and_computed_again(reported, tmp_path):
    folder = shutil.copytree(reported[0], tmp_path / "copy")
    assert Folder.at(folder).loss(thorough=True) is None
    (folder / "trajectory.zarr/position/c.0.0.0").unlink()
    assert "failed" in msbtm("status", folder)
    assert "computed again" in msbtm("resume", folder, "--devices=1")
    xarray.testing.assert_equal(stored(folder), stored(reported[0]))


@pytest.mark.slow
def test_two_processes_stop_and_one_goes_on_in_the_same_law(leaving, tmp_path):
    (arguments, unbroken), hold = leaving, Hold(tmp_path, 4)
    hold.wait(*(ranks := team(2, *arguments, "--out", tmp_path, env=hold.environment)))
    ranks[0].terminate()
    for rank in ranks:
        outcome(rank, 75)
    assert summary_of(tmp_path)["devices"]["processes"] == 2
    msbtm("resume", tmp_path, "--devices=1")
    # One standard error of independent samples is 0.016.
    np.testing.assert_allclose(stored(tmp_path).exited, stored(unbroken).exited, atol=0.02)
    assert "<h2>Mass" in library.report(tmp_path).html


@pytest.mark.slow
def test_a_sweep_over_the_recipe_opens_and_is_reported(tmp_path):
    study = 'problem = "harmonic"\nparticles = 256\ntime.end = 0.1\ncheck.paths = 0\n'
    (tmp_path / "study.toml").write_text(study + '[sweep]\nrecipe = ["samples", "fast"]')
    msbtm("run", tmp_path / "study.toml", "--devices=1", "--report", "--out", out := tmp_path / "sweep")
    sweep = library.open_sweep(out).load()
    assert np.isfinite(sweep.position).all() and figures_of(out) == {"tasks"}
    for name in ("entropy", "score"):
        assert sweep[name].sel(recipe="samples").isnull().all() and sweep[name].sel(recipe="fast").notnull().all()


@pytest.mark.slow
def test_its_steps_are_timed(tmp_path):
    msbtm("scale", *HARMONIC, "--steps=2", "--out", tmp_path)
    assert json.loads((tmp_path / "scaling.json").read_text())["points"][0]["seconds_per_step"] > 0


@pytest.mark.slow
def test_it_fits_a_snapshot():
    def relaxing(rate):
        return library.Problem(drift=lambda t, x: -rate * x, diffusion=0.4, initial=library.Gaussian(jnp.ones(1), 0.2))

    variance = 0.2 * np.exp(-1.5) + 0.4 / 1.5 * -np.expm1(-1.5)
    data = {0.5: np.random.default_rng(0).normal(np.exp(-0.75), variance**0.5, 2000)}
    best = library.fit(relaxing, {"rate": 1.0}, data=data, devices=1, settings={"recipe": "samples"})
    assert abs(best.parameters["rate"] - 1.5) < 3 * best.standard_errors["rate"] < 0.2
    assert not best.warnings and "score" not in best.frames

"""Folders that earlier releases wrote must open and resume. Never regenerate the fixtures or change their data."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from scipy import stats

import msbtm as library
from msbtm.storage.checkpoints import Checkpoints
from msbtm.storage.files import FORMAT_VERSION
from msbtm.storage.folder import Folder
from validation.commands import msbtm, sets, stored, summary_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
RUNS = ("version_1", "version_1_mesh", "version_1_paper", "version_1_sweep/task-0000")


def copy_of(name, tmp_path):
    return shutil.copytree(FIXTURES / name, tmp_path / "old")


def density_at_the_last_frame(run):
    last = library.open_run(run).isel(time=-1).load()
    found = library.density(run, float(last.time), last.position)
    assert np.abs(found.log_density.values - last.log_density.values).mean() < 0.03  # `density` smooths them.
    return found


def assert_continues(run, name, times):
    """Check that `run` extends a fixture unchanged. `name` is the fixture's name, or the path of an unpacked one."""
    for store, along in (("trajectory.zarr", "time"), ("history.zarr", "step")):
        before = stored(FIXTURES / name, store)
        xarray.testing.assert_equal(stored(run, store)[list(before)].isel({along: slice(before.sizes[along])}), before)
    frames = library.open_run(run).load()
    assert frames.time.values.tolist() == times and np.isfinite(frames.position).all()
    assert summary_of(run)["state"] == "finished" and Folder.at(run).loss(thorough=True) is None


@pytest.mark.parametrize("name", [*RUNS, "version_2_sweep/task-0000", "version_2_solve"])
def test_it_opens_whole(name):
    xarray.testing.assert_equal(library.open_run(FIXTURES / name).load(), stored(FIXTURES / name))
    assert Folder.at(FIXTURES / name).loss(thorough=True) is None


def test_format_version_1_opens_and_resumes(tmp_path):
    old = copy_of("version_1", tmp_path)
    before, found = library.open_run(old).load(), density_at_the_last_frame(old)
    assert "Resuming from t = 0.1" in msbtm("resume", old, "--devices=1", *sets(time__end=0.2))
    assert np.isnan(stored(old).check_gap).values.tolist() == [True] * 3 + [False] * 2
    assert_continues(old, "version_1", [0, 0.05, 0.1, 0.15, 0.2])
    # The checkpoint's state must carry on from the last frame, along the velocity there.
    moved = (stored(old).position[3] - before.position[-1]) / 0.05
    assert np.abs(moved.values - found.velocity.values).mean() < 0.1 * np.abs(found.velocity.values).mean()
    checkpoints = Checkpoints(old / "checkpoints")
    assert [checkpoints.format_version(step) for step in checkpoints.steps()] == [FORMAT_VERSION, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["version_2_sweep/task-0000", *(pytest.param(name, marks=pytest.mark.long) for name in RUNS[:3])]
)
def test_backward_paths_confirm_the_stored_density(name):
    last = library.open_run(FIXTURES / name).isel(time=-1, particle=slice(16)).load()
    found = library.density(FIXTURES / name, float(last.time), last.position, tolerance=0.02)
    assert found.converged.all() and np.abs(found.log_density.values - last.log_density.values).mean() < 0.05


def test_the_command_that_began_a_version_1_run_still_continues_it(tmp_path):
    from msbtm.runner.job import Job, inherited_from

    old = Folder.at(copy_of("version_1", tmp_path))
    given = {name: value for name, value in old.settings().flat().items() if not name.startswith("training")}
    del given["time.tolerance"], given["network.clusters"], given["network.pair_features"]
    assert Job.of(given, old.path, inherited_from(old)).settled_in(old).training.batch == 1024


@pytest.mark.slow
def test_a_mesh_run_that_stopped_between_frames_resumes(tmp_path):
    old = copy_of("version_1_mesh", tmp_path)
    density_at_the_last_frame(old)
    assert "Resuming from t = 0.12, step 9" in msbtm("resume", old, "--devices=1")
    assert_continues(old, "version_1_mesh", [0, 0.1, 0.2])


@pytest.mark.slow
def test_a_paper_run_extends(tmp_path):
    old = copy_of("version_1_paper", tmp_path)
    density_at_the_last_frame(old)
    assert "Resuming from t = 0.004" in msbtm("resume", old, "--devices=1", *sets(time__end=0.006))
    assert_continues(old, "version_1_paper", [0, 0.002, 0.004, 0.006])


def assert_goes_on_as_its_release_did(run, name):
    """Beside each fixture are the positions at which that release ended the same extension."""
    expected = np.load(FIXTURES / f"{name}_extended.npy")
    assert np.abs(stored(run).position[-1].values - expected).mean() < 1e-3 * expected.std()


def test_a_version_2_sweep_with_a_model_file_extends(tmp_path):
    old = copy_of("version_2_sweep", tmp_path)
    assert np.isfinite(density_at_the_last_frame(old / "task-0000").velocity).all()
    assert "Resuming from t = 0.2" in msbtm("resume", old, "--devices=1", *sets(time__end=0.3))
    assert_continues(old / "task-0000", "version_2_sweep/task-0000", [0, 0.1, 0.2, 0.3])
    assert_goes_on_as_its_release_did(old / "task-0000", "version_2_sweep")


def test_a_version_2_folder_of_solve_knows_its_equation_and_extends(tmp_path):
    def between_walls(speed):
        start = library.Gaussian([0.5], 0.01)
        return library.Problem(drift=lambda t, x: speed * (t - x), diffusion=0.1, bounds=(0, 1), initial=start)

    old, sizes = copy_of("version_2_solve", tmp_path), {"particles": 256, "every": 0.1, "end": 0.3, "devices": 1}
    density_at_the_last_frame(old)
    with pytest.raises(library.InputError, match="a number"):
        library.solve(between_walls(2.00001), out=old, **sizes)
    library.solve(between_walls(2.0), out=old, **sizes)
    assert_continues(old, "version_2_solve", [0, 0.1, 0.2, 0.3])
    assert_goes_on_as_its_release_did(old, "version_2_solve")


@pytest.mark.slow
def test_a_version_2_run_keeps_clusters_that_a_new_one_would_lack_and_stays_a_pure_flow(tmp_path):
    start = library.Gaussian([0.2, 0, -0.1], 0.2)
    problem = library.Problem(drift=lambda t, x: x - x**3, diffusion=0.2, initial=start)
    old, sizes = copy_of("version_2_clusters", tmp_path), {"particles": 1024, "every": 0.1, "devices": 1}
    frames = library.solve(problem, end=0.2, out=old, settings={"check.paths": 0}, **sizes)
    assert summary_of(old)["chosen"]["clusters"] == 16 and Folder.at(old).settings().flow.noise == 0
    assert_continues(old, "version_2_clusters", [0, 0.1, 0.2])
    assert_goes_on_as_its_release_did(old, "version_2_clusters")
    before = frames.sel(time=0.1)
    found = library.density(frames, 0.1, before.position)
    assert np.nanmean(abs(found.score.values - before.score.values)) < 1e-3 * abs(before.score).mean()


@pytest.mark.slow
def test_a_sweep_extends_its_finished_task_and_starts_the_other(tmp_path):
    old = copy_of("version_1_sweep", tmp_path)
    sweep = library.open_sweep(old).load()
    np.testing.assert_array_equal(sweep.position[0], stored(old / "task-0000").position)
    assert sweep.position[1].isnull().all()
    density_at_the_last_frame(old / "task-0000")
    assert "Resuming from t = 0.1" in msbtm("resume", old, "--devices=1", *sets(time__end=0.15))
    assert_continues(old / "task-0000", "version_1_sweep/task-0000", [0, 0.05, 0.1, 0.15])
    assert np.isfinite(library.open_sweep(old).position).all()

    shutil.rmtree(old / "task-0001/trajectory.zarr")
    with pytest.raises(library.InputError, match=r"task-0001/trajectory\.zarr is missing"):
        library.open_sweep(old)
    output = msbtm("resume", old, "--devices=1")
    assert output.count("finished already") == output.count("computed again") == 1
    assert np.isfinite(library.open_sweep(old).position).all()


@pytest.mark.parametrize("name", RUNS)
def test_every_truncated_file_is_noticed_and_every_missing_one_that_cannot_have_been_left_out(tmp_path, name):
    old = Folder.at(copy_of(name, tmp_path))
    for file in sorted(old.path.glob("*.zarr/*/c.*")):
        content = file.read_bytes()
        file.write_bytes(content[:-1])
        assert old.loss().file == file
        file.unlink()
        if file.parent.name not in ("rejected_steps", "updates"):
            assert old.loss().file == file
        file.write_bytes(content)


@pytest.mark.parametrize("file", ["trajectory.zarr/zarr.json", "checkpoints/*/manifest.json"])
def test_a_newer_format_is_refused(tmp_path, file):
    folder, newer = copy_of("version_1", tmp_path), FORMAT_VERSION + 1
    for path in folder.glob(file):
        path.write_text(path.read_text().replace('"format_version": 1', f'"format_version": {newer}'))
    assert f"format version {newer}" in msbtm("resume", folder, *sets(time__end=0.2), status=2)


@pytest.fixture
def version_3(tmp_path):
    """Unpack a fixture twice: to resume, and to compare with. It is zipped since its chunks are mostly padding."""

    def unpacked(name):
        shutil.unpack_archive(FIXTURES / f"version_3_{name}.zip", tmp_path / "kept")
        return shutil.copytree(tmp_path / "kept", tmp_path / "old"), tmp_path / "kept"

    return unpacked


@pytest.mark.parametrize("name", ["sweep", "paper", "formula", "noise", "exits", "observables"])
def test_version_3_opens_whole(version_3, name):
    run = version_3(name)[0] / ("task-0000" if name == "sweep" else "")
    xarray.testing.assert_equal(library.open_run(run).load(), stored(run))
    assert stored(run).format_version == 3 and Folder.at(run).loss(thorough=True) is None
    checkpoints = Checkpoints(run / "checkpoints")
    assert checkpoints.newest_usable(stored(run).sizes["time"], None, pytest.fail) == summary_of(run)["steps"]


@pytest.mark.slow
def test_a_version_3_sweep_extends_with_its_check_and_its_baseline(version_3):
    old, kept = version_3("sweep")
    run = old / "task-0000"
    assert np.isfinite(density_at_the_last_frame(run).velocity).all()
    assert "Resuming from t = 0.2" in msbtm("resume", old, "--devices=1", *sets(time__end=0.3))
    assert_continues(run, kept / "task-0000", [0, 0.1, 0.2, 0.3])
    assert_goes_on_as_its_release_did(run, "version_3_sweep")
    assert summary_of(run)["check"]["state"] == "agrees" and np.isfinite(stored(run).check_gap[-1])
    # Each path goes on from where it was, with a variance of about 2Dt.
    assert float(stored(run).sde_position.diff("time")[-1].var()) == pytest.approx(2 * 0.3 * 0.1, rel=0.2)


@pytest.mark.slow
def test_a_version_3_paper_run_extends(version_3):
    old, kept = version_3("paper")
    density_at_the_last_frame(old)
    assert "Resuming from t = 0.004" in msbtm("resume", old, "--devices=1", *sets(time__end=0.006))
    assert_continues(old, kept, [0, 0.002, 0.004, 0.006])
    assert_goes_on_as_its_release_did(old, "version_3_paper")


@pytest.mark.slow
def test_a_version_3_run_from_a_formula_knows_its_start_and_extends(version_3):
    old, kept = version_3("formula")
    start = library.Density(lambda x: -jnp.sum(x**4), 2)
    problem = library.Problem(drift=lambda t, x: -4 * x**3, diffusion=1, initial=start)
    settings = {"check.paths": 0, "network.width": 8, "flow.noise": 0}
    assert np.isfinite(library.density(old, 0.05, stored(old).position[-1]).log_density).all()
    library.solve(problem, particles=256, end=0.1, every=0.05, devices=1, out=old, settings=settings)
    assert_continues(old, kept, [0, 0.05, 0.1])
    assert_goes_on_as_its_release_did(old, "version_3_formula")


@pytest.mark.slow
def test_a_version_3_noisy_run_that_stopped_between_frames_keeps_to_its_law(version_3):
    def law(t):
        """Of each coordinate of this Ornstein-Uhlenbeck process."""
        return stats.norm(np.array([2, -1]) * np.exp(-t), (0.5 - 0.4 * np.exp(-2 * t)) ** 0.5)

    def log_density_error(t):
        x = stored(old).position.sel(time=t).values
        return np.abs(library.density(old, t, x).log_density.values - law(t).logpdf(x).sum(axis=1)).mean()

    old, kept = version_3("noise")
    assert log_density_error(0.25) < 0.1
    assert "Resuming from t = 0.275, step 19" in msbtm("resume", old, "--devices=1")
    assert_continues(old, kept, [0, 0.25, 0.5, 0.75, 1])
    assert Folder.at(old).settings().flow.noise == 0.5 and log_density_error(1) < 0.1
    for t in (0.5, 1):
        assert stats.kstest(law(t).cdf(stored(old).position.sel(time=t)), "uniform").pvalue.min() > 1e-3


@pytest.mark.slow
def test_a_version_3_run_with_exits_that_stopped_between_frames_carries_on_its_ledger(version_3):
    """With a drift and a noise of 1, a path from 0 leaves (−1, 1) in tanh 1 on average. `upper` is the top's share.

    It is then reset to 0, and all the while the mass decays at the rate 1/2.
    """
    (old, kept), upper = version_3("exits"), 1 / (1 + np.exp(-2))
    before, points = stored(kept).isel(time=-1), np.linspace(-0.8, 0.9, 100)
    assert np.trapezoid(library.density(old, 0.5, points).density, points) == pytest.approx(np.exp(-0.25), rel=0.05)
    assert "Resuming from t = 0.6" in msbtm("resume", old, "--devices=1")
    assert_continues(old, kept, (np.arange(17) / 4).tolist())
    frames = stored(old)
    last, left = frames.isel(time=-1), np.isfinite(before.exit_time.values)
    np.testing.assert_allclose(frames.log_mass, -frames.time / 2, atol=1e-3)
    np.testing.assert_allclose(frames.exited.diff("time"), frames.exit_rate[1:] / 4, atol=1e-4)
    for name in ("exit_time", "exit_position", "exit_index"):
        np.testing.assert_array_equal(last[name][left], before[name][left])
    # The limits are about four standard errors.
    assert float((last.exit_index == 0).mean()) == pytest.approx(upper, abs=0.06)
    assert float(last.exit_time.mean()) == pytest.approx(np.tanh(1), abs=0.1)
    # They are steady by now. The first has the exits that the checkpoint held and no frame did.
    rates = (frames.exit_rate / np.exp(-(frames.time - 0.125) / 2))[3:]
    assert float(rates[0].sum()) == pytest.approx(1 / np.tanh(1), rel=0.25)
    np.testing.assert_allclose(rates.mean("time"), np.array([upper, 1 - upper]) / np.tanh(1), atol=0.1)


@pytest.mark.slow
def test_a_version_3_run_with_observables_gains_their_means_and_error_bars(version_3):
    old, kept = version_3("observables")
    start, observables = library.Gaussian([1, 0, 0], 0.5), {"square": lambda x: x[0] ** 2}
    problem = library.Problem(drift=lambda t, x: -x, diffusion=0.5, initial=start, observables=observables)
    settings = {"network.width": 8, "flow.noise": 1, "check.paths": 300}
    frames = library.solve(problem, particles=128, end=0.2, every=0.1, devices=1, out=old, settings=settings)
    assert_continues(old, kept, [0, 0.1, 0.2])
    square = frames.sel(observable="square")
    assert square.expectation.isnull().values.tolist() == [True, True, False]
    assert abs(square.expectation[-1] - 0.5 - np.exp(-0.4)) < 3 * square.expectation_error[-1] < 1

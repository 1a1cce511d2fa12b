import numpy as np
import pandas as pd
import pytest

import msbtm
from validation.commands import msbtm as command
from validation.commands import stored
from validation.coupled import CASES, swimmer_histogram
from validation.targets import exact_harmonic, run_in, swarm_density_at_the_particles


@pytest.fixture(scope="module")
def harmonic(tmp_path_factory):
    return run_in(
        tmp_path_factory.mktemp("harmonic"),
        "harmonic",
        time__end=1,
        output__every=0.25,
        baselines=["sde", "noise_free"],
    )


def test_score_velocity_and_current_equal_the_exact_ones(harmonic):
    exact = exact_harmonic()
    start = exact.mean(0) + 0.4 * np.random.default_rng(0).uniform(-1, 1, (20, 2))
    x, velocity = exact.path(0.5, start), (exact.path(0.5001, start) - exact.path(0.4999, start)) / 2e-4
    found = msbtm.density(msbtm.open_run(harmonic), 0.5, x)
    np.testing.assert_allclose(found.score, exact.score(0.5, x), atol=0.01)
    np.testing.assert_allclose(found.velocity, velocity, atol=0.01)
    np.testing.assert_allclose(found.current, np.exp(exact.log_density(0.5, x))[:, None] * velocity, atol=0.01)


def test_metrics_against_the_exact_density_and_the_baselines(harmonic):
    found, frames = msbtm.metrics(harmonic), stored(harmonic)
    for name in ("relative_fisher", "sde_relative_fisher", "kl"):
        assert 0 <= found[name].values.max() < 3e-6, name
    np.testing.assert_allclose(found.entropy, found.exact_entropy, atol=5e-4)
    np.testing.assert_allclose(found.noise_free_covariance_trace, 0.5 * np.exp(-3 * found.time), rtol=0.03)
    cells = [np.histogram2d(*frames[name][-1].values.T, 12, [(-3, 3)] * 2)[0] for name in ("position", "sde_position")]
    assert float(found.sde_total_variation[-1]) == pytest.approx(np.abs(cells[0] - cells[1]).sum() / 300)


@pytest.mark.long
def test_a_mesh_run_gives_its_particles_own_density():
    [(gap, limit)] = swarm_density_at_the_particles(0, "mesh").values()
    assert gap <= limit


def test_points_beyond_the_particles_are_flagged(unbroken, tmp_path):
    (tmp_path / "points.csv").write_text(";speed;note;place\n7;0,2;near;0,1\n2;0;;2,5\n4;9;far;0\n")
    output = command(
        "density",
        unbroken,
        "--time=0.8",
        "--points",
        tmp_path / "points.csv",
        "--columns=place,speed",
        "--out",
        tmp_path / "found.npy",
    )
    assert "2 of them lie outside" in output
    assert np.isnan(np.load(tmp_path / "found.npy")).tolist() == [False, True, True]


def test_a_data_frame_of_points_is_matched_by_name(unbroken):
    table = pd.DataFrame({"v": [0.2, -0.1], "note": ["a", None], "x": [0.1, 0.3]}, index=[7, 2])
    assert msbtm.density(unbroken, 0.8, table).position.values.tolist() == [[0.1, 0.2], [0.3, -0.1]]


@pytest.mark.parametrize(
    ("time", "points", "message"), [(0.6, [[0, 0]], "nearest is t = 0.5"), (1, [[0, 0, 0]], r"Give \(n, 2\)")]
)
def test_bad_requests_get_their_remedy(harmonic, time, points, message):
    with pytest.raises(msbtm.InputError, match=message):
        msbtm.density(harmonic, time, points)


def test_a_run_opens_lazily_with_every_variable(unbroken):
    frames = msbtm.open_run(unbroken)
    assert frames.position.chunks and frames.position.dims == ("time", "particle", "dim")
    assert frames.dim.values.tolist() == ["x", "v"] and frames.format_version == 4
    assert {
        "score",
        "log_density",
        "mean",
        "covariance",
        "entropy",
        "entropy_rate",
        "loss",
        "updates",
    } <= set(frames)
    np.testing.assert_allclose(frames.position.mean("particle"), frames["mean"], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "error", "entropy", "claimed"),
    [
        pytest.param("mean field", 0.01, 0.003, 2, marks=pytest.mark.slow),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in (
                ("bent 10", 0.12, 0.05, 1.5),
                ("bent 20", 0.4, 0.2, 1.5),
                ("ring 6", 0.1, 0.05, 2.3),  # The stated error is 2.1 times the true one.
                ("ring 16", 0.2, 0.08, 2),
                ("swaying 8", 0.2, 0.05, 2),
            )
        ),
    ],
)
def test_the_default_density_in_coupled_dimensions(name, error, entropy, claimed, request):
    if request.node.get_closest_marker("long"):
        request.getfixturevalue("optimised")
    case = CASES[name]
    frames, points = case.solve(2048 if name == "mean field" else 8192, devices=1), case.samples(2000)
    found = msbtm.density(frames, case.end, points)
    measured = np.nanmean(np.abs(found.log_density.values - case.log_density(points)))
    assert measured < error and abs(frames.entropy[-1] - case.entropy) < entropy
    assert 0.7 < found.density_error / measured < claimed
    if name == "mean field":
        by_paths = msbtm.density(frames, case.end, points[:32], tolerance=0.05)
        errors = np.abs(by_paths.log_density.values - case.log_density(points[:32]))
        assert errors.mean() < 0.04 and np.sum(errors < 2 * by_paths.standard_error.values) >= 27


@pytest.mark.long
def test_the_swimmers_density_against_a_fine_histogram(optimised):
    points, masses, exact = swimmer_histogram()
    found = msbtm.density(msbtm.solve(msbtm.builtin("swimmer"), particles=5000, end=2.5, devices=1), 2.5, points)
    known = found.trusted.values
    error = np.average(np.abs(found.log_density.values - exact)[known], weights=masses[known])
    assert error < 0.05 and 0.7 < found.density_error / error < 2

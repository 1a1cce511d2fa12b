"""The density and the entropy by weighted paths, against grids and exact answers."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import msbtm
from msbtm.analysis import to_tolerance
from msbtm.analysis.sources import source_of
from msbtm.analysis.walking import Walk, walk_to
from msbtm.analysis.weights import GROUP
from msbtm.runner.watchers import Watcher
from validation.commands import msbtm as command
from validation.coupled import CASES, OnAGrid
from validation.equations import CASES as ON_A_LINE
from validation.equations import TABLE, Case
from validation.parts import assembly_of
from validation.targets import solve

UNCHECKED = {"check.paths": 0}
PURE = {**UNCHECKED, "flow.noise": 0}  # With no companion to compile
POOR = {**PURE, "network.width": 1}
WELLS = OnAGrid(Case(lambda m, t, x: x - x**3, None, 0.3, (0.3,), 0.5, (-3.5, 3.5), 3))


def assert_covered(found, exact, tolerance):
    errors = np.abs(found.log_density.values - exact)
    assert found.converged.all() and (found.standard_error <= tolerance).all() and not found.warnings
    assert errors.mean() < 1.2 * tolerance and np.mean(errors < 2 * found.standard_error.values + 2e-3) > 0.8


@pytest.fixture(scope="module")
def poor():
    return solve(WELLS.problem(), particles=512, end=3, every=3, settings=POOR)


@pytest.mark.slow
def test_a_poor_score_costs_paths_and_no_bias(poor):
    points = np.append(WELLS.samples(14), [-2.1, 2.2])
    assert np.nanmean(np.abs(msbtm.density(poor, 3, points).log_density - WELLS.log_density(points))) > 0.06
    assert_covered(msbtm.density(poor, 3, points, tolerance=0.05), WELLS.log_density(points), 0.05)


@pytest.mark.slow
def test_resampling_keeps_the_mean(poor, monkeypatch):
    monkeypatch.setattr("msbtm.analysis.to_tolerance._stages", lambda *_: 6)
    monkeypatch.setattr("msbtm.analysis.to_tolerance._resampling_pays", lambda *_: True)
    points = WELLS.samples(8)
    assert_covered(msbtm.density(poor, 3, points, tolerance=0.02), WELLS.log_density(points), 0.02)


@pytest.fixture(scope="module", params=["half-line", "interval"])
def absorbed(request):
    """A run with exits, its log-density at t = 1 by images, and a point whose paths need resampling."""
    drift, images, far = (0, [0], 6) if request.param == "half-line" else (1, [-8, -4, 0, 4, 8], 1.9999)
    exits = {"low": lambda t, x: x[0]} | ({"high": lambda t, x: 2 - x[0]} if drift else {})
    problem = msbtm.Problem(drift=lambda t, x: drift + 0 * x, noise=1, initial=msbtm.Gaussian([1], 0.04), exits=exits)

    def log_density(x):
        y = np.linspace(0, 2, 401)[:, None]
        passing = sum(stats.norm.pdf(x - y + shift) - stats.norm.pdf(x + y + shift) for shift in images)
        return np.log(
            np.trapezoid(stats.norm(1, 0.2).pdf(y) * np.exp(drift * (x - y - drift / 2)) * passing, y, axis=0)
        )

    return solve(problem, particles=512, end=1, every=1, devices=1, settings=UNCHECKED), log_density, far


@pytest.fixture
def one_device(monkeypatch):
    """Then a batch has few paths."""
    first = jax.local_devices()[:1]
    monkeypatch.setattr(jax, "local_devices", lambda: first)


@pytest.mark.slow
def test_far_points_change_neither_the_others_paths_nor_their_density(absorbed, one_device, monkeypatch):
    (frames, log_density, far), near = absorbed, np.linspace(0.8, 1.2, 16)
    resampled, backwards = set(), Walk.backwards

    def noted(walk, x, refinement, stages=1):
        resampled.update(x.ravel().tolist() if stages > 1 else ())
        return backwards(walk, x, refinement, stages)

    monkeypatch.setattr(Walk, "backwards", noted)
    with warnings.catch_warnings(action="ignore", category=msbtm.AccuracyWarning):  # The far ones may fall short.
        found = msbtm.density(frames, 1, [far] * 8 + [*near], tolerance=0.1, max_paths=2048).isel(point=slice(8, None))
    assert resampled == {float(np.float32(far))}
    errors = found.log_density.values - log_density(near)
    assert found.converged.all() and abs(errors.mean()) < 3 * found.standard_error.mean() / len(near) ** 0.5


@pytest.mark.slow
def test_resampling_keeps_the_mean_of_both_time_steps_beside_an_exit(absorbed, one_device):
    """Their difference corrects the value, so a loss of coarse paths would raise it."""
    with walk_to(source_of(absorbed[0]), 1, Watcher()) as walk:
        x = np.full((walk.size, 1), 0.5, np.float32)
        weights = (np.hstack([walk.backwards(x, 0, stages) for _ in range(12)]) for stages in (1, 32))
        plain, staged = (np.subtract(*special.logsumexp(each, axis=1)) for each in weights)
    assert abs(staged - plain) < 0.015


@pytest.mark.slow
def test_too_long_a_step_shows_in_the_error_and_is_halved(poor, monkeypatch):
    monkeypatch.setattr("msbtm.solver.policy.PATH_EXPOSURE", 0.4)
    points = np.array([-1.35, -1, 0.95, 1.05, 1.2, 1.35])  # On the barrier two long steps agree by chance.
    assert (msbtm.density(poor, 3, points, tolerance=1).standard_error > 0.05).any()
    assert_covered(msbtm.density(poor, 3, points, tolerance=0.04), WELLS.log_density(points), 0.04)


@pytest.mark.slow
def test_the_bounds_hold_the_entropy_and_close_in_on_it(poor):
    few, many = (msbtm.entropy_bounds(poor, paths=paths) for paths in (1, 3))
    room = 2 * many.standard_error
    assert few.lower < many.lower < WELLS.entropy + room and few.upper > many.upper > WELLS.entropy - room
    assert many.upper - many.lower < 0.02 and room < 0.06


@pytest.mark.long
def test_a_report_shows_the_bounds(poor):
    assert "lower bound" in msbtm.report(poor, entropy_bounds=True).html


def test_points_that_fall_short_are_marked(poor):
    with pytest.warns(msbtm.AccuracyWarning) as said:
        found = msbtm.density(poor, 3, [0.5, 1e6], tolerance=1e-4, max_paths=300)
    assert "1 of 2 points the standard error" in str(said[0].message) and "all were lost" in found.warnings[1]
    assert found.paths.max() <= 300 and not found.converged.any() and found.trusted.values.tolist() == [True, False]


class NoisyWalk:
    """Stands for a long run, whose weights vary so much and depend so on the time step that no point converges."""

    size = 4096

    def __init__(self, assembly, strides):
        self.assembly, self.strides, self.random = assembly, strides, np.random.default_rng(0)

    def backwards(self, x, refinement, stages):
        fine = self.random.normal(size=len(x) if stages == 1 else len(x) // GROUP) * (2 if stages == 1 else 0.1)
        return np.stack([fine, fine + 0.01 / 2**refinement])


@pytest.mark.parametrize("strides", [10, 500, 2000, 10_000, 100_000])
def test_a_point_that_cannot_converge_ends_within_its_budget_of_strides(strides, monkeypatch):
    walk, taken, add = NoisyWalk(assembly_of(WELLS.problem()), strides), [], to_tolerance._Tally.add

    def counted(tally, log_weights):
        taken.append(GROUP * strides * 2**tally.refinement)
        add(tally, log_weights)

    def found(budget):
        taken.clear()
        return to_tolerance.by_paths(walk, np.zeros((1, 1)), np.array([True]), 1e-3, budget, Watcher())

    monkeypatch.setattr(to_tolerance._Tally, "add", counted)
    by_default = found(None)
    assert sum(taken) <= max(2**22, GROUP * strides) and by_default["paths"] <= 2**15
    assert not by_default["converged"] and 1e-3 < by_default["standard_error"] < 1
    assert found(2**13)["paths"] == 2**13  # The user's own limit is the only one.


def test_the_start_is_exact(poor):
    found = msbtm.density(poor, 0, [5.3], tolerance=0.01)
    assert found.log_density.item() == pytest.approx(-50 - np.log(np.pi / 2) / 2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the bounds")
def test_walls_varying_noise_and_a_switch_in_time():
    case = CASES["walled"]
    frames, points = solve(case.problem(), particles=512, end=1, every=1, settings=PURE), case.samples(8)
    assert_covered(msbtm.density(frames, 1, points, tolerance=0.05), case.log_density(points), 0.05)
    assert msbtm.density(frames, 1, [1.5], tolerance=0.02).density.item() == 0


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", ["tanh kernel", "tilted ring", "driven", "D(x)", "length 1e-3"])
def test_on_a_line_with_one_frame(name):
    case = OnAGrid(ON_A_LINE[name])
    frames, points = case.solve(2048, every=case.end, devices=1, settings=UNCHECKED), case.samples(30)
    found = msbtm.density(frames, case.end, points, tolerance=0.02, max_paths=16_384)
    reached = found.converged.values  # A point behind a barrier may be marked instead.
    assert reached.mean() > 0.85
    assert_covered(found.isel(point=reached).assign_attrs(warnings=[]), case.log_density(points)[reached], 0.02)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", ["bent 10", "swaying 8", "underdamped"])
def test_in_several_dimensions(name, optimised):
    case = CASES[name]
    frames, points = case.solve(devices=1, settings=UNCHECKED), case.samples(30)
    assert_covered(msbtm.density(frames, case.end, points, tolerance=0.05), case.log_density(points), 0.05)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_points_that_spend_their_budget_say_so_and_lie_within_the_bar_reached(optimised):
    case = CASES["ring 6"]
    frames, points = case.solve(devices=1, settings=UNCHECKED), case.samples(16)
    found = msbtm.density(frames, case.end, points, tolerance=0.05)
    errors, reached = np.abs(found.log_density.values - case.log_density(points)), found.converged.values
    assert bool(found.warnings) != reached.all() and errors[reached].mean() < 1.2 * 0.05
    assert np.mean(errors < 2 * found.standard_error.values) > 0.8


@pytest.mark.slow
def test_the_command_writes_error_bars_that_cover_the_particles_values(unbroken, tmp_path):
    last = msbtm.open_run(unbroken).isel(time=-1, particle=slice(10)).load()
    np.save(tmp_path / "points.npy", np.vstack([last.position, [1, 3.5]]))
    files = "--points", tmp_path / "points.npy", "--out", tmp_path / "found.csv"
    command("density", unbroken, "--time=0.8", "--tolerance=0.1", "--max-paths=1024", *files)
    values, errors, converged = np.loadtxt(tmp_path / "found.csv", delimiter=",").T
    assert np.abs(values[:-1] - last.log_density.values).mean() < 0.06 and converged[:-1].all()
    assert -20 < values[-1] < -8 and errors.max() < 1
    assert "no error bar" in command(
        "density", unbroken, "--time=0.8", "--tolerance=1", "--quantity=score", *files, status=2
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolerance": 0}, "above 0"),
        ({"tolerance": "0.1"}, "above 0"),
        ({"tolerance": 0.1, "max_paths": 5}, "from 128"),
        ({"max_paths": 500}, "no effect"),
    ],
)
def test_bad_requests_are_refused(poor, arguments, message):
    with pytest.raises(msbtm.InputError, match=message):
        msbtm.density(poor, 3, [0], **arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": msbtm.Particles(np.linspace(-1, 1, 512)[:, None])}, "start's density is unknown"),
        ({"diffusion": lambda t, x: jnp.abs(x + 4), "bounds": (-4, None)}, "vanishes on an edge"),
    ],
)
def test_what_paths_cannot_follow_is_refused(poor, changes, message):
    from msbtm.model.equation import equation_of
    from msbtm.runner.admission import assemble
    from msbtm.runner.course import Course

    assembly = assemble(equation_of(dataclasses.replace(WELLS.problem(), **changes)), poor.encoding["msbtm"].settings)
    with pytest.raises(msbtm.InputError, match=message):
        Course(assembly, [], 1)


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (TABLE.drift, False),
        (lambda m, t, x: -m.sign(x), False),
        (ON_A_LINE["steep friction"].drift, True),
        (lambda m, t, x: -m.abs(x), True),
    ],
)
def test_a_drift_whose_derivative_misses_its_change_is_noticed(drift, expected):
    from msbtm.model.equation import equation_of
    from msbtm.model.evaluation import Evaluation
    from msbtm.model.probes import drift_has_slopes

    x, equation = (
        np.random.default_rng(0).normal(size=(512, 1)),
        equation_of(dataclasses.replace(TABLE, drift=drift).problem()),
    )
    assert drift_has_slopes(Evaluation(equation, 0, x), 0, x) == expected

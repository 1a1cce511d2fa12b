"""Exits, sinks and resets that are small, thin, oddly spelt or oddly scaled."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from validation.awkward_exits import AWKWARD, decision, half_line, with_exit
from validation.first_passage import Decision, Race

pytestmark = pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
# Few particles meet these, so sorted noise gains little on them. The others are held to half the limit.
RARELY_MET = ("sphere 0.05", "sphere 0.01", "wire")
COSTLY = ("64 faces", "strong sink", "quadratic runaway", "4 faces as one")


def marked(name):
    return pytest.param(name, marks=pytest.mark.long if name in COSTLY else pytest.mark.slow)


@pytest.mark.parametrize("name", [marked(name) for name in AWKWARD if name != "sphere 0.002"])
def test_samples_are_right_within_the_error_of_independent_ones(name, optimised):
    case = AWKWARD[name]
    with warnings.catch_warnings():
        if name == "4 faces as one":  # As the manual says, its corners may be taken for small exits.
            warnings.filterwarnings("ignore", ".*an exit that is too small", msbtm.AccuracyWarning)
        assert abs(case.standard_errors(case.solve(devices=1))) < (3 if name in RARELY_MET else 1.5)


@pytest.mark.slow
@pytest.mark.checked
def test_the_companions_small_groups_put_no_thin_sink_in_doubt():
    frames = AWKWARD["thin sink"].solve(devices=1)
    assert "agrees" in frames.check and abs(frames.mass[-1] - 0.771) < 3 * frames.mass_error[-1] < 0.05


@pytest.mark.long
@pytest.mark.checked
@pytest.mark.parametrize(
    "name", ["sphere 0.01", "sign", "tiny ball", "late start", "refractory", "runaway", "extinction"]
)
def test_so_is_the_default_recipe(name, optimised):
    case = AWKWARD[name]
    with warnings.catch_warnings():  # A mark would lose to the module's.
        warnings.filterwarnings("ignore", ".*log-density is confirmed", msbtm.AccuracyWarning)
        assert abs(case.standard_errors(case.solve(devices=1, recipe="fast"))) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "arguments", "message"),
    [
        (AWKWARD["sphere 0.002"], {}, "too small or too thin"),
        (half_line(lambda x: jnp.where(abs(x[0]) > 0.01, 1.0, -1.0)), {}, "too small or too thin"),
        (AWKWARD["thin sink"], {"step": 0.01}, "thin sink"),
    ],
    ids=["tiny sphere", "sheet with no slope", "long steps"],
)
def test_what_cannot_be_resolved_is_reported(case, arguments, message, optimised):
    with pytest.warns(msbtm.AccuracyWarning):
        assert message in " ".join(case.solve(devices=1, **arguments).warnings)


def test_the_scale_of_an_exits_function_changes_no_mass():
    plain, scaled = (decision(scale).solve(512, devices=1) for scale in (1.0, 2.0**-70))
    np.testing.assert_allclose(scaled.exited, plain.exited, rtol=1e-5)


@pytest.mark.slow
def test_of_two_exits_one_behind_the_other_the_nearer_takes_all():
    problem = with_exit(lambda x: x[0], [1], 0.5)()
    problem = dataclasses.replace(problem, exits={"behind": lambda t, x: x[0] + 0.02, **problem.exits})
    exited = msbtm.solve(problem, particles=2048, every=1, recipe="samples", devices=1).exited[-1]
    assert exited.values == pytest.approx([0, 0.3173], abs=0.005)


@pytest.mark.slow
def test_masses_stay_right_between_devices_whose_particles_differ():
    """The start is sorted, so the first devices lose their particles far sooner than the last."""
    start = (np.arange(4001)[:, None] + 0.5) / 4001
    problem = msbtm.Problem(
        diffusion=0.5, initial=msbtm.Particles(start), bounds=(None, 1), exits={"low": lambda t, x: x[0]}
    )
    frames = msbtm.solve(problem, end=0.5, every=0.1, recipe="samples", devices=4)
    waves = (np.arange(200) + 0.5) * np.pi
    exact = np.exp(-np.outer(frames.time[1:], waves**2) / 2) @ (2 / waves**2)
    np.testing.assert_allclose(frames.mass[1:], exact, atol=0.004)
    assert frames["mean"][-1].item() == pytest.approx(2 / np.pi, abs=0.008)


@pytest.mark.slow
def test_a_tail_beyond_an_exit_has_left_by_the_first_frame_though_the_terms_are_undefined_there():
    start, exits = msbtm.Gaussian([1], 0.25), {"low": lambda t, x: x[0]}
    problem = msbtm.Problem(drift=lambda t, x: jnp.sqrt(x), diffusion=0.1, initial=start, exits=exits)
    for recipe in ("samples", "fast"):
        with pytest.warns(msbtm.AccuracyWarning, match="left at once"):
            frames = msbtm.solve(problem, end=0.1, every=0.05, recipe=recipe, devices=1)
        assert frames.exited[0].item() == pytest.approx(0.02275, abs=0.001) and (frames.position > 0).all()


@pytest.mark.long
def test_ten_million_particles_in_float32_book_each_exit_its_share(optimised):
    case = Decision(end=1.0)
    frames = case.solve(10**7, every=1, step=0.02, recipe="samples", devices=1).isel(time=-1)
    [exact] = case.exited(np.ones(1))
    np.testing.assert_allclose(frames.exited, exact, atol=1e-4)
    np.testing.assert_allclose([(frames.exit_index == number).mean() for number in (0, 1)], exact, atol=1e-3)
    assert np.unique(frames.position, return_counts=True)[1].max() < 20


@pytest.mark.long
def test_a_race_books_each_particles_exit(optimised):
    case = Race(3)
    frames = case.solve(2**17, every=4, recipe="samples", devices=2).isel(time=-1)
    counted = [(frames.exit_index == number).mean() for number in range(3)]
    np.testing.assert_allclose(counted, case.exited(np.array([4.0]))[0], atol=4e-3)

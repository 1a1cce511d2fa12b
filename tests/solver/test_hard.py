"""Chaos, kinks, dense coupling and rare crossings, on default settings and one seed."""

import numpy as np
import pytest

import msbtm
from validation.bars import coverage, with_moments
from validation.cases import Mixture, Wells
from validation.generated import REPORT, generated
from validation.hard_targets import RUNS, ratio, standard_errors_of_the_crossing

pytestmark = pytest.mark.checked
ROOM = 1.25  # The manual's figures and the limits are for the mean of three seeds.
RATIOS_IN_THE_MANUAL = {
    "Thomas": 0.49,
    "Lorenz": 0.75,
    "FitzHugh-Nagumo": 0.26,
    "rate network": 0.52,
    "coloured input": 0.41,
    "dry friction": 0.21,
}
# As the manual says, these may warn that their density is unconfirmed.
WITH_HARD_DENSITIES = "Thomas", "Lorenz", "FitzHugh-Nagumo", "Heston", "coloured input"


def judged_on_a_random_equation(number, recipe="fast"):
    """The mean error ratio, and the rows of `coverage`."""
    case = generated(number)
    sizes = {"particles": case.particles, "end": case.end, "every": case.end / 5}
    frames = msbtm.solve(with_moments(case), **sizes, recipe=recipe, devices=1)
    return case.error_ratios(frames.position[-1]).mean(), coverage(case, frames)


@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow if name == "dry friction" else pytest.mark.long) for name in RUNS],
)
def test_it_beats_sampling(name, optimised):
    case, particles, limits = RUNS[name]
    frames = case.solve(particles, devices=1)
    allowed = "log-density is confirmed only" if name.startswith(WITH_HARD_DENSITIES) else "no warning"
    assert [doubt for doubt in frames.warnings if allowed not in doubt] == []
    for measure, limit in limits.items():
        most = min(ROOM * RATIOS_IN_THE_MANUAL.get(name, limit), 1) if measure is ratio else ROOM * limit
        assert measure(case, frames) < most


@pytest.mark.long
def test_a_flow_that_must_stay_one_misses_a_rare_crossing_and_says_so(optimised):
    case, particles, _ = RUNS["rare crossing"]
    with pytest.warns(msbtm.AccuracyWarning, match="in doubt.*flow.noise = 1"):
        frames = case.solve(particles, devices=1, settings={"flow.noise": 0})
    values, cumulative = case.grid.cumulative(case.end)
    assert standard_errors_of_the_crossing(case, frames) > 3
    assert abs(frames["mean"][-1] - np.trapezoid(values, cumulative)) < 3 * frames.mean_error[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_a_random_equation_on_a_line_beats_sampling_and_lies_within_its_bars():
    found, bars = judged_on_a_random_equation(126)
    assert found < 0.15 and bars[:, 0].max() < 2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize("recipe", ["fast", "samples"])
def test_no_random_equation_is_worse_than_sampling(recipe, optimised):
    ratios, bars = zip(*(judged_on_a_random_equation(number, recipe) for number in REPORT), strict=True)
    assert max(ratios) < 1 and np.median(ratios) < 0.52
    if recipe == "fast":
        errors, stated = np.vstack(bars).T
        assert np.mean(errors < 2) > 0.95 and np.mean(errors < 3) > 0.96 and np.median(stated) < 0.7


@pytest.mark.slow
def test_a_small_smooth_cloud_stays_a_flow_and_has_its_gain():
    case = Wells(1)
    runs = [case.solve(2**11, seed=seed, devices=1) for seed in range(3)]
    assert not any(frames.noise.any() for frames in runs)
    assert np.mean([case.error_ratio(frames) for frames in runs]) < ROOM * 0.032


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "particles", "reached"), [(Wells(1), 2**17, 0.037), (Mixture(2), 2**19, 0.15), (Mixture(3), 2**19, 0.12)]
)
def test_a_large_smooth_cloud_stays_a_flow_and_keeps_its_gain(case, particles, reached, optimised):
    frames = case.solve(particles, devices=2)
    assert not frames.noise.any() and case.error_ratio(frames) < ROOM * reached

"""Chaos, kinks, dense coupling and rare crossings, on default settings and one seed."""

import numpy as np
import pytest

import msbtm
from validation.bars import coverage, with_moments
from validation.cases import Mixture, Wells
from validation.generated import REPORT, generated
from validation.hard_targets import RUNS, standard_errors_of_the_crossing

pytestmark = [pytest.mark.long, pytest.mark.checked]
ROOM = 1.25  # The limits are for the mean of three seeds.


@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", RUNS)
def test_it_beats_sampling(name, optimised):
    case, particles, limits = RUNS[name]
    frames = case.solve(particles, devices=1)
    assert "in doubt" not in frames.check
    for measure, limit in limits.items():
        assert measure(case, frames) < ROOM * limit


def test_a_flow_that_must_stay_one_misses_a_rare_crossing_and_says_so(optimised):
    case, particles, _ = RUNS["rare crossing"]
    with pytest.warns(msbtm.AccuracyWarning, match="in doubt.*flow.noise = 1"):
        frames = case.solve(particles, devices=1, settings={"flow.noise": 0})
    values, cumulative = case.grid.cumulative(case.end)
    assert standard_errors_of_the_crossing(case, frames) > 3
    assert abs(frames["mean"][-1] - np.trapezoid(values, cumulative)) < 3 * frames.mean_error[-1]


@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_no_random_equation_is_worse_than_sampling(optimised):
    ratios, bars = [], []
    for case in map(generated, REPORT):
        frames = msbtm.solve(with_moments(case), particles=case.particles, end=case.end, every=case.end / 5, devices=1)
        ratios.append(case.error_ratios(frames.position[-1]).mean())
        bars.extend(coverage(case, frames))
    errors, stated = np.transpose(bars)
    assert max(ratios) < 1.1 and np.median(ratios) < 0.55
    assert np.mean(errors < 2) > 0.85 and np.mean(errors < 3) > 0.96 and np.median(stated) < 0.7


@pytest.mark.parametrize(
    ("case", "particles", "reached"), [(Wells(1), 2**17, 0.037), (Mixture(2), 2**19, 0.15), (Mixture(3), 2**19, 0.12)]
)
def test_a_large_smooth_cloud_stays_a_flow_and_keeps_its_gain(case, particles, reached, optimised):
    frames = case.solve(particles, devices=2)
    assert not frames.noise.any() and case.error_ratio(frames) < ROOM * reached

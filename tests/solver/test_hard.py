"""Chaos, kinks, dense coupling and rare crossings, on default settings and one seed."""

import numpy as np
import pytest

import msbtm
from validation.generated import REPORT, generated
from validation.hard_targets import RUNS, standard_errors_of_the_crossing

pytestmark = [pytest.mark.long, pytest.mark.checked]
ROOM = 1.25  # The limits are for the mean of three seeds.


@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", [name for name in RUNS if name != "rare crossing"])
def test_it_beats_sampling(name, optimised):
    case, particles, limits = RUNS[name]
    frames = case.solve(particles, devices=1)
    assert "in doubt" not in frames.check
    for measure, limit in limits.items():
        assert measure(case, frames) < ROOM * limit


def test_a_rare_crossing_is_missed_with_a_warning_whose_remedy_mends_it(optimised):
    case, particles, limits = RUNS["rare crossing"]
    with pytest.warns(msbtm.AccuracyWarning, match="in doubt.*flow.noise = 1"):
        assert standard_errors_of_the_crossing(case, case.solve(particles, devices=1)) < 13  # The target is 3.
    mended = case.solve(particles, devices=1, settings={"flow.noise": 1})
    assert standard_errors_of_the_crossing(case, mended) < limits[standard_errors_of_the_crossing]
    assert "agrees" in mended.check


@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_no_random_equation_is_worse_than_sampling(optimised):
    cases = map(generated, REPORT)
    ratios = [case.error_ratios(case.solve(devices=1).position[-1]).mean() for case in cases]
    assert max(ratios) < 1.1 and np.median(ratios) < 0.55  # The median's target is 0.4.

"""Species, terms that take the density or the mass, and spheres, against grids and exact answers."""

import pytest

import msbtm
from validation import crowding
from validation.species_targets import CASES

pytestmark = [pytest.mark.checked, pytest.mark.slow, pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")]

IN_CI = "run and tumble, samples", "porous line", "Vicsek, samples"


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.long] * (name not in IN_CI)) for name in CASES])
def test_it_is_accurate_and_within_three_stated_errors(name):
    solved, arguments, limits = CASES[name]
    figures = solved(**{"particles": 4096, "devices": 1, **arguments})
    assert {key: figures[key] for key, limit in (limits | {"errors": 3}).items() if not figures[key] <= limit} == {}


@pytest.mark.long
def test_a_porous_medium_in_five_dimensions_warns():
    with pytest.warns(msbtm.AccuracyWarning) as caught:
        figures = crowding.porous_medium(5, particles=4096, devices=1)
    assert any("`density` that the terms feel" in str(each.message) for each in caught)
    assert figures["errors"] < 3 and figures["density"] < 1.5 * figures["stated"]

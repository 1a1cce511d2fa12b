import pytest

from tests.truth.targets import TARGETS


@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", TARGETS)
def test_default_settings_meet_the_target(name):
    for figure, (value, limit) in TARGETS[name](0).items():
        assert value <= limit, figure

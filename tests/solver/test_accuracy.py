import pytest

from tests.truth.targets import TARGETS

# Each needs a compilation of its own, so these are left to hpc/accuracy.py.
SPARED = {f"1-D: {name}" for name in ("tanh kernel", "two peaks", "washboard", "steep friction")}


@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", [name for name in TARGETS if name not in SPARED])
def test_default_settings_meet_the_target(name):
    for figure, (value, limit) in TARGETS[name](0).items():
        assert value <= limit, figure

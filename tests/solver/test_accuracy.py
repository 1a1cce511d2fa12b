import pytest

from validation.targets import TARGETS

# Each costs a compilation of its own, so most are marked as long.
QUICK = {"swimmer", "swimmer density", "1-D: length 1e-3", "tabulated potential", "stiff"}
SLOW = {"device counts", "settling"}
MISSED = {"BKW in 3-D": "The density's error is 0.04, as docs/accuracy.md says."}
CHECKED = {"swimmer", "1-D: length 1e-3"}


def marked(name):
    tier = [] if name in QUICK else [pytest.mark.slow if name in SLOW else pytest.mark.long]
    tier += [pytest.mark.xfail(reason=MISSED[name])] if name in MISSED else []
    return pytest.param(name, marks=tier + [pytest.mark.checked] * (name in CHECKED))


@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", [marked(name) for name in TARGETS])
def test_default_settings_meet_the_target(name, request):
    if request.node.get_closest_marker("long"):
        request.getfixturevalue("optimised")
    for figure, (value, limit) in TARGETS[name](0).items():
        assert value <= limit, figure

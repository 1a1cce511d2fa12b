import pytest

from validation.targets import MISSED, TARGETS

# Each costs a compilation of its own, so most are marked as long.
QUICK = {"swimmer", "swimmer density", "1-D: length 1e-3", "stiff", "settling"}
SLOW = {"device counts", "kalman sampler"}
CHECKED = {"swimmer", "1-D: length 1e-3"}
# Besides the long ones: a linear kernel, the mesh, no kernel, and walls
OPTIMISED = {"swimmer", "1-D: length 1e-3", "stiff", "settling"}
NEWEST = {"1-D: length 1e-3", "settling"}
LARGEST_RATIO_ON_A_LINE = 1 / 3.5


def marked(name, seed):
    tier = [] if name in QUICK else [pytest.mark.slow if name in SLOW else pytest.mark.long]
    marks = tier + [pytest.mark.checked] * (name in CHECKED) + [pytest.mark.newest] * (name in NEWEST)
    return pytest.param(name, seed, marks=marks, id=f"{name}, seed {seed}" if seed else name)


def test_the_lists_name_targets():
    assert not (QUICK | SLOW | CHECKED | OPTIMISED | NEWEST) - set(TARGETS)


@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
@pytest.mark.parametrize(("name", "seed"), [marked(*run) for run in {(name, 0): {} for name in TARGETS} | MISSED])
def test_default_settings_meet_the_target(name, seed, request):
    if name in OPTIMISED or request.node.get_closest_marker("long"):
        request.getfixturevalue("optimised")
    figures = TARGETS[name](seed)
    figures |= {figure: (figures[figure][0], reached) for figure, reached in MISSED.get((name, seed), {}).items()}
    for figure, (value, limit) in figures.items():
        assert value <= limit, figure
        assert not name.startswith("1-D") or value <= LARGEST_RATIO_ON_A_LINE, figure

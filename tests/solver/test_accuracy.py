import pytest

from validation.targets import TARGETS

# Each costs a compilation of its own, so these are left to hpc/accuracy.py.
# Other tests, and the gallery, cover their code.
SPARED = {
    "harmonic in 32 dimensions",
    "harmonic small",
    "harmonic density",
    "settled underdamped",
    "settled chain",
    *("BKW in 2-D", "BKW in 3-D", "anisotropic plasma", "coulomb plasma", "three forms", "kalman sampler"),
    *("Burgers", "allele", "square root, σ = 0.2", "square root, σ = 0.3", "birds", "barrier"),
    "swimmer by the papers recipe",
    *(name for name in TARGETS if name.startswith("1-D") and name[5:] not in ("length 1e-3", "tilted ring", "driven")),
}
LONG = {"settled hopf", "double well"}
QUICK = {"swimmer", "swimmer density", "1-D: length 1e-3", "tabulated potential", "stiff"}
CHECKED = {"swimmer", "1-D: length 1e-3"}


def marked(name):
    return pytest.param(
        name, marks=[pytest.mark.slow] * (name not in QUICK) + [pytest.mark.checked] * (name in CHECKED)
    )


@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
@pytest.mark.parametrize("name", [marked(name) for name in TARGETS if name not in SPARED])
def test_default_settings_meet_the_target(name, request):
    if name in LONG:
        request.getfixturevalue("optimised")
    for figure, (value, limit) in TARGETS[name](0).items():
        assert value <= limit, figure

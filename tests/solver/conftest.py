import pytest

from msbtm.solver import policy
from msbtm.solver.options import RECIPES


@pytest.fixture(autouse=True)
def unchecked(request, monkeypatch):
    """The companion changes no particle of a smooth run, so here only tests marked `checked` spend time on it."""
    if not request.node.get_closest_marker("checked"):
        sized = policy.companion_size
        for recipe in ("fast", "samples"):
            monkeypatch.setitem(RECIPES, recipe, RECIPES[recipe] | {"check.paths": 0})
        monkeypatch.setattr(
            policy, "companion_size", lambda options, equation: options.check.paths and sized(options, equation)
        )

import pytest

from msbtm.solver.options import RECIPES


@pytest.fixture(autouse=True)
def unchecked(request, monkeypatch):
    """The check changes no particle and is a third of the work, so here only tests marked `checked` make it."""
    if not request.node.get_closest_marker("checked"):
        monkeypatch.setitem(RECIPES, "fast", {"check.paths": 0})

"""The gallery and the README's example. Each asserts its own check."""

import functools
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
from PIL import Image

import msbtm
from validation.equations import Case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")]

ROOT = Path(__file__).parents[1]
SCRIPTS = re.findall(r"\((\w+)\.py\)", (ROOT / "examples/README.md").read_text())
IN_CI = ("interest_rate", "burgers")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The tests have 8 devices, which a small cloud would only wait for.
    monkeypatch.setattr("msbtm.solve", functools.partial(msbtm.solve, devices=1))
    yield
    plt.close("all")


def test_the_gallery_lists_every_script():
    scripts = [path.stem for path in ROOT.glob("examples/*.py") if not path.with_suffix(".toml").exists()]
    assert scripts and sorted(SCRIPTS) == sorted(scripts)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in IN_CI)) for name in SCRIPTS]
)
def test_a_script_passes_its_check_and_draws(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "512"])
    runpy.run_path(str(ROOT / f"examples/{name}.py"))
    assert Image.open(f"{name}.png").size == Image.open(ROOT / f"examples/pictures/{name}.png").size


def test_the_readme_prints_what_it_says_and_that_is_true(capsys):
    names, code = {}, re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    exec(code, names)
    printed, said = (re.search(r"mean ([\d.]+) ± ([\d.]+)", text).groups() for text in (capsys.readouterr().out, code))
    assert list(map(float, printed)) == pytest.approx(list(map(float, said)), abs=0.0011)
    grid = Case(lambda m, t, x: x - x**3, lambda m, gap: m.tanh(gap), 0.3, (0.3,), 0.5, (-3.5, 3.5), 2).grid
    edges, below = grid.cumulative(2)
    mean = np.diff(below) @ (edges[1:] + edges[:-1]) / 2
    assert abs(names["last"]["mean"] - mean) < 2 * names["last"].mean_error
    found = msbtm.density(names["frames"], 2.0, [0, 1])
    assert found.log_density.values == pytest.approx(grid.log_density(2, [0, 1]), abs=0.03)


def test_the_notebook_runs_in_a_kernel_and_an_interrupt_there_returns_the_frames(tmp_path):
    notebook = nbformat.read(ROOT / "examples/gyrator.ipynb", 4)
    interrupted = (
        "import os, re, signal\n"
        "def interrupt_once_under_way(message):\n"
        "    if re.search(r't = \\d{2}', str(message['content'])):\n"
        "        get_ipython().display_pub.unregister_hook(interrupt_once_under_way)\n"
        "        os.kill(os.getpid(), signal.SIGINT)\n"
        "    return message\n"
        "get_ipython().display_pub.register_hook(interrupt_once_under_way)\n"
        "part = msbtm.solve(problem, end=1e4, every=1)\n"
        "assert 0 < part.time[-1] < 1e4 and 'interrupted' in part.warnings[-1]"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(interrupted))
    client, shown = nbclient.NotebookClient(notebook, timeout=400), []
    process = client.process_message
    client.process_message = lambda message, *rest: (shown.append(str(message["content"])), process(message, *rest))[1]
    client.execute()
    assert all(any(part in each for each in shown) for part in ("<progress value", "image/png", "Verdict"))

import sys

import pytest

from msbtm import InputError
from msbtm.batch import planning
from msbtm.batch.planning import extend_sweep, plan_run, plan_sweep
from msbtm.runner.job import Job
from msbtm.settings.reading import Study
from msbtm.storage.folder import Folder

MODEL = """import msbtm
def build(a=0, b=0):
    return msbtm.Problem(diffusion=float(open(f{path!r}).read()), initial=msbtm.Gaussian([0], 1))
"""


def study_of(folder, path, sweep=None):
    (folder / "model.py").write_text(MODEL.format(path=str(path)))
    return Study({"problem": "model.py:build"}, folder, sweep or {})


def test_a_changed_file_behind_an_absolute_path_is_noticed(tmp_path):
    (table := tmp_path / "table.txt").write_text("1")
    (tmp_path / "source").mkdir()
    plan_run(study_of(tmp_path / "source", table), run := Folder.at(tmp_path / "deep/run"), write=True)
    assert Job.kept_in(run).equation.problem.diffusion == 1
    table.write_text("2")
    with pytest.raises(InputError, match="reads a file that has changed"):
        Job.kept_in(run)


def test_a_helper_that_is_already_imported_does_not_replace_the_models_own(tmp_path, monkeypatch):
    for name, value in (("elsewhere", 1), ("source", 2)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "own_helper.py").write_text(f"VALUE = {value}")
    (tmp_path / "source/model.py").write_text(
        "import msbtm, own_helper\n"
        "build = lambda: msbtm.Problem(diffusion=own_helper.VALUE, initial=msbtm.Gaussian([0], 1))"
    )
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    __import__("own_helper")
    assert Job.of({"problem": "model.py:build"}, tmp_path / "source").equation.problem.diffusion == 2
    assert sys.modules.pop("own_helper").VALUE == 1


def test_a_sweep_copies_the_file_of_every_combination_and_extends_with_each_tasks_frames(tmp_path):
    for name in ("00", "01", "10", "11"):
        (tmp_path / f"{name}.txt").write_text("1")
    axes = {"parameters.a": [0, 1], "parameters.b": [0, 1], "time.step": [0.01, 0.04]}
    plan_sweep(study_of(tmp_path, "{a}{b}.txt", axes), out := Folder.at(tmp_path / "out"))
    assert len(list(out.path.glob("model/*.txt"))) == 4
    extended = extend_sweep(out, {"time.end": 2})
    assert extended.ends == [2] * 8 and "output.every" not in extended.shared


def test_planning_resolves_each_task_once(tmp_path, monkeypatch):
    resolve, calls = planning.resolve, []
    monkeypatch.setattr(planning, "resolve", lambda *arguments: calls.append(1) or resolve(*arguments))
    (tmp_path / "a.txt").write_text("1")
    given, out = study_of(tmp_path, "a.txt").given, Folder.at(tmp_path / "out")
    for seeds, end in ((100, 1), (150, 1), (150, 3)):
        axes = {"seed": list(range(seeds)), "time.start": [0, 0.1]}
        calls.clear()
        sweep = plan_sweep(Study({**given, "time.end": end}, tmp_path, axes), out)
        assert sweep.ends == [end] * 2 * seeds and len(calls) <= 2 * seeds + 6
    assert sweep.shared["output.every"] == 0.01

import os
import shutil
import subprocess
import sys

import numpy as np

from msbtm.batch.planning import plan_run
from msbtm.runner.job import Job
from msbtm.settings.reading import Study
from msbtm.storage.folder import Folder
from msbtm.storage.model_file import ModelFile

READER = """
import os, pathlib, jax, numpy, pandas
def build():
    import matplotlib.pyplot
    jax.random.normal(jax.random.key(0), (3,))
    numpy.loadtxt("beside.txt"), numpy.load("../.cache/table.npy"), pandas.read_csv("../.cache/table.csv")
    [path.read_bytes() for path in pathlib.Path("data").iterdir()]
"""
NOTER = """
import pathlib, jax
from msbtm.storage.model_file import ModelFile
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
model = ModelFile.named("source/model.py:build", pathlib.Path.cwd())
with model.loaded() as build:
    build()
print(any(hits), *sorted(path.name for path in model.needs))
"""


def test_the_models_data_is_noted_and_the_libraries_caches_are_not(tmp_path):
    for name in (
        "source/beside.txt",
        "source/data/a.txt",
        "source/data/.DS_Store",
        ".cache/table.csv",
        "mpl/matplotlibrc",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("" if "mpl" in name else "1\n")
    np.save(tmp_path / ".cache/table.npy", [1])
    (tmp_path / "source/model.py").write_text(READER)
    environment = {
        **os.environ,
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "source/compiled"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "MPLCONFIGDIR": str(tmp_path / "mpl"),
    }
    for warm in (False, True):
        noted = subprocess.check_output([sys.executable, "-c", NOTER], cwd=tmp_path, env=environment, text=True)
        assert noted.split() == [str(warm), "a.txt", "beside.txt", "model.py", "table.csv", "table.npy"]
    assert list(tmp_path.glob("mpl/fontlist*"))


def test_a_copy_that_holds_cache_entries_and_litter_still_resumes(tmp_path):
    source, entry, run = tmp_path / "source", tmp_path / "msbtm-x/jit_normal-cache", Folder.at(tmp_path / "run")
    source.mkdir()
    (source / "pull.txt").write_text("2")
    (source / "model.py").write_text(
        "import msbtm\n"
        "build = lambda: msbtm.Problem(diffusion=float(open('pull.txt').read()), initial=msbtm.Gaussian([0], 1))"
    )
    entry.parent.mkdir()
    entry.write_text("compiled")
    study = Study({"problem": "model.py:build"}, source)
    job = Job.of(study.given, source)
    job.model.needs.add(entry)  # As msbtm 0.1 did
    with run.locked():
        run.write_settings(settings := job.settled_in(run))
    assert settings.problem == "model/source/model.py:build"
    entry.write_text("compiled again")
    (run.path / "model/source/._model.py").write_bytes(b"\0")
    assert plan_run(study, run, write=True) == settings
    shutil.rmtree(source)
    assert Job.kept_in(run).settled_in(run) == settings


def test_a_resume_compares_the_models_files_once(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(
        "import msbtm\nbuild = lambda: msbtm.Problem(diffusion=1, initial=msbtm.Gaussian([0], 1))"
    )
    plan_run(Study({"problem": "model.py:build"}, tmp_path), run := Folder.at(tmp_path / "run"), write=True)
    compare, calls = ModelFile.changes_from, []
    monkeypatch.setattr(ModelFile, "changes_from", lambda *arguments: calls.append(1) or compare(*arguments))
    Job.kept_in(run).settled_in(run)
    assert len(calls) == 1

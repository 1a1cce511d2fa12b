import bz2
import gzip
import io
import os
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import scipy.io

from msbtm.batch.planning import plan_run
from msbtm.errors import InputError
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


READS = {
    "open.txt": "open(file=NAME, encoding='ascii').close()",
    "path.txt": "pathlib.Path(NAME).read_text()",
    "loadtxt.txt": "numpy.loadtxt(NAME)",
    "genfromtxt.txt": "numpy.genfromtxt(pathlib.Path(NAME))",
    "fromfile.txt": "numpy.fromfile(NAME, 'u1')",
    "memmap.txt": "numpy.memmap(NAME, mode='r')",
    "pandas.txt": "pandas.read_csv(NAME)",
    "particles.txt": "msbtm.Particles(NAME)",
    "table.gz": "numpy.loadtxt(NAME)",
    "table.bz2": "pandas.read_csv(NAME)",
    "table.tar": "tarfile.open(NAME).close()",
    "table.npy": "jax.numpy.load(NAME)",
    "table.npz": "numpy.load(NAME).close()",
    "table.mat": "scipy.io.loadmat(NAME)",
    "script.py": "runpy.run_path(NAME)",
    "helper.py": "(spec := util.spec_from_file_location('h', NAME)).loader.exec_module(util.module_from_spec(spec))",
}


def test_every_usual_way_to_read_is_noted_and_only_while_the_model_loads(tmp_path):
    text, values = b"1\n2\n4\n", np.arange(3.0)
    for name in (*READS, "written.txt", "later.txt"):
        (tmp_path / name).write_bytes(text)
    (tmp_path / "table.gz").write_bytes(gzip.compress(text))
    (tmp_path / "table.bz2").write_bytes(bz2.compress(text))
    tarfile.open(tmp_path / "table.tar", "w").close()
    np.save(tmp_path / "table.npy", values)
    np.savez(tmp_path / "table.npz", values)
    scipy.io.savemat(tmp_path / "table.mat", {"x": values})
    lines = [
        "import pathlib, runpy, tarfile, jax, numpy, pandas, scipy.io, msbtm",
        "from importlib import util",
        *(line.replace("NAME", repr(name)) for name, line in READS.items()),
        "numpy.savetxt('written.txt', [1])",
        "class Reader: opener = open",
        "build = lambda: Reader().opener",
    ]
    (tmp_path / "model.py").write_text("\n".join(lines))
    model, before = ModelFile.named("model.py:build", tmp_path), (open, io.open)
    with model.loaded() as build:
        kept_by_the_model = build()
    kept_by_the_model(tmp_path / "later.txt").close()
    assert {path.name for path in model.needs} == {*READS, "model.py"}
    with pytest.raises(ZeroDivisionError), model.loaded():
        _ = 1 / 0
    assert (open, io.open) == before


def test_a_file_that_was_not_noted_is_named_when_the_copy_runs(tmp_path):
    (tmp_path / "pull.txt").write_text("2")
    (tmp_path / "model.py").write_text(
        "import io, msbtm\n"
        "with io.FileIO('pull.txt') as file: pull = float(file.read())\n"
        "build = lambda: msbtm.Problem(diffusion=pull, initial=msbtm.Gaussian([0], 1))"
    )
    plan_run(Study({"problem": "model.py:build"}, tmp_path), run := Folder.at(tmp_path / "run"), write=True)
    with pytest.raises(InputError, match=r"model.py, line 2\) raised FileNotFoundError.*pull.txt"):
        Job.kept_in(run)
    shutil.copy(tmp_path / "pull.txt", run.path / "model")
    Job.kept_in(run)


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

"""Programs on disk: found by a second process, and never stale."""

import collections
import dataclasses
import json
import os
import pickle
import shutil
import subprocess
import sys
import types
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import msbtm
from msbtm.compilation import cache, digests, functions
from msbtm.compilation.digests import digest_of
from msbtm.compilation.functions import Compiled
from msbtm.model.equation import equation_of
from msbtm.model.evaluation import Evaluation
from validation.parts import assembly_of

X = np.linspace(0.1, 1, 6, dtype=np.float32).reshape(3, 2)
SOLVE = """
import hashlib, json, sys, jax, msbtm
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, fun_name="", **__: traced.append(fun_name))
problem = msbtm.Problem(drift=lambda t, x: x - x**3, diffusion=0.3, initial=msbtm.Gaussian([0.3], 0.25))
frames = msbtm.solve(problem, particles=128, end=0.1, every=0.05, settings={"check.paths": 0, "flow.noise": 0})
assert "scipy.stats" not in sys.modules  # It takes half a second to import.
print(json.dumps([hashlib.sha256(frames.position.values).hexdigest(), "precise" in traced]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache. Nothing stays in memory either, so each call is like a new process's."""
    monkeypatch.setenv("MSBTM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(functions, "_kept", {})
    monkeypatch.setattr(functions, "_KEPT_IN_MEMORY", 0)
    return tmp_path / "cache"


def drift_on_points(drift):
    equation = equation_of(msbtm.Problem(drift=drift, diffusion=1, initial=msbtm.Gaussian([0, 0], 1)))
    return Evaluation(equation, 0, X).values(equation.drift, 0, X)


def python(code, **environment):
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment, text=True)


@pytest.mark.newest
def test_a_second_process_traces_no_step_and_gives_the_same_bits(folder):
    (first, traced), (second, traced_again) = (json.loads(python(SOLVE)) for _ in range(2))
    assert first == second and traced and not traced_again


def test_a_changed_equation_is_never_served_the_old_program(folder):
    table = np.arange(200.0).reshape(100, 2)
    for drift in (
        lambda t, x: jnp.sin(x),
        lambda t, x: jnp.cos(x),
        lambda t, x: x**3,
        lambda t, x: x**4,
        *(jax.jit(lambda t, x, rate=rate: rate * x) for rate in (2, 2.0001)),
        *(lambda t, x, table=each: (table * x).sum(axis=0) for each in (table, table + (table == 101))),
    ):
        for _ in range(2):
            np.testing.assert_allclose(drift_on_points(drift), [drift(0, x) for x in X], 1e-6)
    assert len(list(folder.iterdir())) == 8


def test_what_a_trace_only_names_stays_off_the_disk(folder):
    for factor in (2, 3):
        scale = Primitive("scale")
        scale.def_abstract_eval(lambda x: x)
        mlir.register_lowering(scale, mlir.lower_fun(lambda x, factor=factor: factor * x, multiple_results=False))
        ad.deflinear(scale, lambda change, scale=scale: [scale.bind(change)])
        batching.defvectorized(scale)
        np.testing.assert_allclose(drift_on_points(lambda t, x, scale=scale: scale.bind(x)), factor * X)
    assert not folder.exists()


def test_anothers_class_has_no_digest():
    assert digest_of(("step", msbtm.model.warp.Warp()))
    assert digest_of(("step", dataclasses.make_dataclass("Heating", ["rate"])(1.0))) is None
    assert digest_of(("step", collections.namedtuple("Heating", ["rate"])(1.0))) is None


def test_every_setting_that_a_program_reads_is_in_its_digest():
    changes = [{}, {"particles": 300}, {"time__tolerance": 0.01}, {"network__width": 32}, {"baselines": ["sde"]}]
    digests = [digest_of(assembly_of(msbtm.builtin("swimmer"), **each).structure) for each in changes]
    assert all(digests) and len(set(digests)) == len(changes)
    assert digest_of(assembly_of(msbtm.builtin("swimmer"), seed=3, time__end=7).structure) == digests[0]


def test_jaxs_options_are_part_of_a_programs_name(folder):
    for wide in (False, True, False, True):
        with jax.enable_x64(wide):
            assert Compiled(lambda x: x * jnp.ones(2), "ones")(X).dtype == ("float64" if wide else "float32")


def test_an_edit_of_msbtm_renames_every_program_even_during_a_run(tmp_path):
    copy = shutil.copytree(Path(msbtm.__file__).parent, tmp_path / "msbtm")
    code = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
from msbtm.compilation.digests import digest_of
print(digest_of("step"))
with open({str(copy / "solver/policy.py")!r}, "a") as file: file.write("SAFETY = 0.5")
import importlib, msbtm; importlib.reload(msbtm)
print(digest_of("step"))
"""
    (before, meanwhile), (after, _) = (python(code).split() for _ in range(2))
    assert meanwhile == "None" and len({before, meanwhile, after}) == 3


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:300] + b"?!" + data[302:]])
def test_a_damaged_program_is_compiled_again(folder, damage):
    Compiled(jnp.sin, "sine")(X)
    [entry] = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    before = functions.tally.counts.copy()
    for _ in range(2):
        np.testing.assert_allclose(Compiled(jnp.sin, "sine")(X), np.sin(X), 1e-6)
    assert functions.tally.counts - before == {"misses": 1, "hits": 1}


def test_a_whole_file_that_xla_refuses_is_compiled_again_and_replaced(folder):
    Compiled(jnp.sin, "sine")(X)
    [entry] = folder.iterdir()
    _, *rest = pickle.loads(zlib.decompress(entry.read_bytes()))
    entry.write_bytes(zlib.compress(pickle.dumps((b"no program", *rest))))
    np.testing.assert_allclose(Compiled(jnp.sin, "sine")(X), np.sin(X), 1e-6)
    np.testing.assert_allclose(Compiled(None, "sine")(X), np.sin(X), 1e-6)  # With nothing to trace


def test_the_program_that_has_lain_longest_goes_and_other_files_stay(folder, monkeypatch):
    entries = []
    for age, name in enumerate(("first", "second")):
        Compiled(jnp.sin, name)(X)
        entries += set(folder.iterdir()) - set(entries)
        os.utime(entries[-1], (age, age))
    (folder / "notes.txt").write_text("mine" * 10**5)
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * entries[0].stat().st_size)
    for name in ("first", "third"):
        Compiled(jnp.sin, name)(X)
    assert [entry.exists() for entry in entries] == [True, False] and len(list(folder.iterdir())) == 3


@pytest.mark.parametrize("chosen", ["off", "a file/cache"])
def test_it_can_be_turned_off_or_out_of_reach(folder, monkeypatch, tmp_path, chosen):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("MSBTM_CACHE", chosen)
    Path("a file").touch()
    np.testing.assert_allclose(Compiled(jnp.sin, "sine")(X), np.sin(X), 1e-6)
    assert os.listdir() == ["a file"]


@pytest.mark.newest
def test_a_program_from_jaxs_own_cache_is_kept_whole_or_not_at_all(tmp_path):
    code = """
import jax, numpy
from msbtm.compilation.functions import Compiled
print(Compiled(lambda x: jax.numpy.linalg.cholesky(x * x)[0, 0], "root")(3 * numpy.eye(2, dtype="f")))
"""
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert [python(code, MSBTM_CACHE=str(tmp_path / name), **own) for name in "abb"] == ["3.0\n"] * 3


def is_loaded():
    before = functions.tally.counts["hits"]
    np.testing.assert_allclose(Compiled(jnp.sin, "sine")(X), np.sin(X), 1e-6)
    return functions.tally.counts["hits"] > before


def test_programs_are_private_whatever_the_umask(folder):
    before = os.umask(0o002)
    try:
        assert [is_loaded(), is_loaded()] == [False, True]
    finally:
        os.umask(before)
    assert [each.stat().st_mode & 0o777 for each in (folder, *folder.iterdir())] == [0o700, 0o600]


@pytest.mark.parametrize("writer", ["group", "anyone", "another owner"])
def test_a_file_that_others_can_write_is_never_unpickled(folder, tmp_path, monkeypatch, writer):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    is_loaded()
    [entry] = folder.iterdir()
    entry.write_bytes(zlib.compress(pickle.dumps(Trap())))
    entry.chmod({"group": 0o620, "anyone": 0o602}.get(writer, 0o600))
    with monkeypatch.context() as patch:
        if writer == "another owner":
            patch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
        assert not is_loaded() and not (tmp_path / "sprung").exists()
    assert is_loaded()  # It was replaced.


def test_a_system_without_owners_loads_its_programs(folder, monkeypatch):
    is_loaded()
    next(folder.iterdir()).chmod(0o666)  # As Windows shows every file
    monkeypatch.delattr(os, "getuid")
    assert is_loaded()


def test_a_new_driver_plugin_or_flax_renames_a_gpus_programs(tmp_path, monkeypatch):
    def install(name, version):
        (record := tmp_path / f"{name}.dist-info").mkdir(exist_ok=True)
        (record / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        return record

    def forget():
        digests._libraries.cache_clear()
        digests._driver_and_plugins.cache_clear()

    gpu = types.SimpleNamespace(platform="gpu", device_kind="H100", client=jax.local_devices()[0].client)
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    monkeypatch.setattr(digests, "_GPU_DRIVER", tmp_path / "driver")
    monkeypatch.syspath_prepend(tmp_path)
    found = set()
    for driver, plugin, flax in ("111", "111", "211", "121", "112"):
        (tmp_path / "driver").write_text(driver)
        (install("jax_cuda12_pjrt", plugin) / "entry_points.txt").write_text("[jax_plugins]\nxla_cuda12 = plugin\n")
        install("flax", flax)
        forget()
        found.add(digest_of("step"))
    forget()
    assert len(found) == 4 and all(found)

"""Eight CPU devices, and one cache of compiled programs for all tests and the commands that they start."""

import os
import shutil

import jax
import pytest
from hypothesis import settings

from validation.commands import msbtm

os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Most tests would spend far longer compiling than stepping.
os.environ["MSBTM_COMPILE"] = "quick"
jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    from msbtm.storage.compile_cache import CompileCache

    base = tmp_path_factory.getbasetemp()
    os.environ.setdefault("MSBTM_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"))
    with CompileCache():
        yield


@pytest.fixture
def optimised(monkeypatch):
    """Compile as users do, for a long run or where the compiler's choices are under test."""
    monkeypatch.delenv("MSBTM_COMPILE")


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A finished run of `validation.commands.SMALL`. Do not change it."""
    from validation.commands import SMALL

    folder = tmp_path_factory.mktemp("unbroken") / "run"
    msbtm("run", *SMALL, "--out", folder)
    return folder


@pytest.fixture
def finished(unbroken, tmp_path):
    """A copy of it, in another place."""
    return shutil.copytree(unbroken, tmp_path / "copy")

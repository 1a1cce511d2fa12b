"""These tests need no GPU. They check the memory settings that JAX gets, and the messages for its errors."""

import os

import jax
import pytest
from click.testing import CliRunner

from msbtm.analysis import sources
from msbtm.cli import analyse
from msbtm.errors import RunError
from msbtm.runner.in_folder import _device_failure
from msbtm.storage.folder import Folder

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 4096 bytes.")


@pytest.mark.parametrize(("chosen", "expected"), [(None, "false"), ("true", "true")])
@pytest.mark.parametrize("command", [["report"], ["density", "--time=0", "--points=a.csv", "--out=b.csv"]])
def test_analysis_takes_only_the_memory_that_it_needs_and_explains_a_shortage(monkeypatch, command, chosen, expected):
    seen = []

    def fail(folder):
        seen.append(os.environ.get(PREALLOCATE))
        raise FULL

    monkeypatch.setattr(Folder, "existing", fail)
    monkeypatch.setattr(sources, "source_of", fail)
    error = CliRunner().invoke(getattr(analyse, command[0]), ["run", *command[1:]], env={PREALLOCATE: chosen}).exception
    assert seen == [expected]
    assert isinstance(error, RunError) and "JAX_PLATFORMS=cpu" in str(error)


def test_a_full_gpu_is_reported_with_the_variable_that_sets_its_share(monkeypatch):
    assert "ran out of memory" in str(_device_failure(FULL)) and "XLA" not in str(_device_failure(FULL))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.delenv("XLA_CLIENT_MEM_FRACTION", raising=False)
    assert "XLA_PYTHON_CLIENT_MEM_FRACTION" in str(_device_failure(FULL))
    monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", "0.5")
    assert "XLA_CLIENT_MEM_FRACTION" in str(_device_failure(FULL))

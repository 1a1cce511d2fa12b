"""Digests that identify a compiled program in any process. A program without a sure digest is not kept on disk."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import sys
from enum import Enum
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

import msbtm

_ROOT = Path(msbtm.__file__).parent
# JAX's options with these in their names change no program.
_IDLE_OPTIONS = ("cache", "logging", "log_compiles", "num_cpu_devices", "traceback")
_GPU_DRIVER = Path("/proc/driver/nvidia/version")


class _Unnameable(Exception):
    """Something that a program depends on cannot be identified for certain."""


def digest_of(key: Any) -> str | None:
    """Hash a program's key together with all the code and hardware that go into it. Return None if that fails."""
    try:
        return hashlib.sha256(repr((_spelt(key), _installation())).encode()).hexdigest()
    except _Unnameable:
        return None


def jax_options() -> str:
    """Return JAX's options as they stand in this thread, which may be inside a context such as `jax.enable_x64`."""
    values = jax.config.values
    return repr([(name, values[name]) for name in _options_that_count(tuple(values))])


@functools.cache
def _options_that_count(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not any(word in name for word in _IDLE_OPTIONS))


def _spelt(part: Any) -> Any:
    """Convert a part of a key to plain values, whose `repr` leaves nothing out."""
    if part is None or isinstance(part, str | int | float | np.generic | np.dtype | Enum):
        return part
    if type(part) in (tuple, list):
        return [_spelt(each) for each in part]
    if isinstance(part, np.ndarray):
        return part.dtype, part.shape, part.tobytes()
    if isinstance(part, PyTreeDef):
        return _spelt((part.node_data(), part.children(), part.num_leaves))
    if isinstance(part, Mesh):
        return part.axis_names, [device.id for device in part.devices.flat]
    if isinstance(part, type):
        return part.__module__, part.__qualname__
    if callable(part) and (digest := getattr(part, "msbtm_digest", None)):  # A user's function, known by its trace
        return digest
    # Only msbtm's own classes qualify, since the digest does not cover the source of any other's methods.
    if dataclasses.is_dataclass(part) and type(part).__module__.startswith("msbtm."):
        return _spelt([type(part), *(getattr(part, each.name) for each in dataclasses.fields(part) if each.compare)])
    raise _Unnameable


def _installation() -> Any:
    device = jax.local_devices()[0]
    hardware = device.device_kind, device.client.platform_version, device.platform != "cpu" and _driver_and_plugins()
    return _sources(), _libraries(), hardware, os.environ.get("XLA_FLAGS")


@functools.cache
def _driver_and_plugins() -> Any:
    """Return the versions of the GPU driver and JAX's plugins. A client reports only the CUDA it was built for."""
    driver = ""
    with contextlib.suppress(OSError):
        driver = _GPU_DRIVER.read_text()
    plugins = [each.dist for each in metadata.entry_points(group="jax_plugins") if each.dist]
    return driver, sorted((each.name, each.version) for each in plugins)


def _sources() -> str:
    """Return the digest of msbtm's source, unless a file has changed since the import and may not be what runs."""
    try:
        # A symbolic link on the way to the files may have been pointed elsewhere too.
        links = [each for each in (_ROOT, *_ROOT.parents) if each.is_symlink()]
        changes = [file.stat().st_ctime for file in _source_files()] + [link.lstat().st_ctime for link in links]
        if max(changes, default=0) < msbtm._IMPORTED_AT:
            return _source_digest()
    except OSError:
        pass
    raise _Unnameable


@functools.cache
def _source_files() -> list[Path]:
    return sorted(_ROOT.rglob("*.py"))


@functools.cache
def _source_digest() -> str:
    if not _source_files():  # msbtm may have been imported from a zip file.
        raise _Unnameable
    return hashlib.sha256(b"".join(file.read_bytes() for file in _source_files())).hexdigest()


@functools.cache
def _libraries() -> Any:
    """Return the libraries' versions and the processor's features, which may differ between a cluster's nodes."""
    features = platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = [library.__version__ for library in (jax, jaxlib, np)]
    # Importing these two would be slow.
    versions += [each.version for name in ("flax", "optax") for each in metadata.distributions(name=name)]
    return versions, sys.version, platform.machine(), features

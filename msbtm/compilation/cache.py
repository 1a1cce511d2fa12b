"""Compiled programs on disk, which many jobs can share. A run without them is only slower, so nothing here fails."""

import contextlib
import functools
import os
import pickle
import uuid
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

MOST_BYTES = 2**29
_SUFFIX = ".program"


def entry_for(digest: str | None) -> Path | None:
    """The file of a program, if it may have one.

    If one process of a run loaded a program that the others compile, all might wait for ever. So they keep none.
    """
    chosen = os.environ.get("MSBTM_CACHE")
    if digest is None or chosen == "off" or jax.process_count() > 1:
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(chosen or Path(home, "msbtm"), digest + _SUFFIX).absolute()


def load(entry: Path, arguments: tuple[Any, ...], devices: Sequence[Any]) -> Any:
    """None if the file is missing or damaged. zlib's checksum tells that before anything is unpickled."""
    try:
        program, results = pickle.loads(zlib.decompress(entry.read_bytes()))
        _link_lapack()
        loaded = deserialize_and_load(program, jax.tree.structure((arguments, {})), results, devices[0].client, devices)
    except Exception:
        return None
    with contextlib.suppress(OSError):
        entry.touch()  # Those that have lain unused the longest go first.
    return loaded


def save(entry: Path, compiled: Any) -> None:
    """It appears whole or not at all."""
    if jax.config.values["jax_compilation_cache_dir"]:  # One out of JAX's own cache would be written without its code.
        return
    partial = entry.with_name(f"{uuid.uuid4().hex}{_SUFFIX}")  # If a kill leaves it, it ages out like any other.
    with contextlib.suppress(Exception):  # Such as a full disk, or a program that JAX cannot write out
        program, _, results = serialize(compiled)
        entry.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(zlib.compress(pickle.dumps((program, results)), 1))
            partial.replace(entry)
        finally:
            partial.unlink(missing_ok=True)
        _prune(entry.parent)


def _prune(folder: Path) -> None:
    room, files = MOST_BYTES, {file: file.stat() for file in folder.glob(f"*{_SUFFIX}")}
    for file in sorted(files, key=lambda file: -files[file].st_mtime):
        if (room := room - files[file].st_size) < 0:
            file.unlink(missing_ok=True)


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it first lowers a factorisation. Until then, a program that calls LAPACK would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))

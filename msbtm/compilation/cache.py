"""Compiled programs on disk, which many jobs can share. A run without them is only slower, so nothing here fails."""

import contextlib
import functools
import itertools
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


def read(entry: Path) -> tuple[bytes, Any] | None:
    """A program and its results' shapes, unless the file is missing or damaged, or others can write to it."""
    try:
        with entry.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            program, tree, shapes = pickle.loads(zlib.decompress(file.read()))  # zlib's checksum finds damage first.
    except Exception:
        return None
    with contextlib.suppress(OSError):
        entry.touch()  # Those that have lain unused the longest go first.
    _link_lapack()
    return program, tree.unflatten(itertools.starmap(jax.ShapeDtypeStruct, shapes))


def load(program: bytes, arguments: Any, results: Any, devices: Sequence[Any]) -> Any:
    """Of what `read` gave, for the tree of these positional and named `arguments`. None if XLA refuses it."""
    try:
        return deserialize_and_load(program, arguments, jax.tree.structure(results), devices[0].client, devices)
    except Exception:
        return None


def save(entry: Path, compiled: Any) -> None:
    """It appears whole or not at all."""
    if jax.config.values["jax_compilation_cache_dir"]:  # One out of JAX's own cache would be written without its code.
        return
    partial = entry.with_name(f"{uuid.uuid4().hex}{_SUFFIX}")  # If a kill leaves it, it ages out like any other.
    with contextlib.suppress(Exception):  # Such as a full disk, or a program that JAX cannot write out
        program, _, tree = serialize(compiled)
        shapes = [(each.shape, each.dtype) for each in jax.tree.leaves(compiled.out_info)]
        entry.parent.mkdir(0o700, parents=True, exist_ok=True)
        try:
            with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                file.write(zlib.compress(pickle.dumps((program, tree, shapes)), 1))
            partial.replace(entry)
        finally:
            partial.unlink(missing_ok=True)
        _prune(entry.parent)


def _is_private(status: os.stat_result) -> bool:
    """Loading a file runs code. Windows has neither these owners nor these modes."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _prune(folder: Path) -> None:
    room, files = MOST_BYTES, {file: file.stat() for file in folder.glob(f"*{_SUFFIX}")}
    for file in sorted(files, key=lambda file: -files[file].st_mtime):
        if (room := room - files[file].st_size) < 0:
            file.unlink(missing_ok=True)


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it first lowers a factorisation. Until then, a program that calls LAPACK would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))

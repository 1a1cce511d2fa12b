"""Keep compiled programs on disk, where many jobs can share them.

A run without them is only slower, so no error is raised.
"""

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
    """Return the path of a program's file, or None if it is not to be kept.

    A run of several processes keeps none: if one loaded a program that the others compile, all might wait for ever.
    """
    chosen = os.environ.get("MSBTM_CACHE")
    if digest is None or chosen == "off" or jax.process_count() > 1:
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(chosen or Path(home, "msbtm"), digest + _SUFFIX).absolute()


def read(entry: Path) -> tuple[bytes, Any] | None:
    """Return a serialised program and its results' shapes, or None if the file is missing, damaged or not private."""
    try:
        with entry.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            program, tree, shapes = pickle.loads(zlib.decompress(file.read()))  # zlib's checksum finds damage first.
    except Exception:
        return None
    with contextlib.suppress(OSError):
        entry.touch()  # `_prune` takes the file's time for that of its last use.
    _link_lapack()
    return program, tree.unflatten(itertools.starmap(jax.ShapeDtypeStruct, shapes))


def load(program: bytes, arguments: Any, results: Any, devices: Sequence[Any]) -> Any:
    """Load a program from `read`, or return None if XLA refuses it. `arguments` is the tree of (args, kwargs)."""
    try:
        return deserialize_and_load(program, arguments, jax.tree.structure(results), devices[0].client, devices)
    except Exception:
        return None


def save(entry: Path, compiled: Any) -> None:
    """Write a compiled program to its file, which appears whole or not at all."""
    # A program that came from JAX's own cache would be serialised without its code.
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    partial = entry.with_name(f"{uuid.uuid4().hex}{_SUFFIX}")  # If a kill leaves it, `_prune` deletes it in time.
    with contextlib.suppress(Exception):  # The disk may be full, or JAX unable to serialise the program.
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
    """Whether only this user can write the file, which matters since loading it runs code. Windows cannot tell."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _prune(folder: Path) -> None:
    """Delete the least recently used programs until the rest fit in `MOST_BYTES`."""
    room, files = MOST_BYTES, {file: file.stat() for file in folder.glob(f"*{_SUFFIX}")}
    for file in sorted(files, key=lambda file: -files[file].st_mtime):
        if (room := room - files[file].st_size) < 0:
            file.unlink(missing_ok=True)


@functools.cache
def _link_lapack() -> None:
    """Make JAX link LAPACK by lowering a factorisation. A loaded program that calls LAPACK would crash otherwise."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))

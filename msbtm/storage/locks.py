"""File locks that exclude processes on other nodes too, and that the system frees when their holder dies.

A writer holds two kinds of lock on one file. The record lock reaches other nodes, which `flock` does not on GPFS.
The `flock` is the only kind that msbtm 0.1 takes or sees.
"""

import errno
import os
import struct
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msbtm.errors import InputError
from msbtm.storage.files import PARTIAL

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

_HELD = (errno.EAGAIN, errno.EACCES)
_ENOTSUPP = 524  # Linux's internal code for 'not supported', which Cray's DVS file system returns.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, _ENOTSUPP)
# Linux's F_OFD_SETLK, which some builds of Python do not name. Its locks belong to the open file. Those of F_SETLK
# belong to the process, so they never exclude a thread, and closing any descriptor of the file drops them.
_SET_RECORD_LOCK = 37


def require_locks() -> None:
    """Refuse Windows. Its own locks would not help, since it cannot replace a file that a reader has open."""
    if fcntl is None:
        raise InputError(
            "msbtm cannot write a run's folder on Windows, which lacks the locks. "
            "Use WSL, or call `msbtm.solve` without `out`."
        )


def take_lock(file: Any, patience: float, refusal: str) -> None:
    """Lock the file until it is closed. Retry for `patience` seconds, since `is_held` locks it for an instant too."""
    deadline = time.monotonic() + patience
    with _explained(file):
        while not _try_both(file):
            if time.monotonic() > deadline:
                raise InputError(refusal)
            time.sleep(0.05)


def is_held(file: Any) -> bool:
    """Whether a writer holds the file's lock. The test takes a shared lock, so close the file straight afterwards."""
    if fcntl is None:
        return False
    with _explained(file):
        if not _try_record_lock(file, fcntl.F_RDLCK):
            return True
        _try_record_lock(file, fcntl.F_UNLCK)
        return not _try_flock(file, fcntl.LOCK_SH)


def _try_both(file: Any) -> bool:
    if not _try_record_lock(file, fcntl.F_WRLCK):
        return False
    if _try_flock(file, fcntl.LOCK_EX) or _kinds_conflict(Path(file.name).parent):
        return True
    _try_record_lock(file, fcntl.F_UNLCK)
    return False


def _kinds_conflict(folder: Path) -> bool:
    """Whether this file system lets a record lock refuse a `flock` on the same open file, as NFS does.

    The record lock is then enough, since it also refuses everyone else's `flock`.
    """
    with tempfile.TemporaryFile(dir=folder, suffix=PARTIAL) as private:
        return _try_record_lock(private, fcntl.F_WRLCK) and not _try_flock(private, fcntl.LOCK_EX)


def _try_record_lock(file: Any, kind: int) -> bool:
    if sys.platform != "linux":
        return True  # On macOS and BSD `flock` is a record lock already.
    whole_file = struct.pack("hhqqi0q", kind, os.SEEK_SET, 0, 0, 0)
    return _granted(lambda: fcntl.fcntl(file, _SET_RECORD_LOCK, whole_file))


def _try_flock(file: Any, kind: int) -> bool:
    return _granted(lambda: fcntl.flock(file, kind | fcntl.LOCK_NB))


def _granted(request: Callable[[], Any]) -> bool:
    """Make a request for a lock, and return False if someone else holds it."""
    try:
        request()
    except OSError as error:
        if error.errno in _HELD:
            return False
        raise
    return True


@contextmanager
def _explained(file: Any) -> Iterator[None]:
    """Turn the system's errors about a lock into messages that name the remedy."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_LOCKS:
            raise InputError(
                f"The file system of {Path(file.name).parent} has no locks, which checkpoints need. Use another."
            ) from None
        raise InputError(f"Cannot lock {file.name}: {error.strerror}. Try again, or use another file system.") from None

"""Locks that die with their holder."""

import errno
import fcntl
import time
from pathlib import Path
from typing import Any

from msbtm.errors import InputError

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


def take_lock(file: Any, patience: float, refusal: str) -> None:
    """Hold the file until it is closed. Some patience is needed even so: readers take it for an instant."""
    deadline = time.monotonic() + patience
    while not try_lock(file, fcntl.LOCK_EX):
        if time.monotonic() > deadline:
            raise InputError(refusal)
        time.sleep(0.05)


def try_lock(file: Any, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _NO_LOCKS:
            raise InputError(
                f"The file system of {Path(file.name).parent} has no locks, which checkpoints need. Use another."
            ) from None
        return False
    return True

"""Note the files that a user's code reads, and leave out those that libraries read for themselves."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

from msbtm.model.user_code import LIBRARY_FOLDERS
from msbtm.storage.litter import is_litter

_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/", "/System/Library/")
_NOT_THE_USERS = (*LIBRARY_FOLDERS, *_SYSTEM_FOLDERS)
# These open what they are asked to, wherever it lies.
_DATA_READERS = {"msbtm", "numpy", "pandas", "scipy", "xarray", "zarr", "fsspec", "PIL"}
# These open only their own files, in folders that may have any name.
_HOUSEKEEPERS = {
    "msbtm.compilation.cache",
    "msbtm.compilation.digests",
    "jax._src.compilation_cache",
    "matplotlib.font_manager",
    "numba.core.caching",
    "linecache",
}
_watching: list[tuple[Path, set[Path]]] = []


@contextmanager
def files_read(home: Path) -> Iterator[set[Path]]:
    """Yields a set that grows until the block ends. `home` is the folder of the user's code."""
    _watching.append((home, read := set[Path]()))
    try:
        yield read
    finally:
        _watching.pop()


def is_the_users(path: Path) -> bool:
    return not _is_installed(str(path)) and path.suffix != ".pyc" and not is_litter(path.name) and path.is_file()


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching or event != "open":
        return
    if isinstance(arguments[0], str | os.PathLike) and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
        (home, read), path = _watching[-1], Path(os.path.abspath(arguments[0]))
        if is_the_users(path) and not _is_a_librarys_own(path, home, list(_library_calls(sys._getframe().f_back))):
            read.add(path)


def _library_calls(frame: FrameType | None) -> Iterator[tuple[str, str]]:
    """The module and function of each call, from this one out to the user's code."""
    while frame and (frame.f_code.co_filename.startswith("<") or _is_installed(frame.f_code.co_filename)):
        yield str(frame.f_globals.get("__name__")), frame.f_code.co_name
        frame = frame.f_back


def _is_a_librarys_own(path: Path, home: Path, calls: list[tuple[str, str]]) -> bool:
    """In doubt it is the user's, because a run whose copy of the model lacks a file cannot resume."""
    if any(module in _HOUSEKEEPERS for module, _ in calls):
        return True
    packages = (module.partition(".")[0] for module, _ in calls)
    opener = next((package for package in packages if package not in sys.stdlib_module_names), None)
    if opener is None or opener in _DATA_READERS or path.is_relative_to(home):
        return False
    importing = any(function == "<module>" for _, function in calls)
    folders = path.parent.relative_to(os.path.commonpath([path.parent, home])).parts
    return importing or any(name.startswith(".") or "cache" in name.lower() for name in folders)


def _is_installed(file: str) -> bool:
    return file.startswith(_NOT_THE_USERS) or "/site-packages/" in file


sys.addaudithook(_audit)

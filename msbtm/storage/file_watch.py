"""Note the files that a user's code reads, and leave out those that libraries read for themselves.

While a model loads, Python's functions that open a file are replaced by wrappers that note its path. A file that is
opened in any other way, as by `os.open` or by a C library, is not seen.
"""

import builtins
import bz2
import functools
import inspect
import io
import os
import re
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from numpy.lib.npyio import DataSource

from msbtm.model.user_code import LIBRARY_FOLDERS
from msbtm.storage.litter import is_litter

# Nearly every reader ends in one of the first two. The classes keep their own reference to `open`, so they need
# wrappers of their own. NumPy's `loadtxt` and `genfromtxt` go through `DataSource`.
_OPENERS = (
    (builtins, "open"),
    (io, "open"),
    (io, "open_code"),
    (DataSource, "open"),
    (bz2.BZ2File, "__init__"),
    (tarfile.TarFile, "__init__"),
    (SourceFileLoader, "get_data"),
)
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/", "/System/Library/")
# These packages open the file that the user names, wherever it lies.
_DATA_READERS = {"msbtm", "numpy", "pandas", "scipy", "xarray", "zarr", "fsspec", "PIL"}
# These modules open only their own caches, which may lie in any folder, even the model's.
_CACHE_KEEPERS = ("jax.", "matplotlib.font_manager", "numba.")


@contextmanager
def files_read(home: Path) -> Iterator[set[Path]]:
    """Yield the set of the user's files that have been opened for reading. `home` is the folder of the user's code."""
    read, watching = set[Path](), True

    def note(file: Any = None, mode: str = "r", *_: Any, **__: Any) -> None:
        if watching and isinstance(file, str | os.PathLike) and "r" in str(mode) and "+" not in mode:
            path = Path(os.path.abspath(file))
            if is_the_users(path) and not _is_a_librarys_own(path, home):
                read.add(path)

    with ExitStack() as originals:
        for owner, name in _OPENERS:
            originals.callback(setattr, owner, name, opener := getattr(owner, name))
            setattr(owner, name, _calling_first(note, opener, is_method=isinstance(owner, type)))
        try:
            yield read
        finally:
            watching = False  # A module that was imported meanwhile may have kept a wrapper.


def is_the_users(path: Path) -> bool:
    """Whether this is a file that belongs neither to the system nor to an installed package."""
    return not _is_installed(str(path)) and path.suffix != ".pyc" and not is_litter(path.name) and path.is_file()


def _calling_first(note: Callable[..., None], opener: Callable[..., Any], is_method: bool) -> Any:
    """Wrap `opener` so that `note` sees its arguments, apart from a method's `self`."""

    @functools.wraps(opener)
    def wrapper(*arguments: Any, **named: Any) -> Any:
        note(*arguments[is_method:], **named)
        return opener(*arguments, **named)

    # Like the built-in `open`, a static method does not bind to a class that keeps it as an attribute.
    return wrapper if is_method else staticmethod(wrapper)


def _is_a_librarys_own(path: Path, home: Path) -> bool:
    """Whether the file that is being opened is a library's cache or configuration, to judge by who opens it.

    In doubt it is the user's, because a run whose copy of the model lacks a file cannot resume.
    """
    modules, importing, frame = [], False, inspect.currentframe()
    # The libraries' calls are listed from the innermost out to the user's code.
    while frame and (frame.f_code.co_filename.startswith("<") or _is_installed(frame.f_code.co_filename)):
        module = str(frame.f_globals.get("__name__"))
        if module != __name__ and module.partition(".")[0] not in sys.stdlib_module_names:
            modules.append(module)
        importing |= frame.f_code.co_name == "<module>"
        frame = frame.f_back
    if not modules:
        return False
    if modules[0].partition(".")[0] in _DATA_READERS:
        return modules[0].startswith("msbtm.compilation.")
    if any(module.startswith(_CACHE_KEEPERS) for module in modules):
        return True
    # Any other library's own files lie outside `home`. It reads them as it is imported, or keeps them out of sight.
    route = os.path.relpath(path.parent, home)
    return route.startswith("..") and (importing or bool(re.search(r"(?i)/\.\w|cache", route)))


def _is_installed(file: str) -> bool:
    return file.startswith(LIBRARY_FOLDERS + _SYSTEM_FOLDERS) or "/site-packages/" in file

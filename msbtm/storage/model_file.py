"""Load a user's model file, note the files that it needs, and keep a copy of them with a run."""

import contextlib
import difflib
import filecmp
import os
import shutil
import sys
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msbtm.errors import InputError, suggest
from msbtm.model.user_code import blamed_on
from msbtm.storage.file_watch import files_read, is_the_users
from msbtm.storage.files import copy_whole
from msbtm.text import read_text

COPY = "model"  # The folder in a run that holds the copy
_MODULE = "msbtm_model"


@dataclass
class ModelFile:
    """The Python file and function that a `problem` setting names."""

    path: Path
    function: str
    needs: set[Path] = field(default_factory=set)  # The file itself, and those that it has read or imported

    @classmethod
    def named(cls, problem: str, base: Path) -> "ModelFile":
        """Find the file of a setting FILE.py:FUNCTION, where FILE is relative to `base`."""
        file, _, function = problem.rpartition(":")
        path = Path(os.path.abspath(base / os.path.expanduser(file)))
        if not path.is_file():
            raise InputError(
                f"There is no model file {path}. `problem` is FILE.py:FUNCTION, relative to the TOML file."
            )
        return cls(path, function.strip(), {path})

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        """Execute the file and yield its function.

        Until the block ends, relative paths and imports start from the file's folder, and `needs` gains what is read.
        """
        module = types.ModuleType(_MODULE)
        module.__file__, sys.modules[_MODULE] = str(self.path), module
        text, bytecode = read_text(self.path), sys.dont_write_bytecode
        # A notebook may have imported a module of the same name as one beside the model, or an older version of it.
        beside = {path.stem for path in self.path.parent.iterdir()} - {"__main__"}
        hidden = {
            name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] in beside and _file_of(name)
        }
        before = set(sys.modules)
        sys.path.insert(0, str(self.path.parent))
        sys.dont_write_bytecode = True
        try:
            with contextlib.chdir(self.path.parent), files_read(self.path.parent) as read:
                with blamed_on("The model file"):
                    exec(compile(text, self.path, "exec"), module.__dict__)
                if not callable(getattr(module, self.function, None)):
                    own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == _MODULE]
                    advice = suggest(self.function, own)
                    raise InputError(f"{self.path.name} has no function '{self.function}'. {advice}")
                yield getattr(module, self.function)
            self.needs |= set(filter(Path.is_file, read))  # The model may have removed a scratch file again.
        finally:
            sys.path.remove(str(self.path.parent))
            sys.dont_write_bytecode = bytecode
            for name in set(sys.modules) - before:
                if file := _file_of(name):
                    self.needs.add(file)
                    del sys.modules[name]  # Another run's model must import its own copy of this module.
            sys.modules.update(hidden)

    def copy_to(self, folder: Path) -> str:
        """Copy the needed files into a run's or sweep's folder. Return the `problem` setting that names the copy."""
        root = os.path.commonpath([path.parent for path in self.needs])
        shutil.rmtree(folder / COPY, ignore_errors=True)
        for path in self.needs:
            copy_whole(path, folder / COPY / path.relative_to(root))
        return f"{(COPY / self.path.relative_to(root)).as_posix()}:{self.function}"

    def copy_new_to(self, folder: Path, problem: str) -> None:
        """Add the files that a sweep's new tasks read to its copy of the model."""
        for path, copy in self._copies(folder, problem).items():
            if not copy.is_relative_to(folder / COPY):
                raise InputError(f"The new tasks read {path}, outside the sweep's copy of the model. Use a new folder.")
            if not copy.exists():
                copy_whole(path, copy)

    def changes_from(self, folder: Path, problem: str) -> list[str]:
        """Return lines that show how the files differ from their copies in a folder, whose `problem` setting is given.

        A file without a copy is not listed: only changed code or parameters can have asked for it, and they are.
        """
        if problem.rpartition(":")[1:] != (":", self.function):
            return [f"problem: {problem} -> {self.path.name}:{self.function}"]
        pairs = self._copies(folder, problem).items()
        return [line for path, copy in pairs if copy.is_file() for line in _differences(copy, path)]

    def _copies(self, folder: Path, problem: str) -> dict[Path, Path]:
        """Map each needed file to the place of its copy in the folder."""
        own = folder / problem.rpartition(":")[0]
        copies = {}
        for path in sorted(self.needs):
            beside = Path(os.path.normpath(own.parent / os.path.relpath(path, self.path.parent)))
            # The copy of a model reads the original of a file that it names by an absolute path.
            by_ending = (folder / COPY / path.relative_to(parent) for parent in reversed(path.parents))
            copies[path] = (
                beside if beside.is_relative_to(folder / COPY) else next(filter(Path.is_file, by_ending), beside)
            )
        return {**copies, self.path: own}


def _file_of(module: str) -> Path | None:
    """Return the file of an imported module, if it is the user's own."""
    file = getattr(sys.modules[module], "__dict__", {}).get("__file__")
    return Path(file) if file and is_the_users(Path(file)) else None


def _differences(old: Path, new: Path) -> list[str]:
    """Return a short diff of two small text files, one line for other files that differ, or nothing."""
    if filecmp.cmp(old, new, shallow=False):
        return []
    with contextlib.suppress(InputError):
        if max(old.stat().st_size, new.stat().st_size) < 2**17:
            before, after = read_text(old).splitlines(), read_text(new).splitlines()
            titles = f"{old.name} (run)", f"{new.name} (now)"
            lines = list(difflib.unified_diff(before, after, *titles, n=1, lineterm=""))
            return lines[:30] + ["..."] * (len(lines) > 30)
    return [f"{new.name} has changed"]

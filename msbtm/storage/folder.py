"""The folder of a run or a sweep: what it holds, its lock, its settings, and whether the run is complete."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tomli_w

from msbtm.errors import InputError
from msbtm.settings.changes import FIRST_DEFAULTS
from msbtm.settings.reading import read_toml
from msbtm.settings.schema import Settings, flatten, nest, resolve
from msbtm.storage.files import PARTIAL, read_json, write_whole
from msbtm.storage.inventory import Loss
from msbtm.storage.litter import is_litter
from msbtm.storage.locks import is_held, require_locks, take_lock
from msbtm.storage.losses import losses_in
from msbtm.storage.paths import FolderPaths

_LOCK = "msbtm.lock"
_HEADER = "# Written by msbtm: every setting of this run.\n"


class Folder(FolderPaths):
    """The folder of a run or a sweep, which need not exist yet."""

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "Folder":
        return cls(Path(os.path.abspath(os.path.expanduser(path))))  # orbax fails late on a relative path.

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "Folder":
        """Return the folder at `path`, which must hold a run or a sweep."""
        folder = cls.at(path)
        if not (folder.is_run or folder.is_sweep):
            found = "holds no run or sweep" if folder.path.exists() else "does not exist"
            raise InputError(f"{path} {found}. Give the folder that was `--out` for `msbtm run`.")
        return folder

    @property
    def is_run(self) -> bool:
        return self.config.is_file() and ((self.path / _LOCK).exists() or "versions" in read_json(self.summary))

    @property
    def is_sweep(self) -> bool:
        return "format_version" in read_json(self.index)

    def task(self, number: int) -> "Folder":
        return Folder(self.path / f"task-{number:04d}")

    def settings(self) -> Settings:
        return resolve(flatten(read_toml(self.config)), FIRST_DEFAULTS)

    def write_settings(self, settings: Settings) -> None:
        write_whole(self.config, _HEADER + tomli_w.dumps(nest(settings.flat())))

    def require_free(self) -> None:
        """Refuse a folder that holds anything but what a run leaves if it is killed while starting."""
        names = _names_in(self.path)
        if _LOCK in names:
            names = {name for name in names - {_LOCK, "model"} if not name.endswith(PARTIAL)}
        if names:
            kind = "a run" if self.is_run else "a sweep" if self.is_sweep else f"something else ({min(names)})"
            raise InputError(f"{self.path} already holds {kind}. Give a new or empty folder as --out.")

    @contextmanager
    def locked(self, patience: float = 2.0) -> Iterator[None]:
        """Hold the folder's lock, after waiting up to `patience` seconds. The system frees it if this process dies."""
        require_locks()
        if not (self.is_run or self.is_sweep or (self.path / _LOCK).exists()):
            try:
                self.require_free()
            except InputError:
                if not (self.path / _LOCK).exists():  # Another task of the sweep may have just begun the folder.
                    raise
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            file = (self.path / _LOCK).open("a")
        except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another folder.") from None
        with file:
            take_lock(file, patience, f"Another process is writing to {self.path}. Wait for it, or stop it first.")
            yield

    def has_writer(self) -> bool:
        try:
            with (self.path / _LOCK).open() as file:
                return is_held(file)
        except FileNotFoundError:
            return False

    def reached(self, end: float, thorough: bool = False) -> bool:
        """Whether nothing is left to compute: the run got to the time `end`, and has lost no file since."""
        return self.once_reached(end) and not self.loss(thorough)

    def loss(self, thorough: bool = False) -> Loss | None:
        """Return a lost or damaged file of the run's stores, if any. Only a `thorough` check verifies checksums."""
        losses = losses_in(self, self.settings().output.history, thorough) if self.is_run else {}
        return next(iter(losses.values()), None)

    def once_reached(self, end: float) -> bool:
        """Whether the summary says that the run got to `end`, or ended earlier because it was steady or empty."""
        summary = read_json(self.summary)
        return summary.get("state") == "finished" and (
            summary["time"] >= end
            or "empty_from" in summary
            or ("steady_from" in summary and end <= summary.get("steady_until", end))
        )


def require_only(path: Path, runs: str, results: str) -> None:
    """Refuse a folder that holds anything but runs and their results. `runs` and `results` are patterns of names."""
    names = _names_in(path)
    ours = f"{runs}|{results}" if any(re.fullmatch(runs, name) for name in names) else runs
    if others := [name for name in names if not re.fullmatch(ours, name) and not name.startswith(".")]:
        raise InputError(f"{path} already holds something else ({min(others)}). Give a new or empty folder as --out.")


def _names_in(out: Path) -> set[str]:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a new folder as --out.")
    return {name for name in os.listdir(out) if not is_litter(name)} if out.exists() else set()

"""The index of a sweep's tasks, sweep.json. Each task is an ordinary run in a folder of its own."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from msbtm.errors import InputError
from msbtm.settings.schema import Flat
from msbtm.storage.files import FORMAT_VERSION, read_json, require_readable, write_json
from msbtm.storage.folder import Folder

MAX_TASKS = 10_000


@dataclass(frozen=True)
class Sweep:
    """The settings of all the tasks of a sweep."""

    shared: Flat  # The settings given for all tasks
    tasks: list[Flat]  # Each task's swept values. A task's place in this list is its number, and never changes.
    ends: list[float]  # Each task's end time

    @classmethod
    def kept_in(cls, folder: Folder) -> "Sweep":
        index = read_json(folder.index)
        require_readable(index["format_version"], folder.index)
        return cls(index["shared"], index["tasks"], index["ends"])

    def write(self, folder: Folder) -> None:
        write_json(folder.index, {"format_version": FORMAT_VERSION, **vars(self)})

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values of each swept setting, in the order in which they first appear."""
        axes: dict[str, list[Any]] = {name: [] for name in self.tasks[0]}
        for name, values in axes.items():
            values.extend(task[name] for task in self.tasks if task[name] not in values)
        return axes

    def given(self, task: int) -> Flat:
        """Return the settings that the user gave for one task."""
        return {**self.shared, **self.tasks[task]}


def combinations(axes: dict[str, list[Any]]) -> list[Flat]:
    """Return every combination of the swept values, with the last setting changing fastest."""
    if (count := math.prod(map(len, axes.values()))) > MAX_TASKS:
        raise InputError(f"The sweep has {count:,} combinations, and the limit is {MAX_TASKS:,}. Split it.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def label(values: Flat) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())

"""A sweep's folder: its index of tasks, each of which is an ordinary run."""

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
    shared: Flat  # The settings given for all tasks
    tasks: list[Flat]  # Each task's swept values. Its place here is its index, for ever.
    ends: list[float]

    @classmethod
    def kept_in(cls, folder: Folder) -> "Sweep":
        index = read_json(folder.index)
        require_readable(index["format_version"], folder.index)
        return cls(index["shared"], index["tasks"], index["ends"])

    def write(self, folder: Folder) -> None:
        write_json(folder.index, {"format_version": FORMAT_VERSION, **vars(self)})

    @property
    def axes(self) -> dict[str, list[Any]]:
        axes: dict[str, list[Any]] = {name: [] for name in self.tasks[0]}
        for name, values in axes.items():
            values.extend(task[name] for task in self.tasks if task[name] not in values)
        return axes

    def given(self, task: int) -> Flat:
        return {**self.shared, **self.tasks[task]}


def combinations(axes: dict[str, list[Any]]) -> list[Flat]:
    """The product of the lists, with the last one changing fastest."""
    if (count := math.prod(map(len, axes.values()))) > MAX_TASKS:
        raise InputError(f"The sweep has {count:,} combinations, and the limit is {MAX_TASKS:,}. Split it.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def label(values: Flat) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())

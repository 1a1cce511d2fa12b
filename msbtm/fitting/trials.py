"""Run every condition at trial values of the parameters, and keep what the runs showed."""

import hashlib
import importlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msbtm.errors import InputError, RunError
from msbtm.fitting.data import Condition
from msbtm.fitting.family import Family
from msbtm.fitting.features import Prediction
from msbtm.runner import balance, capacity, health
from msbtm.runner.batches import Batches, Run
from msbtm.runner.watchers import Watcher
from msbtm.storage.files import FORMAT_VERSION, replacing
from msbtm.storage.frames import of_the_run_once
from msbtm.storage.progress import Progress

# A run fails once it takes 30 times the steps of the slowest condition at the guess, which count as at least 300.
_CRAWLING, _SHORT_RUN = 30, 300


class Trials:
    """The trials are all the runs that a fit makes.

    A run's result depends only on its parameters and its seed, and is kept in the folder `store` if there is one. So an
    interrupted fit resumes by repeating its search, which finds the finished runs there.
    """

    def __init__(
        self,
        conditions: Sequence[Condition],
        families: Sequence[Family],
        named: Callable[[np.ndarray], Mapping[str, Any]],
        devices: Sequence[Any],
        parameter_count: int,
        watcher: Watcher,
        store: Path | None,
    ) -> None:
        self._conditions, self._families, self._named, self._devices = conditions, families, named, devices
        self._batches, self._watcher = Batches(devices, len(conditions) * parameter_count), watcher
        self._store, self._anchor, self._most_steps = store, list[float](), np.inf
        self.runs = 0

    def anchor_at(self, values: np.ndarray) -> None:
        """Check every condition's equation in full at these values. The first call also starts the compiling."""
        for family in self._families:
            family.anchor_at(self._named(values), self._devices)
            if not self._anchor:
                assembly = family.at(self._named(values))
                capacity.require_memory(assembly, self._devices[:1], 0)
                self._batches.prepare(Run(assembly, family.cells(assembly), self._conditions[0].times, []))
                importlib.import_module("xarray")  # The result needs it, and it loads while the program compiles.
            self._anchor = values.tolist()

    def predictions(self, points: Sequence[np.ndarray], seeds: range) -> list[list[Prediction] | None]:
        """Predict every observation at each point, averaged over the seeds. A point whose run fails gets None.

        The first call is at the user's guess, so there a failure is raised with the run's own message.
        """
        files = [self._file(values, seeds) for values in points]
        found = [_stored(file) for file in files]
        runs: dict[int, list[Run]] = {at: [] for at, each in enumerate(found) if each is None}

        def wanted() -> Iterator[Run]:
            for at, own in runs.items():
                try:
                    own += self._runs(points[at], seeds)
                except InputError:
                    continue
                yield from own
                self.runs += len(own)
                self._watcher.advanced(0, 0, 1, 0, f"run {self.runs}")

        self._batches.complete(wanted())
        for at, own in runs.items():
            if np.isinf(self._most_steps):
                _require_success(own)
            found[at] = self._summary(own, len(seeds))
            if (file := files[at]) and found[at]:
                with replacing(file) as opened:
                    np.savez(opened, *found[at])
        if np.isinf(self._most_steps) and found[0]:
            self._most_steps = _CRAWLING * max(float(found[0][0]), _SHORT_RUN)
        return [list(map(Prediction, each[1::2], each[2::2])) if each else None for each in found]

    def inspected(self, values: np.ndarray) -> tuple[list[Run], list[str]]:
        """Run each condition with enough frames to draw it. Return the runs, and the warnings about them."""
        self.anchor_at(values)
        self._batches.complete(runs := self._runs(values, range(1), whole=True))
        _require_success(runs)
        doubts: dict[str, str] = {}
        for run in runs:
            assembly, state, end = run.assembly, run.state, max(run.times)
            measured = jax.device_get(run.program.measure(state, assembly.dtype.type(end))[1])
            frame = of_the_run_once(measured) | {"time": end}
            doubts = health.equation_warnings(assembly) | health.frame_warnings(assembly, frame) | doubts
            if state.ledger:
                doubts = balance.warnings(assembly, state.ledger, Progress(end, end, 0), end) | doubts
        return runs, list(doubts.values())

    def _runs(self, values: np.ndarray, seeds: range, whole: bool = False) -> list[Run]:
        """Set up a run for each condition and seed. Unless it is kept `whole`, it is reduced by `_seen` as it ends."""
        runs = []
        for condition, family in zip(self._conditions, self._families, strict=True):
            assembly = family.at(self._named(values))
            times, summarise = (condition.fine_times, None) if whole else (condition.times, partial(_seen, condition))
            for seed in seeds:
                options = assembly.options.model_copy(update={"seed": (assembly.options.seed + seed) % 2**32})
                seeded = replace(assembly, options=options)
                runs.append(
                    Run(seeded, family.cells(assembly), times, condition.snapshot_times, self._most_steps, summarise)
                )
        return runs

    def _summary(self, runs: list[Run], seeds: int) -> list[np.ndarray]:
        """List the arrays that are stored for a point, or none if one of its runs failed.

        The first is the most steps of any run. The two arrays of each observation's prediction follow.
        """
        if not runs or any(run.failure for run in runs):
            return []
        steps, seen = zip(*(run.summary for run in runs), strict=True)
        tables = [
            part
            for at, condition in enumerate(self._conditions)
            for number, each in enumerate(condition.observations)
            for part in each.model(np.mean([own[number] for own in seen[at * seeds :][:seeds]], axis=0))
        ]
        return [np.max(steps), *tables] if all(np.isfinite(table).all() for table in tables) else []

    def _file(self, values: np.ndarray, seeds: range) -> Path | None:
        text = json.dumps([FORMAT_VERSION, self._anchor, values.tolist(), list(seeds)])
        return self._store and self._store / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.npz"


def _seen(condition: Condition, run: Run) -> tuple[int, list[np.ndarray]]:
    """Reduce a finished run to its number of steps, and what each observation needs of it."""
    return int(run.state.clock.steps), [each.seen_in(run) for each in condition.observations]


def _require_success(runs: list[Run]) -> None:
    for run in runs:
        if run.failure:
            raise RunError(run.failure)


def _stored(file: Path | None) -> Any:
    """Load a point's `_summary` from its file, or return None."""
    try:
        with np.load(file) as arrays:  # type: ignore[arg-type]
            return list(arrays.values())
    except Exception:  # Without a file, or with one that is damaged in any way, the runs are made.
        return None

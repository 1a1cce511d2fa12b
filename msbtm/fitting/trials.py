"""Run the equation at trial values of its parameters, and remember what each run showed."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msbtm.errors import InputError, RunError
from msbtm.fitting.data import Condition
from msbtm.fitting.observations import Moments, Snapshot
from msbtm.model.builtin import build_problem
from msbtm.model.equation import equation_of
from msbtm.model.problem import Problem
from msbtm.runner.admission import assemble
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.settings.schema import Flat, Settings, resolve
from msbtm.storage.files import replacing
from msbtm.storage.frames import Frame


class Trials:
    """A run's result follows from its parameters and seed. So a fit that is made again repeats itself from `store`."""

    def __init__(
        self,
        build: Callable[..., Problem],
        conditions: Sequence[Condition],
        given: Flat,
        devices: Sequence[Any],
        watcher: Watcher,
        store: Path | None,
    ) -> None:
        self.conditions, self._build, self._given, self._devices = conditions, build, given, devices
        self._watcher, self._store, self._known = watcher, store, dict[str, list[Moments]]()
        self.runs, self.note = 0, "starting"

    def problem(self, condition: Condition, parameters: Mapping[str, Any]) -> Problem:
        return build_problem(self._build, {**parameters, **condition.parameters})

    def settings(self, condition: Condition, repeat: int = 0) -> Flat:
        """Each `repeat` has a seed of its own."""
        start, last = self._given.get("time.start", 0), max(t for each in condition.observations for t in each.times)
        end = self._given.get("time.end", last if last > start else start + 1)
        return self._given | {"time.end": end, "seed": (self._given.get("seed", 0) + repeat) % 2**32}

    def moments(self, parameters: Mapping[str, Any], repeat: int = 0) -> list[Moments]:
        """For each observation of each condition. Raises InputError or RunError where the equation has no answer."""
        text = json.dumps(
            [{name: np.asarray(value).tolist() for name, value in parameters.items()}, repeat], default=repr
        )
        key = hashlib.sha256(text.encode()).hexdigest()[:24]
        if key not in self._known:
            self.runs += 1
            self._watcher.advanced(0, 0, 1, 0, f"run {self.runs}: {self.note}")
            self._known[key] = self._stored(key) or self._computed(key, parameters, repeat)
        return self._known[key]

    def clouds(self, condition: Condition, parameters: Mapping[str, Any]) -> dict[float, np.ndarray]:
        """The particles at the times of the snapshots."""
        if not (times := [each.times[0] for each in condition.observations if isinstance(each, Snapshot)]):
            return {}
        frames = self._frames(
            self.problem(condition, parameters), resolve(self.settings(condition) | {"check.paths": 0}), times
        )
        return {t: frame.particles["position"] for t, frame in frames.items()}

    def _computed(self, key: str, parameters: Mapping[str, Any], repeat: int) -> list[Moments]:
        found = []
        for condition in self.conditions:
            settings = resolve(self.settings(condition, repeat) | {"check.paths": 0})
            times = sorted({t for each in condition.observations for t in each.times})
            frames = self._frames(self.problem(condition, parameters), settings, times)
            found += [each.model(frames) for each in condition.observations]
        if self._store:
            with replacing(self._store / f"{key}.npz") as file:
                np.savez(file, *(np.vstack(each) for each in found))
        return found

    def _stored(self, key: str) -> list[Moments]:
        if not self._store:
            return []
        try:
            with np.load(self._store / f"{key}.npz") as arrays:
                return [Moments(table[0], table[1:]) for table in arrays.values()]
        except Exception:  # A file that is missing or damaged, in any way, is computed again.
            return []

    def _frames(self, problem: Problem, settings: Settings, times: list[float]) -> dict[float, Frame]:
        assembly = assemble(equation_of(problem), settings)
        simulation = Simulation(assembly, self._devices, settings.every, Watcher(), inspects=False, times=times)
        simulation.begin()
        frames: dict[float, Frame] = {}
        while times[-1] not in frames:
            if frame := simulation.cycle():
                frames[frame.time] = frame
                if simulation.finished:  # The mass has run out, so nothing changes any more.
                    frames |= {t: frame for t in times if t > frame.time}
        return frames

    def attempted(self, parameters: Mapping[str, Any], repeat: int = 0) -> list[Moments] | None:
        try:
            return self.moments(parameters, repeat)
        except (InputError, RunError):
            return None

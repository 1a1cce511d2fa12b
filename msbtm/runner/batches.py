"""Take many runs of the recipe `samples` to given times, in batches that keep every device and core busy."""

import itertools
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from msbtm.runner import capacity, health, team
from msbtm.runner.first_state import first_state
from msbtm.runner.schedule import interval_between, stops_of
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import Program
from msbtm.solver.side_by_side import side_by_side
from msbtm.solver.state import State
from msbtm.solver.stepping import clock
from msbtm.solver.stepping.clock import Interval
from msbtm.storage.progress import StepEnd

# The most intervals and attempts at a step in one call. Between calls the host sees a failure, or a request to stop.
_INTERVALS, _ATTEMPTS = 32, 1024


@dataclass
class Run:
    """One run of a batch: first the fields that the caller sets, and then those that hold its results."""

    assembly: Assembly
    cells: int
    times: Sequence[float]
    cloud_times: Sequence[float]  # Those of the `times` at which the particles are wanted
    most_steps: float = np.inf
    # If this is given, a finished run keeps only its result, since many runs' particles would fill the memory.
    summarise: Callable[["Run"], Any] | None = None

    clouds: dict[float, np.ndarray] = field(default_factory=dict)
    masses: dict[float, np.ndarray] = field(default_factory=dict)  # What has left by each exit, and last what remains
    failure: str = ""
    summary: Any = None
    program: Program = field(init=False)
    state: State = field(init=False)  # On the host
    _ahead: list[tuple[Interval, float]] = field(init=False)  # The intervals still to come, with their ends

    def begin(self, device: Any) -> None:
        time, self.program = self.assembly.options.time, Program(self.assembly, mesh_of([device]), self.cells)
        state = first_state(self.program, lambda: False)
        ends = {t: StepEnd(t, t, t) for t in (time.start, *self.times)}
        if (last := max(ends)) > time.start:
            ends |= {stop.time: stop for stop in stops_of(self.program, state, time.start, last)}
        # The first interval has no length. It removes what lies beyond an exit, and proposes a step.
        self._ahead = [(Interval.between(time.start, time.start, time.step), time.start)]
        for passed, ahead in itertools.pairwise(sorted(ends.values())):
            self._ahead.append((interval_between(passed, ahead, time.step), ahead.time))
        self.state = jax.device_get(state)

    def next_leg(self) -> tuple[Interval, np.int32, np.int32]:
        """This run's arguments for the next call of `side_by_side`. The call ends where the particles are wanted."""
        leg = self._ahead[:_INTERVALS]
        count = next((at + 1 for at, (_, end) in enumerate(leg) if end in self.cloud_times), len(leg))
        rows = [interval._replace(ends_on_frame=False) for interval, _ in leg]
        rows += [Interval.between(0, 0, "auto")] * (_INTERVALS - len(leg))
        return _stacked([each.as_arrays(self.assembly.dtype) for each in rows]), np.int32(count), np.int32(_ATTEMPTS)

    def note(self, state: State, passed: int, masses: np.ndarray) -> None:
        """Record what a call of `side_by_side` has returned for this run."""
        self.state, now, ends = state, state.clock, [end for _, end in self._ahead[:passed]]
        masses, equation = masses.astype(float), self.assembly.equation
        pooled = masses.sum(axis=1) / equation.masses.sum() if equation.species else masses
        self.masses |= dict(zip(ends, pooled, strict=False))
        if ends and ends[-1] in self.cloud_times:
            x = np.array(state.particles.position[: self.assembly.options.particles], float)
            weights = masses[passed - 1, ..., -1] if state.ledger else equation.masses
            self.clouds[ends[-1]] = _mixed(x, weights) if equation.species else x
        del self._ahead[:passed]
        if self._ahead and (now.status != clock.RUNNING or now.steps + now.rejected > self.most_steps):
            t, crawls = self._ahead[0][0].time(int(now.tick)), now.status == clock.RUNNING
            self.failure = "It takes too many steps." if crawls else health.failure(self.assembly, t, now, state.ledger)
            self._ahead = []
        if self.finished and self.summarise:
            self.summary = None if self.failure else self.summarise(self)
            del self.state, self.clouds, self.program

    @property
    def finished(self) -> bool:
        return not self._ahead


class Batches:
    def __init__(self, devices: Sequence[Any], usual_count: int) -> None:
        """`usual_count` is the number of runs that are mostly asked for at once."""
        self._devices, self._share = devices, -(-usual_count // len(devices))
        # From Python there is seldom more than one CPU device, so each further core gets a thread.
        self._threads = max(team.usable_cores() // len(devices), 1) if devices[0].platform == "cpu" else 1

    def prepare(self, run: Run) -> None:
        """Start compiling the programs for runs like this one, while the caller has other work."""
        run.begin(self._devices[0])
        self._prepared([run], self._size(run.assembly))
        run.program.measure.prepare(run.state, run.assembly.dtype.type(0))

    def complete(self, runs: Iterable[Run]) -> None:
        """Take every run to its end. The host prepares the later runs while the earlier ones step."""
        waiting: dict[Any, list[Run]] = {}
        stop, pool, sent = threading.Event(), ThreadPoolExecutor(self._threads, "msbtm-runs"), list[Future[None]]()

        def send(batch: list[Run], size: int) -> None:
            program, states = self._prepared(batch, size)  # Only this thread may trace.
            sent.append(pool.submit(_complete, program, states, batch, size, stop))
            if len(sent) > 2 * self._threads:  # Runs that wait take memory too.
                sent.pop(0).result()

        try:
            for run in runs:
                run.begin(self._devices[0])
                kind = run.assembly.structure, run.cells, self._size(run.assembly)
                waiting.setdefault(kind, []).append(run)
                if len(waiting[kind]) == kind[-1]:
                    send(waiting.pop(kind), kind[-1])
            for kind, batch in waiting.items():
                send(batch, kind[-1])
            for each in sent:
                each.result()
        except jax.errors.JaxRuntimeError as error:
            raise capacity.out_of_memory(error, "Use fewer particles.") or error from None
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)

    def _prepared(self, batch: list[Run], size: int) -> tuple[Any, State]:
        program = side_by_side(batch[0].assembly, mesh_of(self._devices), batch[0].cells)
        states = _stacked([each.state for each in batch + batch[:1] * (size - len(batch))])
        program.prepare(states, *_legs(batch, size))
        return program, states

    def _size(self, assembly: Assembly) -> int:
        values = assembly.options.particles * assembly.equation.dim
        return len(self._devices) * min(self._share, assembly.hardware.runs_at_once(values))


def _complete(program: Any, states: State, batch: list[Run], size: int, stop: threading.Event) -> None:
    while not stop.is_set() and not all(run.finished for run in batch):
        with jax.enable_x64(batch[0].assembly.dtype == np.float64):  # Each thread has its own such setting.
            states, *records = program(states, *_legs(batch, size))
        results = jax.tree.map(np.array, (states, *records))
        for at, run in enumerate(batch):
            if not run.finished:
                run.note(*jax.tree.map(lambda part: part[at], results))  # noqa: B023  It is called at once.


def _legs(batch: list[Run], size: int) -> Any:
    """Stack the runs' arguments for the next call. The batch is padded to `size` with runs that take no step."""
    legs = [run.next_leg() for run in batch]
    return _stacked(legs + [(legs[0][0], np.int32(0), np.int32(0))] * (size - len(batch)))


def _mixed(x: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """One cloud for the whole population, from the species' (particle, species, coordinate).

    Each species is resampled in its order along the first coordinate, so that the cloud stays even.
    """
    ordered = np.vstack([own[own[:, 0].argsort()] for own in x.swapaxes(0, 1)])
    ends = np.cumsum(np.repeat(masses / masses.sum() / len(x), len(x)))
    return ordered[np.searchsorted(ends, (np.arange(len(ends)) + 0.5) / len(ends))]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

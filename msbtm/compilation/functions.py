"""Functions that are traced and compiled only if no earlier run, in this process or another, has left their program."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from msbtm.compilation import cache
from msbtm.compilation.digests import digest_of, jax_options
from msbtm.compilation.effort import Use, chosen_effort, cpu_options
from msbtm.compilation.garbage import uncollected

_KEPT_IN_MEMORY = 64  # This is enough for several runs. Each program holds memory mappings, which Linux limits.


class Tally(threading.local):
    """The seconds that this thread has waited for programs, and how many of them it found on disk."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("tracing", "compiling", "loading", "importing"), 0.0)
        self.counts = Counter(hits=0, misses=0)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - began


@dataclass
class _Program:
    executable: Future[Any]
    results: Any  # The shapes of the results, which are known before the executable is ready
    entry: Path | None  # The program's file in the cache


tally = Tally()
_kept: dict[Hashable, _Program] = {}
_keeping = threading.Lock()


class Compiled:
    """A function like `jax.jit(function, **options)`, for calls from the host, whose programs are kept.

    `key` must hold all that the function's trace depends on, beside its arguments' shapes and msbtm's own code.
    Functions with equal keys share their programs, and one with no key shares none.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        key: Hashable,
        use: Use = Use.LITTLE,
        mesh: Mesh | None = None,
        platform: str | None = None,
        **options: Any,
    ) -> None:
        self._function, self._key, self._use, self._mesh, self._options = function, key, use, mesh, options
        self._on_cpu, self._effort = (platform or jax.default_backend()) == "cpu", chosen_effort()
        self._programs: dict[Hashable, _Program] = {}

    def __call__(self, *arguments: Any) -> Any:
        program = self._program(arguments)
        with tally.timing("compiling"):
            ready = program.executable.result()
        if ready is None:  # The cached file was whole, but XLA would not load it.
            program.executable = self._compiled(arguments, program.entry).executable
            return self(*arguments)
        return ready(*arguments)

    def prepare(self, *arguments: Any) -> Any:
        """Start compiling for arguments of these shapes, and return the shapes of the results."""
        return self._program(arguments).results

    @cached_property
    def jitted(self) -> Any:
        effort = cpu_options(self._use, self._effort) if self._on_cpu else None
        return jax.jit(self._function, compiler_options=effort, **self._options)

    def _program(self, arguments: tuple[Any, ...]) -> _Program:
        leaves, tree = jax.tree.flatten(arguments)
        given = tree, *((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        if (program := self._programs.get(given)) is None:
            program = self._shared(arguments) if self._key else self._compiled(arguments, None)
            self._programs[given] = program
        return program

    def _shared(self, arguments: tuple[Any, ...]) -> _Program:
        """Find the program in memory or else on disk, and compile it only if it is in neither."""
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tree, *((each.shape, each.dtype) for each in map(jax.typeof, leaves))
        key = self._key, shapes, self._use, self._effort, self._mesh, jax_options()
        with _keeping:
            program = _kept.pop(key, None)
        if program is None or (program.executable.done() and program.executable.exception()):
            with tally.timing("loading"):
                entry = cache.entry_for(digest_of(key))
                program = self._loaded(entry, arguments) if entry else None
            tally.counts["hits" if program else "misses"] += 1
        program = program or self._compiled(arguments, entry)
        with _keeping:
            _kept[key] = program
            if len(_kept) > _KEPT_IN_MEMORY:
                del _kept[next(iter(_kept))]
        return program

    def _loaded(self, entry: Path, arguments: tuple[Any, ...]) -> _Program | None:
        if (found := cache.read(entry)) is None:
            return None
        (program, results), tree = found, jax.tree.structure((arguments, {}))
        devices = list(self._mesh.devices.flat) if self._mesh else jax.local_devices()[:1]
        return _Program(self._meanwhile(lambda: cache.load(program, tree, results, devices)), results, entry)

    def _compiled(self, arguments: tuple[Any, ...], entry: Path | None) -> _Program:
        def compile_and_keep() -> Any:
            executable = lowered.compile()
            if entry:
                cache.save(entry, executable)
            return executable

        with tally.timing("tracing"), uncollected():
            lowered = self.jitted.lower(*arguments)
        with tally.timing("compiling"):
            return _Program(self._meanwhile(compile_and_keep), lowered.out_info, entry)

    def _meanwhile(self, work: Callable[[], Any]) -> Future[Any]:
        """Start `work` on a thread. XLA releases the GIL, so the caller can trace or step meanwhile."""
        worker = ThreadPoolExecutor(1, "msbtm-compiler")
        executable = worker.submit(work)
        worker.shutdown(wait=not self._on_cpu)  # On a GPU, two compilations at once would disturb autotuning.
        return executable

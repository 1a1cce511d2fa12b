"""Where a run's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from msbtm.compilation.functions import tally

PHASES = ("compile", "stepping", "checks", "output")


class Stopwatch:
    def __init__(self) -> None:
        self.seconds, self._waited = dict.fromkeys(PHASES, 0.0), 0.0

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Add a block's time to a phase. Any wait for a program counts as compiling, and an inner phase for itself."""

        def now() -> tuple[float, float]:
            return time.perf_counter() - sum(self.seconds.values()), sum(tally.seconds.values()) - self._waited

        began = now()
        try:
            yield
        finally:
            spent, waited = (after - before for before, after in zip(began, now(), strict=True))
            self._waited += waited
            self.seconds["compile"] += waited
            self.seconds[phase] += spent - waited

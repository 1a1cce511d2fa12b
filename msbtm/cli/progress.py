"""Show a run's progress: a bar on a terminal, and plain lines in a log."""

import contextlib
import datetime
import sys
import time
from typing import Any

import click

from msbtm.runner.in_folder import Watcher

_LINE_SECONDS = 15.0


def watcher_for(process_id: int) -> Watcher:
    if process_id:
        return Watcher()
    return _Bar() if sys.stdout.isatty() else _Lines()


class _Lines(Watcher):
    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None
        self._shown = -float("inf")

    def log(self, message: str) -> None:
        with contextlib.suppress(OSError):  # A closed pipe or a full log must not end the run.
            click.echo(message, err=message.startswith(("Warning", "Error")))

    def advanced(self, start: float, now: float, end: float, steps: int) -> None:
        left = self._time_left(now, end)
        if time.monotonic() - self._shown >= _LINE_SECONDS:
            self._shown = time.monotonic()
            self.log(
                f"t = {now:.6g} of {end:g} ({(now - start) / (end - start):.0%}), step {steps:,}{left and ', '}{left}"
            )

    def close(self) -> None:
        self._first, self._shown = None, -float("inf")

    def _time_left(self, now: float, end: float) -> str:
        """At this attempt's pace, which leaves out compiling and earlier attempts."""
        self._first = self._first or (time.monotonic(), now)
        if now <= self._first[1]:
            return ""
        seconds = (time.monotonic() - self._first[0]) * (end - now) / (now - self._first[1])
        return f"{datetime.timedelta(seconds=round(min(seconds, 1e10)))} left"


class _Bar(_Lines):
    _bar: Any = None

    def log(self, message: str) -> None:
        if self._bar:
            self._bar.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)
        else:
            super().log(message)

    def preparing(self) -> None:
        from rich.progress import BarColumn, Progress, TaskProgressColumn

        self._bar = Progress(
            "{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[left]}", transient=True
        )
        self._task = self._bar.add_task("compiling", total=None, left="")
        self._bar.start()

    def advanced(self, start: float, now: float, end: float, steps: int) -> None:
        text = f"t = {now:<8.4g} step {steps:,}"
        self._bar.update(
            self._task,
            description=text,
            total=end - start,
            completed=now - start,
            left=self._time_left(now, end),
        )

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None
        super().close()

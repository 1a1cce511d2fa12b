"""Show a run's progress: a bar on a terminal or in a notebook, and plain lines in a log."""

import contextlib
import datetime
import inspect
import logging
import sys
import time
import warnings
from typing import Any

import click

from msbtm.errors import AccuracyWarning

_LINE_SECONDS, _CELL_SECONDS = 15.0, 0.25


class Watcher:
    """A watcher is told how a run goes. This base class shows nothing."""

    def log(self, message: str) -> None:
        pass

    def doubt(self, message: str) -> None:
        self.log(f"Warning: {message}")

    def preparing(self) -> None:
        pass

    def advanced(self, start: float, now: float, end: float, steps: int, text: str = "") -> None:
        """Report progress. Work that is not a run gives a `text` to show in place of the time and the step."""

    def close(self) -> None:
        pass


def watcher_for(process_id: int) -> Watcher:
    """Choose the watcher for a command. Only the first process shows anything."""
    if process_id:
        return Watcher()
    return _Bar() if sys.stdout.isatty() else _Lines()


def library_watcher(wanted: bool) -> "_Logged":
    """Choose the watcher for a library call, whose messages go to `logging`. It has a bar only if one is `wanted`."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if wanted and hasattr(shell, "kernel"):
        return _Cell()
    return _QuietBar() if wanted and sys.stderr is not None and sys.stderr.isatty() else _Logged()


class _Logged(Watcher):
    """This watcher sends messages to `logging`, and doubts to `warnings`."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def doubt(self, message: str) -> None:
        """Issue an AccuracyWarning that points at the user's own line of code."""
        self.said.add(message)
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("msbtm", "contextlib"):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, AccuracyWarning, stacklevel=level)

    def log(self, message: str) -> None:
        logging.getLogger("msbtm").log(logging.WARNING if message.startswith("Warning") else logging.INFO, message)


class _Lines(Watcher):
    """This watcher prints a line of progress now and then, for a log file."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None
        self._shown, self._end = -float("inf"), 0.0

    def log(self, message: str) -> None:
        with contextlib.suppress(OSError):  # A closed pipe or a full log must not end the run.
            click.echo(message, err=message.startswith(("Warning", "Error")))

    def advanced(self, start: float, now: float, end: float, steps: int, text: str = "") -> None:
        left = self._time_left(now, end)
        if time.monotonic() - self._shown >= _LINE_SECONDS:
            self._shown = time.monotonic()
            text = text or f"t = {now:.6g} of {end:g} ({(now - start) / (end - start):.0%}), step {steps:,}"
            self.log(f"{text}{left and ', '}{left}")

    def close(self) -> None:
        self._first, self._shown = None, -float("inf")

    def _time_left(self, now: float, end: float) -> str:
        """Estimate the time left from the pace since the first report, which leaves out compiling and earlier jobs."""
        if not self._first or end != self._end:
            self._first, self._end = (time.monotonic(), now), end
        if now <= self._first[1]:
            return ""
        seconds = (time.monotonic() - self._first[0]) * (end - now) / (now - self._first[1])
        return f"{datetime.timedelta(seconds=round(min(seconds, 1e10)))} left"


class _Bar(_Lines):
    """This watcher shows a progress bar on a terminal."""

    _bar: Any = None
    _on_stderr = False

    def log(self, message: str) -> None:
        if self._bar:
            self._bar.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)
        else:
            super().log(message)

    def preparing(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn

        self._bar = Progress(
            "{task.description}",
            BarColumn(),
            TaskProgressColumn(),
            "{task.fields[left]}",
            transient=True,
            console=Console(stderr=self._on_stderr),
            redirect_stdout=not self._on_stderr,
        )
        self._task = self._bar.add_task("compiling", total=None, left="")
        self._bar.start()

    def advanced(self, start: float, now: float, end: float, steps: int, text: str = "") -> None:
        text = text or f"t = {now:<8.4g} step {steps:,}"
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


class _QuietBar(_Logged, _Bar):
    """This watcher is for a library call on a terminal. Its bar goes to stderr, and its messages to `logging`."""

    _on_stderr = True


class _Cell(_Logged, _Lines):
    """This watcher shows a bar in a notebook's cell, in plain HTML that needs no widget extension."""

    _handle: Any = None

    def preparing(self) -> None:
        from IPython.display import display

        self._handle = display({"text/html": "<progress></progress> compiling"}, raw=True, display_id=True)

    def advanced(self, start: float, now: float, end: float, steps: int, text: str = "") -> None:
        left = self._time_left(now, end)
        if time.monotonic() - self._shown >= _CELL_SECONDS:
            self._shown, bar = time.monotonic(), f'<progress value="{(now - start) / (end - start):.3f}"></progress>'
            text = text or f"t = {now:.4g}, step {steps:,}"
            self._handle.update({"text/html": f"{bar} {text} {left}"}, raw=True)

    def close(self) -> None:
        if self._handle:
            self._handle.update({"text/html": ""}, raw=True)
        super().close()

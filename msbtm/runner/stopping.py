"""Requests to stop: signals, and a budget of wall time."""

import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from msbtm.errors import InputError

STOPPED = 75  # The exit status of a run that can be resumed
# Windows has no SIGUSR1.
SIGNALS = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGINT") if hasattr(signal, name))


class Stop:
    """A stop notes signals and knows the deadline. The run asks it between steps, and then stops with a checkpoint."""

    def __init__(self, wall_time: float | None = None) -> None:
        self.signal: str | None = None
        self._deadline = time.monotonic() + wall_time if wall_time else float("inf")

    def listen(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)

    @contextmanager
    def borrowing_signals(self) -> Iterator[None]:
        """Listen for signals during a library call, except for those that the user's program handles itself."""
        usual = signal.SIG_DFL, signal.default_int_handler
        in_main = threading.current_thread() is threading.main_thread()
        before = {number: handler for number in SIGNALS if in_main and (handler := signal.getsignal(number)) in usual}

        def note(number: int, frame: FrameType | None) -> None:
            self.signal = signal.Signals(number).name
            if number == signal.SIGINT:
                signal.signal(number, before[signal.SIGINT])

        for number in before:
            signal.signal(number, note)
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def stop_listening(self) -> None:
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    def out_of_time(self, margin: float = 0.0) -> bool:
        return time.monotonic() + margin >= self._deadline

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.signal = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # A second Ctrl-C ends the run at once, which is safe too.


def seconds_of(text: str) -> float:
    """A length of time, as 90, 90s, 15m, 2h, 1d or HH:MM:SS."""
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) *([smhd]?)", text.strip()):
        seconds = float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}[match[2]]
    elif match := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text.strip()):
        seconds = int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3])
    else:
        seconds = 0
    if not seconds:
        raise InputError(f"--wall-time must be above 0 and look like 90s, 15m, 2h or 01:30:00, not '{text}'.")
    return seconds

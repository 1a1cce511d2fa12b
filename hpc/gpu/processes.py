"""Run parts in child processes, each with a deadline. However one ends, the others go on."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from hpc.gpu.rows import Row, failed, skipped

ROOT = Path(__file__).parents[2]
_LEAST_SECONDS = 5  # No part can do more than import in less.
_DYING_SECONDS = 3  # A process that is stuck in the driver may never end.
_LOG_TAIL = 4000


@dataclass(frozen=True)
class Part:
    """`function` is the "module:name" of a generator of rows. It fails if it takes over `seconds`."""

    name: str
    function: str
    arguments: dict
    seconds: float
    variables: dict = field(default_factory=dict)
    platform: str | None = None  # Where JAX must be


def run_parts(parts, scratch, deadline, at_once=1):
    """Yields each part with its rows and its log, as it ends. `deadline` is a time of `time.monotonic`."""
    waiting, running = list(parts), []
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                part = waiting.pop(0)
                if deadline - time.monotonic() < _LEAST_SECONDS:
                    yield part, [skipped(part.name, "The time ran out before it began.")], ""
                    continue
                try:
                    running.append(_Child(part, scratch, deadline))
                except OSError as error:
                    yield part, [failed(part.name, f"It could not start: {error}")], ""
            for child in [each for each in running if each.is_over]:
                running.remove(child)
                yield child.part, *child.collect()
            time.sleep(0.05)
    finally:
        for child in running:
            child.kill()


class _Child:
    def __init__(self, part, scratch, deadline):
        self.part, self._began = part, time.monotonic()
        self._seconds = min(part.seconds, deadline - self._began)
        folder = Path(tempfile.mkdtemp(prefix="part-", dir=scratch))
        self._rows, self._log, order = folder / "rows.jsonl", folder / "log.txt", folder / "order.json"
        self._rows.touch()
        wanted = {"function": part.function, "arguments": part.arguments, "platform": part.platform}
        order.write_text(json.dumps(wanted | {"seconds": self._seconds, "rows": str(self._rows)}))
        variables = os.environ | part.variables
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), variables.get("PYTHONPATH")]))
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-m", "hpc.gpu.child", order],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=variables,
                start_new_session=True,
            )

    @property
    def is_over(self):
        return self._process.poll() is not None or time.monotonic() - self._began > self._seconds

    def kill(self):
        """With the processes that it started, which would keep the card."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_DYING_SECONDS)

    def collect(self):
        status, name, seconds = self._process.poll(), self.part.name, time.monotonic() - self._began
        self.kill()
        log = self._log.read_text(errors="replace")
        *whole_lines, _ = self._rows.read_text().split("\n")
        rows, tail = [Row(**json.loads(line)) for line in whole_lines], log[-_LOG_TAIL:]
        if status is None and self._seconds < self.part.seconds:
            rows.append(skipped(name, f"The time ran out {seconds:.0f} s after it began."))
        elif status is None:
            rows.append(failed(name, f"It had not ended after {seconds:.0f} s, and was killed.", log=tail))
        elif status < 0:
            hint = ", perhaps for lack of memory" if status == -signal.SIGKILL else ""
            rows.append(failed(name, f"It died of signal {-status} ({signal.strsignal(-status)}){hint}.", log=tail))
        elif status:
            last_line = log.strip().rpartition("\n")[2]
            rows.append(failed(name, f"It exited with {status}: {last_line}", log=tail))
        return rows, f"It took {seconds:.1f} s.\n{log}"

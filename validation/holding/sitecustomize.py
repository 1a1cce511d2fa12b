"""Python loads this as it starts, in a process that has the variables of a `validation.commands.Hold`."""

import json
import os
import select
import signal
import socket
from pathlib import Path

replace = os.replace


def hold(gate, tester):
    """Until a signal comes, or the test opens the gate. The run's own handler still gets the signal."""
    reader, writer = socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        before = signal.set_wakeup_fd(writer.fileno())
        replace(gate / "armed", gate / "held")
        while (gate / "held").exists() and not select.select([reader], [], [], 0.02)[0]:
            try:
                os.kill(tester, 0)
            except ProcessLookupError:
                os._exit(1)
        signal.set_wakeup_fd(before)


def replace_then_hold(source, target, **options):
    replace(source, target, **options)
    gate = Path(os.environ["HOLD_GATE"])
    if os.path.basename(target) == "summary.json" and (gate / "armed").exists():
        wanted, summary = json.loads((gate / "armed").read_text()), json.loads(Path(target).read_text())
        ours = os.path.realpath(os.path.dirname(target)) == wanted["folder"]
        if ours and summary["state"] == "running" and summary.get("frames", 0) >= wanted["frames"]:
            hold(gate, wanted["tester"])


os.replace = replace_then_hold

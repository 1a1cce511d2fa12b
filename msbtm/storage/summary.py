"""Write summary.json, which tells people and scripts how a run stands."""

import contextlib
import platform
import sys
import time
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import jax

from msbtm import __version__
from msbtm.compilation.functions import tally
from msbtm.storage.files import read_json, write_json
from msbtm.storage.folder import Folder


class Summary:
    """The summary of a run during one attempt, which is one `run` or `resume` of its folder.

    The entry `seconds` adds up over all attempts. The entry `attempt` describes the latest alone.
    """

    def __init__(self, folder: Folder, began: float, devices: Sequence[Any]) -> None:
        earlier = read_json(folder.summary)
        self._folder, self._began, self._cache_counts = folder, began, tally.counts.copy()
        self._earlier_seconds = earlier.get("seconds", {})
        self._start_up = time.perf_counter() - began
        self.first_step = 0  # The step at which this attempt began
        packages = {name: version(name) for name in ("jax", "optax", "orbax-checkpoint", "zarr")}
        self.content: dict[str, Any] = {
            "state": "running",
            **{name: earlier[name] for name in ("time", "steps", "frames", "warnings") if name in earlier},
            "attempts": earlier.get("attempts", 0) + 1,
            "versions": {"msbtm": __version__, "python": platform.python_version(), **packages},
        }
        self.note_devices(devices)

    def note_devices(self, devices: Sequence[Any]) -> None:
        self.content["devices"] = {
            "count": len(devices),
            "kind": devices[0].device_kind,
            "processes": jax.process_count(),
        }

    def write(self, state: str, standing: dict[str, Any], seconds: dict[str, float], reason: str | None) -> None:
        """Write the file. `standing` holds the run's time, steps, warnings and results so far."""
        own = {**seconds, "start_up": self._start_up, "total": time.perf_counter() - self._began}
        self.content |= {"state": state, "reason": reason, **standing}
        self.content["seconds"] = {
            name: round(value + self._earlier_seconds.get(name, 0), 4) for name, value in own.items()
        }
        steps = standing.get("steps", 0) - self.first_step
        self.content["attempt"] = {
            "steps": steps,
            "seconds_per_step": own["stepping"] / steps if steps > 0 else None,
            "peak_memory_bytes": peak_memory(),
            "compile_cache": {name: count - self._cache_counts[name] for name, count in tally.counts.items()},
        }
        if jax.process_index() == 0:
            # On a full disk the failure's own message matters more than recording it.
            with contextlib.suppress(*([OSError] if state == "failed" else [])):
                write_json(self._folder.summary, self.content)


def peak_memory() -> int:
    """Return the most bytes that the first device has used, or that this process has if the devices are CPUs."""
    if peak := (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return int(peak)
    # ru_maxrss would also count the parent's memory at the time of the fork.
    with contextlib.suppress(OSError, StopIteration), open("/proc/self/status") as lines:
        return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])
    import resource  # The import is late because Windows, where no summary is written, lacks this module.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

"""A cache of compiled programs that many jobs can share.

JAX writes its cache in place, so a killed or a concurrent job could leave half an entry. Here JAX works in a
private folder of links to the shared entries, and new entries are published whole.
"""

import contextlib
import hashlib
import os
import platform
import tempfile
from pathlib import Path
from typing import Any

import jax

from msbtm.storage.files import PARTIAL, copy_whole

_MOST_ENTRIES = 600


class CompileCache(contextlib.AbstractContextManager["CompileCache"]):
    def __init__(self) -> None:
        self.counts = {"hits": 0, "misses": 0}
        self._private = tempfile.TemporaryDirectory(prefix="msbtm-", ignore_cleanup_errors=True)
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self._shared = Path(os.environ.get("MSBTM_CACHE") or Path(home, "msbtm")).absolute() / _machine()
        with contextlib.suppress(OSError):  # A run without a cache is only slower.
            for entry in self._shared.glob("*-cache"):
                Path(self._private.name, entry.name).symlink_to(entry)
        jax.config.update("jax_compilation_cache_dir", self._private.name)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        # XLA's own GPU caches would put the private folder's name into every key.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        jax.monitoring.register_event_listener(self._count)

    def publish(self) -> None:
        with contextlib.suppress(OSError):
            fresh = [entry for entry in Path(self._private.name).glob("*-cache") if not entry.is_symlink()]
            for entry in fresh:
                copy_whole(entry, self._shared / entry.name)
                entry.unlink()
                entry.symlink_to(self._shared / entry.name)
            if fresh:
                entries = [*self._shared.glob("*-cache"), *self._shared.glob(f"*{PARTIAL}")]
                for entry in sorted(entries, key=os.path.getmtime)[:-_MOST_ENTRIES]:
                    entry.unlink()

    def __exit__(self, *_: Any) -> None:
        self.publish()
        self._private.cleanup()

    def _count(self, event: str, **_: Any) -> None:
        for kind in self.counts:
            self.counts[kind] += event == f"/jax/compilation_cache/cache_{kind}"


def _machine() -> str:
    """Code compiled for one processor may not run on another, and a cluster's nodes differ."""
    features = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"

"""Where the time of `make demo` goes, with a cold and with a warm cache: python -m hpc.startup"""

import os
import tempfile
from pathlib import Path

from hpc.common import show, watched
from validation.commands import summary_of

if __name__ == "__main__":
    show("msbtm --help: seconds", watched("--help")[0])
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["MSBTM_CACHE"] = f"{scratch}/cache"
        for cache in ("cold", "warm"):
            folder = Path(scratch, cache)
            whole, _ = watched("run", "swimmer", "--out", folder, "--set=baselines=sde,noise_free")
            for phase, seconds in {**summary_of(folder)["seconds"], "whole command": whole}.items():
                show(f"{cache} run: {phase}", seconds)
            show(f"{cache} report", watched("report", folder)[0])

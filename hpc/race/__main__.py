import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from hpc.race.entries import GOALS, OURS, SDE_PEERS, entries_of
from hpc.race.judging import error_of
from hpc.race.results import CLOCKS, draw, table


def point_of(name, method, settings):
    """Three fresh processes, each with its own seed: cold, warm, and on one core to time the stepping.

    A grid has no seed and compiles nothing, so one process serves for all three.
    """
    with tempfile.TemporaryDirectory() as scratch:
        of_jax = {"JAX_COMPILATION_CACHE_DIR": scratch, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        environment = os.environ | ({"MSBTM_CACHE": scratch} if method in OURS else of_jax)

        def run(seeds, on_one_core=False):
            entry, began = [f"{scratch}/answer.npz", name, method, settings, seeds, on_one_core], time.perf_counter()
            subprocess.run([sys.executable, "-m", "hpc.race.entrants", json.dumps(entry)], env=environment, check=True)
            wait, saved = time.perf_counter() - began, np.load(entry[0])
            return wait, float(saved["seconds"]), float(error_of(name, method, saved["answer"]))

        runs = [run([0]), run([1]), run([2, 2], True)] if method in (*OURS, *SDE_PEERS) else [run([0])] * 3
    waits, stepping, errors = zip(*runs, strict=True)
    return {"settings": settings, "error": np.mean(errors), "cold": waits[0], "warm": waits[1], "stepping": stepping[2]}


@click.command()
@click.argument("out", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(GOALS)))
def main(out, names):
    """Race msbtm against its peers, which need `pip install '.[peers]'`, and print and draw the results.

    Equations that OUT/race.json already holds are run again only if they are named.
    """
    out.mkdir(parents=True, exist_ok=True)
    file = out / "race.json"
    results = json.loads(file.read_text()) if file.exists() else {}
    for name in names or [name for name in GOALS if name not in results]:
        results[name] = {
            method: [point_of(name, method, settings) for settings in sizes]
            for method, sizes in entries_of(name).items()
        }
        file.write_text(json.dumps(results, indent=1))
        print(f"{name} is done.", flush=True)
    print(*(table(results, clock) for clock in CLOCKS), sep="\n\n")
    draw(results, out)


if __name__ == "__main__":
    main()

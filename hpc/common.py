"""What the benchmarks share."""

import os
import time

from validation.commands import outcome, start


def use_one_core():
    """Call before JAX computes, so that both sides of a ratio get the same single core."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def best_time(function, repeats=3):
    """After one call that warms up."""
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def watched(*arguments, **options):
    """Run msbtm. Returns its seconds and its peak memory in GiB."""
    began, process, peak = time.perf_counter(), start(*arguments, **options), 0
    while process.poll() is None:
        with open(f"/proc/{process.pid}/status") as lines:
            peak = max([peak, *(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))])
        time.sleep(0.02)
    outcome(process)
    return time.perf_counter() - began, peak / 2**20


def show(name, value, target=""):
    print(f"{name:<72} {value:>10.4g}   {target}", flush=True)

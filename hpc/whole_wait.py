"""From pressing Enter to the answer, in fresh processes: python -m hpc.whole_wait [NAME ...]

Each equation is solved with an empty cache (cold), by a second process (warm), and once more within that one (again).
"""

import json
import os
import subprocess
import sys
import tempfile
import time

PARTS = ("imports", "probing", "tracing", "compiling", "stepping", "checks", "output")
# The particles and the end. All write 101 frames.
SIZES = {
    "double_well": (2048, 20.0),
    "swimmer": (4096, 2.5),
    "settling": (4096, 2.0),
    "mixture 2": (16_384, None),
    "Thomas": (4096, None),
    "wells 8": (16_384, None),
    "bent 10": (8192, None),
    "rate network 20": (2048, None),
}


def problem_and_end(name):
    import msbtm
    from validation import cases, coupled, hard

    if end := SIZES[name][1]:
        return msbtm.builtin(name), end
    known = {"mixture 2": cases.Mixture(2), "wells 8": cases.Wells(8), **coupled.CASES, **hard.SAMPLED}
    return known[name].problem(), known[name].end


def parts_of_a_solve(problem, particles, end):
    import msbtm
    from msbtm.compilation.functions import tally

    before, began = dict(tally.seconds), time.perf_counter()
    frames = msbtm.solve(problem, particles=particles, end=end, every=end / 100)
    whole, waited = time.perf_counter() - began, {name: tally.seconds[name] - before[name] for name in before}
    parts = {phase: frames.attrs[f"{phase}_seconds"] for phase in ("stepping", "checks", "output")}
    parts |= {"tracing": waited["tracing"], "compiling": waited["compiling"] + waited["loading"]}
    parts["imports"] = waited["importing"]  # Those that are put off until the run compiles
    return parts | {"probing": whole - sum(parts.values())}  # With drawing the start, and the first fit of its score


def measure(name, repeats):
    """In the child. The benchmark's own equations are imported off the clock."""
    import warnings

    import msbtm

    warnings.simplefilter("ignore", msbtm.AccuracyWarning)
    assert msbtm.solve
    began = time.perf_counter()
    problem, end = problem_and_end(name)
    own = time.perf_counter() - began
    print(json.dumps([own, *(parts_of_a_solve(problem, SIZES[name][0], end) for _ in range(repeats))]))


def in_a_process(name, cache, repeats):
    """Whatever the solves leave of the process's life is its start, its imports and its exit."""
    command, began = [sys.executable, "-m", "hpc.whole_wait", "--child", name, str(repeats)], time.perf_counter()
    own, first, *later = json.loads(subprocess.check_output(command, env=os.environ | {"MSBTM_CACHE": cache}))
    rest = time.perf_counter() - began - own - sum(sum(parts.values()) for parts in (first, *later))
    return [first | {"imports": first["imports"] + rest}, *later]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        sys.exit(measure(sys.argv[2], int(sys.argv[3])))
    print(f"{'seconds':<24}" + "".join(f"{part:>10}" for part in (*PARTS, "whole")) + "  over stepping")
    for name in sys.argv[1:] or SIZES:
        with tempfile.TemporaryDirectory() as cache:
            runs = in_a_process(name, cache, 1) + in_a_process(name, cache, 2)
        for kind, parts in zip(("cold", "warm", "again"), runs, strict=True):
            whole = sum(parts.values())
            figures = "".join(f"{seconds:>10.2f}" for seconds in (*(parts[part] for part in PARTS), whole))
            print(f"{name + ', ' + kind:<24}{figures}{whole / parts['stepping']:>15.2f}", flush=True)

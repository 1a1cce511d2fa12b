"""Solve cases on this process's devices, and keep their last frames for the comparison with the CPU."""

import traceback
from pathlib import Path

import numpy as np

import msbtm
from hpc.gpu import known_answers
from hpc.gpu.cases import CASES
from hpc.gpu.rows import compared, failed, measured


def solve_cases(cases, folder, is_reference):
    """A reference gives rows only if it fails."""
    for case in cases:
        try:
            frames = msbtm.solve(known_answers.problem_of(case), settings=CASES[case], progress=False)
            _keep(frames, Path(folder, case))
            if not is_reference:
                yield from _judged(case, frames)
        except Exception as error:  # The next case may still work.
            traceback.print_exc()
            subject = f"{case} on the CPU" if is_reference else case
            yield failed(subject, f"{type(error).__name__}: {error}", log=traceback.format_exc())


def _judged(case, frames):
    for quantity, (error, limit) in getattr(known_answers, case)(frames).items():
        yield compared(case, quantity, error, limit)
    seconds = {name: value for name, value in frames.attrs.items() if name.endswith("_seconds")}
    details = {**seconds, "steps": int(frames.steps[-1]), "warnings": frames.attrs["warnings"]}
    yield measured(
        case, "compiling", seconds["compile_seconds"], "s", note=" ".join(details["warnings"]), details=details
    )


def _keep(frames, path):
    last = {name: frames[name].values[-1] for name in ("position", "log_density", "exited") if name in frames}
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, **last, periods=frames.attrs["periods"], noisy=frames.noise.values.any())
    partial.replace(path.with_suffix(".npz"))

"""Choose how hard XLA optimises a program for a CPU. Most programs take far longer to compile than to run."""

import functools
import os
from enum import IntEnum
from typing import Any

import jax

from msbtm.errors import InputError

# LLVM leaves the widest vectors unused by default. A device is one core: threads within it cost more than they gain.
_TUNING = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_multi_thread_eigen": False}


class Use(IntEnum):
    """How much of a run's time a function takes. `PAIRS` is like `MOST`, for time spent in a sum over all pairs."""

    LITTLE, MOST, PAIRS = range(3)


def chosen_effort() -> str:
    effort = os.environ.get("MSBTM_COMPILE") or "full"
    if effort not in ("full", "quick"):
        raise InputError(f"MSBTM_COMPILE must be full or quick, not {effort!r:.40}.")
    return effort


def cpu_options(use: Use, effort: str) -> dict[str, Any]:
    """Return XLA's options. Its fusion emitters compile twice as slowly, and repay that only in a sum over pairs."""
    if use == Use.PAIRS and effort == "full":
        return _TUNING
    plain = {"xla_cpu_use_fusion_emitters": False} if _has_plain_emitters() else {}
    level = (use >= Use.MOST) + (effort == "full")
    return {**_TUNING, **plain, "xla_backend_optimization_level": level, "xla_cpu_parallel_codegen_split_count": 2}


@functools.cache
def _has_plain_emitters() -> bool:
    """Whether this version of XLA can still turn its fusion emitters off."""
    try:
        jax.jit(lambda: 0, compiler_options={"xla_cpu_use_fusion_emitters": False}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

"""How hard XLA should work on a program for a CPU. For most, compiling takes far longer than all their calls."""

import functools
import os
from enum import IntEnum
from typing import Any

import jax

from msbtm.errors import InputError

# LLVM leaves the widest vectors unused by default. A device is one core: threads within it cost more than they gain.
_TUNING = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_multi_thread_eigen": False}


class Use(IntEnum):
    """How much of a run's time a function takes. `PAIRS` is the most too, and spent in a sum over all pairs."""

    LITTLE, MOST, PAIRS = range(3)


def chosen_effort() -> str:
    effort = os.environ.get("MSBTM_COMPILE") or "full"
    if effort not in ("full", "quick"):
        raise InputError(f"MSBTM_COMPILE must be full or quick, not {effort!r:.40}.")
    return effort


def cpu_options(use: Use, effort: str) -> dict[str, Any]:
    """XLA's fusion emitters take twice as long as its plain ones, and repay that only in a sum over pairs."""
    if use == Use.PAIRS and effort == "full":
        return _TUNING
    plain = {"xla_cpu_use_fusion_emitters": False} if _has_plain_emitters() else {}
    level = (use >= Use.MOST) + (effort == "full")
    return {**_TUNING, **plain, "xla_backend_optimization_level": level, "xla_cpu_parallel_codegen_split_count": 2}


@functools.cache
def _has_plain_emitters() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={"xla_cpu_use_fusion_emitters": False}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

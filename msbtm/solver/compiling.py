"""Map a function of one device's share over a mesh, and compile it with the effort that it repays."""

import functools
import os
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from msbtm.errors import InputError
from msbtm.solver import policy
from msbtm.solver.layout import AXIS

# A CPU device is one core: threads within a block's operations cost more than they gain.
_CPU_TUNING = {"xla_cpu_prefer_vector_width": policy.VECTOR_BITS, "xla_cpu_multi_thread_eigen": False}
_built: dict[Hashable, Any] = {}


class Use(Enum):
    """How much of a run's time a function takes."""

    LITTLE, SOME, MOST = range(3)


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def mapped(
    function: Callable[..., Any],
    mesh: Any,
    inputs: Any,
    outputs: Any,
    platform: str,
    use: Use = Use.LITTLE,
    **options: Any,
) -> Any:
    def precise(*arguments: Any) -> Any:
        # Recent GPUs round float32 products to a few digits unless told otherwise.
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    spread = jax.shard_map(precise, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return jax.jit(spread, compiler_options=_cpu_options(use) if platform == "cpu" else None, **options)


def shared(key: Hashable, build: Callable[[], Any]) -> Any:
    """What was last built for this key. A sweep, or a loop over `solve`, then neither traces nor compiles again."""
    key = key, os.environ.get("MSBTM_COMPILE"), jax.dtypes.canonicalize_dtype(float)
    _built[key] = _built.pop(key) if key in _built else build()
    if len(_built) > policy.KEPT_PROGRAMS:
        del _built[next(iter(_built))]
    return _built[key]


def _cpu_options(use: Use) -> dict[str, Any]:
    effort = os.environ.get("MSBTM_COMPILE") or "full"
    if effort not in ("full", "quick"):
        raise InputError(f"MSBTM_COMPILE must be full or quick, not {effort!r:.40}.")
    if use == Use.MOST and effort == "full":
        return _CPU_TUNING
    # The fusion emitters double both the speed of the step and the time to compile anything.
    emitters = {"xla_cpu_use_fusion_emitters": False} if _has_plain_emitters() else {}
    return {**_CPU_TUNING, **emitters, "xla_backend_optimization_level": int(effort == "full" or use == Use.MOST)}


@functools.cache
def _has_plain_emitters() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={"xla_cpu_use_fusion_emitters": False}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

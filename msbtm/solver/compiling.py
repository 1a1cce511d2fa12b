"""Map a function of one device's share over a mesh, and compile it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

from msbtm.compilation.effort import Use
from msbtm.compilation.functions import Compiled
from msbtm.solver.layout import AXIS


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def mapped(
    function: Callable[..., Any],
    mesh: Any,
    inputs: Any,
    outputs: Any,
    platform: str,
    use: Use = Use.LITTLE,
    key: Hashable = None,
    **options: Any,
) -> Compiled:
    """Compile a function so that each device runs it on its own share.

    `inputs` and `outputs` are the partition specs of its arguments and results.
    """

    def precise(*arguments: Any) -> Any:
        # Recent GPUs round float32 products to a few digits unless told otherwise.
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    spread = jax.shard_map(precise, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    if isinstance(mesh, Mesh):  # An abstract mesh stands for absent devices, and gets no shardings.
        shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), (inputs, outputs))
        options["in_shardings"], options["out_shardings"] = shardings
    return Compiled(spread, key, use, mesh, platform, **options)

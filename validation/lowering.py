"""Lower the step for GPUs that are not here. That is quicker than compiling it, and shows its arrays' sizes."""

import dataclasses
import math
import re

import numpy as np
from jax.sharding import AbstractMesh, AxisType

from msbtm.solver.layout import AXIS
from msbtm.solver.program import Program
from msbtm.solver.stepping.clock import Interval


def lowered_for_gpus(assembly, devices):
    assembly = dataclasses.replace(assembly, platform="gpu", gpu_memory=60 * 2**30)
    program = Program(assembly, AbstractMesh((devices,), (AXIS,), axis_types=(AxisType.Auto,)), assembly.first_cells())
    arguments = (
        program.abstract_state(),
        Interval.between(0, 1, "auto").as_arrays(assembly.dtype),
        np.int32(1),
    )
    return program.advance.jitted.trace(*arguments).lower(lowering_platforms=("cuda",))


def collectives_for_gpus(assembly, devices):
    """The kind of each collective in the program, and the bytes of its result."""
    text = lowered_for_gpus(assembly, devices).as_text()
    assert f"num_partitions = {devices}" in text
    products = re.findall(r"dot_general.*", text)
    assert products and all("HIGHEST" in each for each in products), "A product would have reduced precision."
    pattern = (
        r'"stablehlo\.(all_\w+|collective_\w+|reduce_scatter)".*?'
        r": \(tensor<[^)]*\) -> tensor<((?:\d+x)*)[a-z]+(\d+)>"
    )
    return [
        (kind, math.prod(map(int, shape.split("x")[:-1])) * int(bits) // 8)
        for kind, shape, bits in re.findall(pattern, text, re.DOTALL)
    ]

"""Lower the step for GPUs that are not here, and read what it sends."""

import dataclasses
import math
import re
from collections import Counter

import numpy as np
from jax.sharding import AbstractMesh, AxisType

from msbtm.model.snapshots import operations_in
from msbtm.solver.layout import AXIS
from msbtm.solver.program import Program
from msbtm.solver.stepping.clock import Interval


def _traced_for_gpus(assembly, devices):
    assembly = dataclasses.replace(assembly, platform="gpu")
    program = Program(assembly, AbstractMesh((devices,), (AXIS,), axis_types=(AxisType.Auto,)), assembly.first_cells())
    arguments = (
        program.abstract_state(),
        Interval.between(0, 1, "auto").as_arrays(assembly.dtype),
        np.int32(1),
    )
    return program.advance.jitted.trace(*arguments)


def lowered_for_gpus(assembly, devices):
    return _traced_for_gpus(assembly, devices).lower(lowering_platforms=("cuda",))


def counts_for_gpus(assembly, devices):
    """In the usual step, of two stages, one update and one substep of the check.

    The host is waited for at each test of a loop's end or of a choice. A batch of factorisations is one call.
    """
    counts = Counter(waits=1)  # For the loop over the steps

    def walk(part, times):
        for equation in getattr(part, "jaxpr", part).eqns:
            name, inner = equation.primitive.name, equation.params
            # A choice among platforms is settled by lowering.
            counts["waits"] += times * (name in ("while", "cond") and not inner.get("branches_platforms"))
            counts["all-reduces"] += times * len(equation.invars) * name.startswith(("psum", "pmax", "pmin"))
            counts["factorisations"] += times * (name in ("cholesky", "lu", "eigh"))
            counts["longest loop"] = max(counts["longest loop"], inner["length"] if name == "scan" else 0)
            for each in (*inner.values(), *inner.get("branches", ())) if name != "while" else ():
                if hasattr(each, "eqns"):
                    walk(each, times * (inner["length"] if name == "scan" else 1))

    # The outer loop takes turns between a loop over usual steps, and one over the others.
    walk(_first_loop(_first_loop(_traced_for_gpus(assembly, devices).jaxpr)), 1)
    return counts


def _first_loop(traced):
    return next(each for each in operations_in(traced) if each.primitive.name == "while").params["body_jaxpr"]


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

"""The direct sum beside a batched lax.map and a C loop, and the mesh beside it: python -m hpc.pair_sum"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import msbtm
from hpc.common import best_time, show
from msbtm.compilation.effort import Use
from msbtm.runner.team import usable_cores
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.program import REPLICATED, SHARDED
from msbtm.solver.terms.term import Cloud
from validation.parts import assembly_of

COUNT = 16_384
SWARM = msbtm.builtin("swarm")


def by_msbtm(x):
    kernel = assembly_of(SWARM, particles=COUNT).kernel(jax.device_count(), cells=0)
    field, layout = kernel.flow.field, kernel.layout

    def evaluate(x, spread):
        args = jax.tree.map(jax.numpy.asarray, kernel.flow.equation.args(x.dtype))
        sources = field.summarise(args, Cloud(layout, x, None, spread))
        return layout.map(lambda block: jax.numpy.hstack(field.at(args, sources, block)), x)

    compiled = mapped(evaluate, mesh_of(jax.devices()), (SHARDED, REPLICATED), SHARDED, "cpu", Use.PAIRS)
    padded = np.pad(x, ((0, layout.rows * layout.devices - COUNT), (0, 0)))
    return lambda: np.asarray(compiled(padded, x.std(axis=0)))[:COUNT]


def by_lax_map(x):
    """The force alone, which is less work than the others do."""
    compiled = jax.jit(
        lambda x: jax.lax.map(lambda one: jax.vmap(SWARM.kernel, (None, 0))(one, x).mean(0), x, batch_size=64)
    )
    return lambda: np.asarray(compiled(x))


def by_c(x):
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-O3",
            "-march=native",
            "-mprefer-vector-width=512",
            "-ffast-math",
            "-fopenmp",
            "-shared",
            "-fPIC",
        ]
        subprocess.run(["gcc", *flags, Path(__file__).with_suffix(".c"), "-o", f"{folder}/sum.so", "-lm"], check=True)
        function = ctypes.CDLL(f"{folder}/sum.so").mean_field
    function.argtypes = [ctypes.c_int, *[np.ctypeslib.ndpointer(np.float32)] * 3]
    columns, out = x.T.copy(), np.empty((COUNT, 4), np.float32)
    return lambda: (function(COUNT, *columns, out), out)[1]


def direct_sums():
    x = 0.6 * np.random.default_rng(0).standard_normal((COUNT, 2), np.float32)
    sums = {"msbtm": by_msbtm(x), "lax.map": by_lax_map(x), "C": by_c(x)}
    np.testing.assert_allclose(sums["msbtm"](), sums["C"](), atol=1e-4)
    # In turns, so that a drift in the machine's speed meets all three.
    turns = [{name: best_time(function, 3) for name, function in sums.items()} for _ in range(4)]
    rates = {name: COUNT**2 / min(turn[name] for turn in turns) / 1e9 for name in sums}
    for name, rate in rates.items():
        show(f"{name}: 1e9 pairs a second", rate)
    show("msbtm over lax.map", rates["msbtm"] / rates["lax.map"], "at least 7")
    show("msbtm over C", rates["msbtm"] / rates["C"], "at least 0.9")


def mesh_against_direct():
    direct, mesh = (
        msbtm.solve(SWARM, particles=65_536, end=0.2, step=0.02, every=0.2, settings={"interaction.method": method})
        for method in ("direct", "mesh")
    )
    gap = np.linalg.norm(mesh.position[-1] - direct.position[-1]) / np.linalg.norm(direct.position.diff("time"))
    show("swarm, 65,536, 10 steps: relative difference of the displacement", gap, "at most 1e-3")
    show(
        "the same: direct over mesh, time a step",
        direct.stepping_seconds / mesh.stepping_seconds,
        "at least 30",
    )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", usable_cores())
    direct_sums()
    mesh_against_direct()

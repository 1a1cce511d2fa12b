"""A model of a Heun step's work and traffic, checked against the program: python -m hpc.cost_model"""

import jax
import numpy as np

import msbtm
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import Program
from msbtm.solver.stepping.clock import Interval
from validation.lowering import collectives_for_gpus
from validation.parts import assembly_of

DIM, WIDTH, STAGES, BYTES = 2, 64, 2, 4
MODELLED = {"network__width": WIDTH, "network__clusters": 0, "training__max_updates": 1, "check__paths": 0}
FEATURES = 1 + DIM + WIDTH
TANH_FLOPS = 22  # A ratio of two quartics
# For one particle in one stage
FIT_FLOPS = WIDTH * (2 * (WIDTH + 4 * DIM + 4) + TANH_FLOPS)
MOVE_FLOPS = WIDTH * (2 * (3 * DIM + 2) + TANH_FLOPS)


def stage_bytes(field, particles, cells):
    """The moments, the two halves' Gram matrices, and the mean field."""
    summary = {"linear": DIM, "mesh": 2 * DIM + (cells + 3) ** DIM, "direct": particles * DIM}[field]
    return BYTES * (DIM + DIM**2 + 2 * ((FEATURES + DIM) ** 2 + FEATURES * DIM + DIM) + summary)


def once_a_step_bytes(gpus):
    """The two halves' gradients, and the step control."""
    return BYTES * (2 * WIDTH * (DIM + 1) + DIM + 7 + gpus)


def compiled_flops(particles):
    assembly = assembly_of(msbtm.builtin("harmonic"), particles=particles, **MODELLED)
    program = Program(assembly, mesh_of(jax.devices()[:1]), 0)
    arguments = (
        program.abstract_state(),
        Interval.between(0, 1, "auto").as_arrays(assembly.dtype),
        np.int32(1),
    )
    return program.advance.jitted.lower(*arguments).compile().cost_analysis()["flops"]


def check():
    # XLA counts a loop's body once: one stage, and one of the fit's two halves.
    counted = (compiled_flops(4096) - compiled_flops(2048)) / 2048
    print(f"flops a particle as XLA counts them: model {FIT_FLOPS // 2 + MOVE_FLOPS}, compiled {counted:.0f}")
    for problem, field, particles in (
        ("harmonic", "linear", 2**20),
        ("swarm", "mesh", 2**20),
        ("vortex", "direct", 2**16),
    ):
        method = "auto" if field == "linear" else field
        assembly = assembly_of(msbtm.builtin(problem), particles=particles, interaction__method=method, **MODELLED)
        found = collectives_for_gpus(assembly, 8)
        # The program holds the usual step of two stages, and another with a loop for any before them.
        model = 5 * stage_bytes(field, particles, assembly.first_cells()) + 2 * once_a_step_bytes(8)
        print(f"{field}, bytes in five stages: model {model}, lowered for 8 GPUs {sum(size for _, size in found)}")


def extrapolate(particles=10**8):
    print(f"\nModel for {particles:.0e} particles:")
    print("| GPUs | Gflop a GPU and step | kB a GPU sends a step |\n|---|---|---|")
    for gpus in (1, 8, 64):
        work = STAGES * (FIT_FLOPS + MOVE_FLOPS) * particles / gpus
        # A ring all-reduce sends its array twice, less this GPU's own part.
        sent = 2 * (gpus - 1) / gpus * (STAGES * stage_bytes("linear", particles, 0) + once_a_step_bytes(gpus))
        print(f"| {gpus} | {work / 1e9:.0f} | {sent / 1e3:.0f} |")


if __name__ == "__main__":
    check()
    extrapolate()

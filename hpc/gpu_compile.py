"""Compile a run's own step for H100s, on a machine that has none: make gpu-compile ARGS="swimmer --particles 1e7"

It uses XLA's real GPU back end, which `make` installs. The program cannot be run, so it says nothing of seconds.
"""

import dataclasses
import json
from pathlib import Path

import click
import jax
import numpy as np
from jax.experimental import topologies

from msbtm.errors import InputError
from msbtm.runner.admission import assemble
from msbtm.runner.job import Job
from msbtm.runner.simulation import watched
from msbtm.settings.reading import read_study
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import Program
from msbtm.solver.stepping.advancing import has_unusual_steps
from msbtm.solver.stepping.clock import Interval
from validation.hlo import Cost, Module

# An H100 SXM with 80 GB, by the fields of XLA's GpuDeviceInfoProto
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


def h100s(count):
    """Devices that can be compiled for, and no more."""
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" gpu_device_info {{ {card} }}'
    jax.devices()  # JAX finds its plugins on first use.
    try:
        return topologies.get_topology_desc(
            platform="cuda", topology=f"1x1x{count}", target_config=f"{target} dnn_version_info {{ major: 9 minor: 8 }}"
        ).devices
    except (NotImplementedError, RuntimeError) as error:
        raise InputError(f"XLA's GPU compiler cannot be loaded ({error}). Run this by `make gpu-compile`.") from None


def compiled_step(assembly, devices):
    """The program for so many cards, and its step as XLA compiles it."""
    assembly = dataclasses.replace(assembly, platform="gpu", gpu_memory=_CARD["device_memory_size"] * 3 // 4)
    program = Program(assembly, mesh_of(h100s(devices)), assembly.first_cells())
    interval = Interval.between(0, 1, "auto").as_arrays(assembly.dtype)
    return program, program.advance.jitted.lower(program.abstract_state(), interval, np.int32(1)).compile()


def usual_step(module, takes_turns):
    """The cost of a step of two stages. Each loop inside it whose length is not known is taken to turn once."""
    [loop], step = module.cost(module.entry).loops, Cost(waits=1)
    # If there can be other steps, the program takes turns between a loop over the usual ones and a loop over those.
    step.add(module.cost(module.cost(loop).loops[0] if takes_turns else loop))
    while step.loops:
        step.add(module.cost(step.loops.pop()))
        step.waits += 1
    return step


def figures_of(program, compiled):
    step, memory = usual_step(Module(compiled.as_text()), has_unusual_steps(program.solver)), compiled.memory_analysis()
    read = watched(shapes := program.abstract_state()), shapes.comparison
    state = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return {
        "traffic a particle, bytes": round(step.traffic * program.layout.devices / program.layout.total),
        "kernels": step.kernels,
        "collectives": dict(step.collectives),
        "bytes in collectives": step.sent,
        "host waits": step.waits,
        "bytes to the host between frames": sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(read)),
        "temporary memory, GB": round(memory.temp_size_in_bytes / 1e9, 2),
        "memory in all, GB": round((memory.temp_size_in_bytes + state) / 1e9, 2),
    }


@click.command(help="Print what one step of STUDY costs each H100. STUDY is as for `msbtm run`.")
@click.argument("study")
@click.option("--particles", type=float, help="In place of the study's.")
@click.option("--devices", type=click.IntRange(1, 1024), default=1, show_default=True)
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Any setting.")
@click.option("--hlo", type=click.File("w", lazy=False), help="Write the compiled program here.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def main(study, particles, devices, assignments, hlo, as_json):
    try:
        asked = read_study(study, [*assignments, *[f"particles={particles}"] * (particles is not None)])
        job = Job.of(asked.given, Path(asked.base))
        with jax.enable_x64(job.settings.precision == "float64"):
            program, compiled = compiled_step(assemble(job.equation, job.settings), devices)
    except InputError as error:
        raise click.UsageError(str(error)) from None
    if hlo:
        hlo.write(compiled.as_text())
    figures = figures_of(program, compiled)
    lines = [f"One step of {job.settings.particles:,} particles, on each of {devices} × H100:"]
    lines += [f"  {name:<34}{value or 0}" for name, value in figures.items()]
    click.echo(json.dumps(figures) if as_json else "\n".join(lines))


if __name__ == "__main__":
    main()

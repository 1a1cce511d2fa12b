"""Terms that hold much for each particle, and sums over very many particles."""

import dataclasses
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.compilation.effort import Use
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.cpu import Cpu
from msbtm.solver.layout import Layout
from msbtm.solver.program import REPLICATED, SHARDED
from msbtm.solver.terms.term import Cloud
from validation.lowering import lowered_for_gpus
from validation.parts import assembly_of, dense_sum, field_on_particles

RATES = np.linspace(0.1, 1, 16_384, dtype=np.float32)


def waves(x):
    return jnp.sin(RATES * x[0])


def in_a_loop(t, x):
    return jax.lax.scan(lambda y, _: (y - waves(y).mean(), None), -x, length=2)[0]


def on_a_line(**terms):
    return msbtm.Problem(diffusion=1, initial=msbtm.Gaussian([0], 1), **terms)


LARGE = {
    "statistics": ({"statistics": waves, "drift": lambda t, x, m: m.mean() - x}, {}),
    "separable": ({"kernel": msbtm.SeparableKernel(lambda x: waves(x) / len(RATES), waves)}, {}),
    "drift": ({"drift": in_a_loop}, {}),
    "direct": ({"kernel": lambda x, y: waves(x * y).mean()[None]}, {}),
    "mesh": ({"kernel": lambda x, y: waves(x - y).mean()[None]}, {"interaction__cells": 65_536}),
}


@pytest.mark.slow
@pytest.mark.checked
@pytest.mark.parametrize(
    "name",
    ["statistics", "separable", "direct", *(pytest.param(name, marks=pytest.mark.long) for name in ("drift", "mesh"))],
)
def test_no_array_on_a_gpu_grows_with_a_large_term(name):
    terms, settings = LARGE[name]
    text = lowered_for_gpus(assembly_of(on_a_line(**terms), particles=10**6, **settings), 1).as_text()
    shapes = [[*map(int, shape.split("x"))] for shape in set(re.findall(r"tensor<([\dx]+)xf32>", text))]
    assert 2**24 < max(math.prod(shape) for shape in shapes if len(RATES) in shape) <= 2**27


def test_a_table_that_all_particles_share_leaves_the_block_alone():
    plain, tabled = (
        dataclasses.replace(assembly_of(on_a_line(drift=drift), particles=10**6), platform="gpu")
        .solver(1, 0)
        .mover.layout
        for drift in (lambda t, x: -(x**3), lambda t, x: -(x**3) * jnp.cos(RATES * t).mean())
    )
    assert plain == tabled


@pytest.mark.parametrize("cells", [0, 128])
def test_a_large_kernel_taken_in_parts_gives_the_dense_sum(cells):
    def kernel(x, y):
        return jnp.sin(RATES[::128] * (x - y)).mean()[None]

    x = np.random.default_rng(0).normal(size=(203, 1)).astype(np.float32)
    assembly = assembly_of(on_a_line(kernel=kernel))
    whole = field_on_particles(assembly, x, cells)
    vars(assembly)["hardware"] = Cpu(term_values=100 * 128)
    found = field_on_particles(assembly, x, cells)
    np.testing.assert_allclose(found, whole, atol=2e-6)
    np.testing.assert_allclose(found[0], dense_sum(kernel, x)[0], atol=2e-5)


@pytest.mark.parametrize(("platform", "block"), [("cpu", 4096), ("gpu", 2**22)])
def test_the_mesh_loses_no_mass_when_millions_of_particles_share_a_cell(platform, block):
    assembly = assembly_of(on_a_line(kernel=lambda x, y: jnp.cos(x - y), period=2 * np.pi))
    assembly = dataclasses.replace(assembly, platform=platform)
    layout, field = Layout.of(4_000_003, 1, block, assembly.hardware), assembly.field(64)
    x = np.random.default_rng(0).normal(0.33, 0.003, (layout.rows, 1)).astype(np.float32)
    args, points = assembly.equation.args(np.float32), np.array([[0.3], [1]], np.float32)

    def evaluate(x):
        return field.at(args, field.summarise(args, Cloud(layout, x, None, jnp.ones(1))), points)[0]

    found = mapped(evaluate, mesh_of(jax.devices()[:1]), SHARDED, REPLICATED, "cpu", Use.LITTLE)(x)
    np.testing.assert_allclose(found[:, 0], np.cos(points - x[: layout.total, 0]).mean(axis=1, dtype=float), rtol=5e-5)

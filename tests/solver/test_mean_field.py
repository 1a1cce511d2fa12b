import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from validation.parts import assembly_of, dense_sum, field_on_particles
from validation.targets import solve

MATRIX = np.array([[1.0, 0.3], [-0.2, 0.5]])


def bump(x, y):
    return (x - y) * jnp.exp(-jnp.sum((x - y) ** 2))


def problem_with(kernel, dim, period=None):
    return msbtm.Problem(kernel=kernel, diffusion=1, initial=msbtm.Gaussian(np.zeros(dim), 1), period=period)


def cloud(dim, count=203):
    return np.random.default_rng(0).normal(size=(count, dim)).astype(np.float32)


KERNELS = {
    "sum": (bump, 3),
    "matrix and dot": (lambda x, y: MATRIX @ (x - y) / (1 + jnp.dot(x, y) ** 2), 2),
    "indexed update": (lambda x, y: jnp.zeros(2).at[1].set(jnp.sin(x[0] * y[1]) * x[1]), 2),
    "slices": (
        lambda x, y: jnp.concatenate([jnp.tanh(x[:2] - y[2:])[::-1], jnp.roll(x, 1)[:2] * y.max()]),
        4,
    ),
    "custom derivative": (lambda x, y: jax.nn.softplus(x - y) * jnp.where(x > 0, x**2, 0), 2),
    "many coordinates": (lambda x, y: jnp.tanh(x - y) * jnp.cos(jnp.sum(x)), 10),
    "linear": (msbtm.LinearKernel(MATRIX), 2),
    "separable": (msbtm.SeparableKernel(lambda x: jnp.outer(jnp.sin(x), x), lambda y: y**2), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "platform"), [*((name, "cpu") for name in KERNELS), ("sum", "gpu")])
def test_field_and_slopes_equal_the_dense_sum(name, platform):
    kernel, dim = KERNELS[name]
    assembly = dataclasses.replace(assembly_of(problem_with(kernel, dim)), platform=platform)
    assert assembly.field(0).name == (name if name in ("linear", "separable") else "direct")
    np.testing.assert_allclose(
        field_on_particles(assembly, cloud(dim)), dense_sum(kernel, cloud(dim)), atol=5e-6, rtol=1e-6
    )


def test_singular_kernel_skips_self_pairs_and_softens_only_close_ones(optimised):
    problem, x = msbtm.builtin("keller_segel"), cloud(2)
    exact = dense_sum(problem.kernel, x, self_pairs=False)
    bare = field_on_particles(assembly_of(problem, interaction__softening=0), x)
    np.testing.assert_allclose(bare, exact, rtol=1e-3, atol=1e-4)
    x[1] = x[0]
    soft = field_on_particles(assembly_of(problem), x)
    assert np.isfinite(soft).all()
    assert np.median(np.abs(soft[0] - exact[0])) < 0.05


@pytest.mark.parametrize(
    ("kernel", "dim", "period", "cells"),
    [
        (lambda x, y: jnp.tanh(x - y), 1, None, 128),
        (bump, 2, None, 64),
        (bump, 3, None, 48),
        (lambda x, y: jnp.sin(x - y) * jnp.exp(jnp.cos(x - y).sum()), 2, 2 * np.pi, 48),
        (
            lambda x, y: jnp.sin(x[0] - y[0]) * jnp.exp(-((x[1] - y[1]) ** 2)) * jnp.ones(2),
            2,
            [2 * np.pi, None],
            64,
        ),
        (lambda x, y: jnp.concatenate([jnp.zeros(2), bump(x[:2], y[:2])]), 4, None, 64),
    ],
)
def test_mesh_equals_the_dense_sum(kernel, dim, period, cells):
    x = np.clip(cloud(dim), -3.1, 3.1) + (0 if period else 40)
    on_mesh = field_on_particles(assembly_of(problem_with(kernel, dim, period)), x, cells)
    for found, exact, tolerance in zip(on_mesh, dense_sum(kernel, x), (3e-4, 3e-3), strict=True):
        assert np.linalg.norm(found - exact) <= tolerance * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("problem", "particles", "name"),
    [
        (msbtm.builtin("swarm"), 200, "direct"),
        (msbtm.builtin("swarm"), 10**5, "mesh"),
        (msbtm.builtin("vortex"), 2048, "direct"),
        (msbtm.builtin("vortex"), 10**5, "mesh"),
        (msbtm.builtin("kuramoto"), 10**5, "separable"),
        (problem_with(lambda x, y: jnp.tanh(x - 0.9 * y), 1), 10**5, "direct"),
        (problem_with(bump, 4), 10**5, "direct"),
    ],
)
def test_auto_takes_the_cheapest_valid_path(problem, particles, name):
    assembly = assembly_of(problem, particles=particles)
    assert assembly.field(assembly.first_cells()).name == name


# The vortex misses the target of 0.02 for each slope, as docs/accuracy.md says.
@pytest.mark.parametrize(("name", "slope_limit"), [("keller_segel", 0.02), ("vortex", 0.023)])
def test_a_singular_kernel_on_the_mesh_equals_its_direct_sum(name, slope_limit):
    assembly, x = assembly_of(msbtm.builtin(name), particles=2048, interaction__method="mesh"), cloud(2, 2048)
    on_mesh, direct = (field_on_particles(assembly, x, cells) for cells in (assembly.first_cells(), 0))
    assert np.linalg.norm(on_mesh[0] - direct[0]) <= 1e-3 * np.linalg.norm(direct[0])
    np.testing.assert_array_less(
        np.linalg.norm(on_mesh[1] - direct[1], axis=0), slope_limit * np.linalg.norm(direct[1], axis=0)
    )
    assert np.linalg.norm((on_mesh[1] - direct[1]).sum(axis=1)) <= 0.02 * np.linalg.norm(direct[1])


def test_mesh_is_refused_where_it_would_be_wrong():
    with pytest.raises(msbtm.InputError, match="not smooth"):
        assembly_of(msbtm.builtin("vortex"), interaction__method="mesh", interaction__softening=0)


@pytest.mark.slow
def test_mesh_refines_itself_or_warns():
    problem = problem_with(lambda x, y: bump(x / 0.06, y / 0.06), 1)
    settings = {"interaction.method": "mesh", "network.width": 4}
    assert 0 < solve(problem, particles=128, end=0.02, every=0.01, settings=settings).mesh_error.values.max() < 1e-3
    with pytest.warns(msbtm.AccuracyWarning, match="mesh's relative error"):
        solve(problem, particles=128, end=0.02, every=0.01, settings={**settings, "interaction.cells": 256})

import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msbtm
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.cpu import Cpu
from msbtm.solver.hardware import Hardware
from msbtm.solver.layout import Layout, column_sums
from msbtm.solver.options import Network
from msbtm.solver.program import REPLICATED, SHARDED, Program
from msbtm.solver.score.geometry import Geometry
from msbtm.solver.score.moments import Moments
from msbtm.solver.score.network import ScoreNetwork
from msbtm.solver.score.output_layer import Prior, solve
from msbtm.solver.score.pairs import BUMPS, Pairs
from msbtm.solver.space import Space
from msbtm.solver.stepping.clock import Interval
from validation.parts import assembly_of


@pytest.mark.parametrize(("depth", "activation", "clusters"), [(1, "tanh", 4), (1, "swish", 0), (2, "gelu", 3)])
@pytest.mark.parametrize(("periods", "diffusing"), [([0, 0, 0], [0, 2]), ([3, 0, 5], [1, 2])])
@pytest.mark.parametrize("hardware", [Cpu(), Hardware(2**20, 2**20)], ids=["cpu", "gpu"])
def test_derivatives_equal_plain_autodiff(depth, activation, clusters, periods, diffusing, hardware):
    random, geometry = np.random.default_rng(0), Geometry(Space(np.array(periods, float)), clusters, hardware)
    network = ScoreNetwork(Network(width=7, depth=depth, activation=activation), geometry, np.array(diffusing))
    model = network.initial(0, geometry.plain(np.dtype("float32")), True)
    model = jax.tree.map(lambda leaf: (leaf + 0.2 * random.normal(size=leaf.shape)).astype("f"), model)
    x = jnp.asarray(random.normal(size=(6, 3)), "f")

    @jax.jit
    def both_ways():
        scores = jax.vmap(jax.jacrev(lambda point: network.score(model, point[None])[0]))(x)
        features = jax.vmap(jax.jacrev(lambda point: jnp.vstack(network.features(model, point[None]))[:, 0]))(x)
        return (
            (network.with_slopes(model, x, None)[1], scores[:, [0, 1], diffusing]),
            (network.with_summed_slopes(model, x, jnp.ones(6))[2], features.sum(axis=0)[:, diffusing]),
        )

    for found, expected in both_ways():
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_the_step_applies_a_flax_module_whose_weights_are_the_scores(recipe):
    assembly = assembly_of(msbtm.builtin("swimmer"), recipe=recipe, particles=64)
    program, applied = Program(assembly, mesh_of(jax.devices()[:1]), 0), set()
    state, network = program.abstract_state(), program.terms.network

    def noted(method, arguments, options, context):
        applied.add(type(context.module).__name__)
        return method(*arguments, **options)

    with flax.linen.intercept_methods(noted):
        jax.eval_shape(program.solver.move, state, Interval.between(0, 1, "auto").as_arrays(assembly.dtype))
    assert applied == {"Perceptron", "HiddenLayers", "Dense", "OutputLayer"}
    made = jax.eval_shape(network.module.init, jax.random.key(0), np.zeros((2, 5)), np.zeros((0, 5)))["params"]
    theta = state.fit.theta
    held = {"hidden": theta.hidden, "readout": {name: getattr(theta.readout, name) for name in made["readout"]}}
    assert jax.tree.map(np.shape, made) == jax.tree.map(np.shape, held)


@pytest.mark.parametrize("period", [0, 5])
def test_pair_features_are_gradients_with_the_right_slopes(period):
    pairs, random = Pairs(np.arange(6).reshape(3, 2), np.tile([period, 0.0], 3)), np.random.default_rng(0)
    x, spread, weights = (jnp.asarray(random.uniform(0.5, 1.5, size), "f") for size in ((4, 6), 6, BUMPS))

    @jax.jit
    def both_ways():
        jacobians = jax.vmap(jax.jacfwd(lambda point: pairs.fields(spread, point[None], weights)[0][:, 0]))(x)
        return jacobians, jnp.tensordot(weights, pairs.fields(spread, x)[1], 1).T

    jacobians, slopes = both_ways()
    np.testing.assert_allclose(jacobians, jacobians.swapaxes(1, 2), atol=1e-4)
    np.testing.assert_allclose(slopes, jnp.diagonal(jacobians, axis1=1, axis2=2), atol=1e-4)


def test_the_solve_with_aligned_weights_and_fields_equals_a_dense_one():
    random, (points, plain, units, scores, fields) = np.random.default_rng(0), (200, 2, 5, 3, 3)
    features = np.column_stack([np.ones(points), random.normal(size=(points, plain + units - 1))])
    values, directions = random.normal(size=(points, fields, scores)), random.normal(size=(units, scores))
    target = 0.7 * values[:, 0] + features[:, plain:] @ directions + random.normal(size=(points, scores))
    sums = (
        features.T @ features,
        -features.T @ target,
        features.T @ values.reshape(points, -1),
        np.einsum("nks,nls->kls", values, values).ravel(),
        -np.einsum("nks,ns->ks", values, target).ravel(),
    )
    moments = Moments(*(jnp.asarray(part / points) for part in sums), jnp.zeros((plain, units)))
    found = jax.jit(solve)(moments, Prior(0.5, jnp.asarray(directions), 0.01))

    free = np.kron(features, np.eye(scores))
    design = np.hstack(
        [free, (features[:, None, plain:] * directions.T).reshape(-1, units), values.swapaxes(1, 2).reshape(-1, fields)]
    )
    sizes = np.maximum(np.mean(features[:, plain:] ** 2, axis=0), 1)
    penalty = np.concatenate([np.zeros(plain * scores), 0.5 * np.repeat(sizes, scores), 0.01 * sizes, [0.01] * fields])
    dense = np.linalg.solve(design.T @ design / points + np.diag(penalty), design.T @ target.ravel() / points)
    weights, tied, amounts = np.split(dense, [free.shape[1], free.shape[1] + units])
    np.testing.assert_allclose(found.units, weights.reshape(-1, scores)[plain:] + tied[:, None] * directions, atol=1e-3)
    np.testing.assert_allclose(np.append(found.equilibrium, found.pairs), amounts, atol=1e-3)


@pytest.mark.parametrize(("total", "size", "run"), [(100_003, 8192, 256), (5000, 1024, 2)])
def test_a_batch_is_the_same_on_any_devices_and_is_shared_among_them(total, size, run):
    def members(devices):
        layout = Layout.of(total, devices, 4096, Cpu())

        def own(turn):
            batch = layout.batch(size, turn, run)
            return jnp.where(batch.real, batch.indices, -1)

        return np.asarray(mapped(own, mesh_of(jax.devices()[:devices]), REPLICATED, SHARDED, "cpu")(np.int32(7)))

    alone, shared = members(1), members(8)
    assert len(set(alone[alone >= 0])) == size and alone.max() < total
    np.testing.assert_array_equal(shared[shared >= 0], alone[alone >= 0])
    assert len(shared) <= 1.6 * size


@given(st.integers(16, 10**7), st.integers(1, 64), st.sampled_from([256, 4096, 2**20]))
def test_layout_holds_every_particle_with_little_padding(total, devices, largest):
    layout = Layout.of(total, devices, largest, Cpu())
    assert layout.block % 2 == 0 and layout.block <= largest
    assert 0 <= layout.rows * devices - total < devices * (2 * layout.blocks * -(-layout.block // 4096) + 1)


def test_float32_mean_of_ten_million_keeps_its_digits():
    layout = Layout.of(10**7, 1, 256, Cpu())
    x = np.zeros((layout.rows, 1), np.float32)
    x[: layout.total] = 0.1 + 1e-3 * np.random.default_rng(0).random((layout.total, 1))
    mean = mapped(
        lambda x: layout.mean(lambda _, x: column_sums(x), x),
        mesh_of(jax.devices()[:1]),
        SHARDED,
        REPLICATED,
        "cpu",
    )
    assert float(mean(x)[0]) == pytest.approx(x.sum(dtype=np.float64) / layout.total, rel=3e-7)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.layout import Layout, column_sums
from msbtm.solver.options import Network
from msbtm.solver.program import REPLICATED, SHARDED
from msbtm.solver.score.geometry import Geometry, Shape
from msbtm.solver.score.network import ScoreNetwork


@pytest.mark.parametrize(("depth", "activation"), [(1, "tanh"), (1, "swish"), (2, "gelu")])
@pytest.mark.parametrize(("periods", "diffusing"), [([0, 0, 0], [0, 2]), ([3, 0, 5], [1, 2])])
def test_derivatives_equal_plain_autodiff(depth, activation, periods, diffusing):
    random, geometry = np.random.default_rng(0), Geometry(np.array(periods, float))
    network = ScoreNetwork(Network(width=7, depth=depth, activation=activation), geometry, np.array(diffusing))
    model = network.initial(0, Shape(*geometry.plain(np.dtype("float32"))), True)
    model = jax.tree.map(lambda leaf: (leaf + 0.2 * random.normal(size=leaf.shape)).astype("f"), model)
    x = jnp.asarray(random.normal(size=(6, 3)), "f")

    @jax.jit
    def both_ways():
        scores = jax.vmap(jax.jacrev(lambda point: network.score(model, point[None])[0]))(x)
        features = jax.vmap(jax.jacrev(lambda point: jnp.hstack(network.features(model, point[None]))[0]))(x)
        return (
            (network.with_slopes(model, x, None)[1], scores[:, [0, 1], diffusing]),
            (network.with_summed_slopes(model, x, jnp.ones(6))[2], features.sum(axis=0)[:, diffusing]),
        )

    for found, expected in both_ways():
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@given(st.integers(16, 10**7), st.integers(1, 64), st.sampled_from([256, 4096, 2**20]))
def test_layout_holds_every_particle_with_little_padding(total, devices, largest):
    layout = Layout.of(total, devices, largest)
    assert layout.block % 2 == 0 and layout.block <= largest
    assert 0 <= layout.rows * devices - total < devices * (2 * layout.blocks * -(-layout.block // 4096) + 1)


def test_float32_mean_of_ten_million_keeps_its_digits():
    layout = Layout.of(10**7, 1, 256)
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

"""Walls, edges and collisions, together with the rest of a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from validation import edges
from validation.commands import assert_identical
from validation.targets import solve


@pytest.mark.long
@pytest.mark.checked
def test_walls_statistics_and_a_point_work_on_devices_with_baselines_restarts_and_densities(tmp_path):
    def drift(t, x, m):  # It is NaN outside, and so would the run be.
        return 0 * jnp.log(x[0] * (1 - x[0])) + jnp.stack([-1.0, x[0] - m[0] - x[1], jnp.sin(x[2])])

    problem = msbtm.Problem(
        drift=drift,
        statistics=lambda x: x[:1],
        noise=[0.2**0.5, 0.5, 1],
        bounds=[(0, 1), None, None],
        period=[None, None, 2 * np.pi],
        initial=msbtm.Point([0.3, 0, 1]),
    )
    sizes = {"particles": 1001, "every": 0.5, "devices": 2, "baselines": ["sde"], "settings": {"network.width": 32}}
    for name, end in (("a", 1.5), ("b", 0.5), ("b", 1.5)):
        frames = msbtm.solve(problem, end=end, out=tmp_path / name, **sizes)
    assert_identical(tmp_path / "a", tmp_path / "b")
    for name, tolerance in (("position", 0.003), ("sde_position", 0.012), ("check_position", 0.012)):
        heights = frames[name][:, :, 0].values
        assert heights.min() > 0 and heights.max() < 1 and heights[-1].mean() == pytest.approx(0.1, abs=tolerance)
    found = msbtm.density(frames, 1.5, [[-0.1, 0, 3], [0.1, 0, 3]])
    assert found.density[0] == 0 and found.density[1] > 0.1 and "agrees" in frames.check
    assert {"Marginals", "Pairs"} <= {picture["title"] for picture in msbtm.report(frames).pictures}


@pytest.mark.long
def test_mass_that_collects_on_an_edge_is_named():
    with pytest.warns(msbtm.AccuracyWarning, match="Mass collects on the edge"):
        solve(edges.allele(0.0).problem(), particles=256, end=0.3, every=0.1)


@pytest.mark.slow
def test_collisions_equal_the_dense_sum_on_several_devices(optimised):
    problem = msbtm.builtin("landau", gamma=1.0)
    frames = solve(
        problem,
        particles=101,
        end=0.02,
        step=0.02,
        devices=3,
        settings={"time.integrator": "euler", "network.width": 8, "interaction.softening": 0},
    )
    v, score = frames.position[0].values, frames.score[0].values
    matrices = jax.jit(jax.vmap(jax.vmap(problem.collisions, (None, 0)), (0, None)))(v, v)
    exact = -np.einsum("ijkl,ijl->ik", matrices, score[:, None] - score) / len(v)
    np.testing.assert_allclose((frames.position[1] - v) / 0.02, exact, atol=5e-5)
    np.testing.assert_allclose(frames["mean"][1], frames["mean"][0], atol=1e-6)

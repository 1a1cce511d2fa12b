"""The curve, the draws along it, and the SDE's stepper by itself."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import msbtm
from msbtm.solver.cpu import Cpu
from msbtm.solver.hardware import Hardware
from msbtm.solver.layout import Layout
from msbtm.solver.sde.curve import along_curve, hilbert_index
from msbtm.solver.sde.draws import normals, scrambling_words, sorted_uniforms
from msbtm.solver.sorting import sorted_words
from validation.sample_targets import TARGETS
from validation.targets import solve


@pytest.mark.parametrize(("dim", "digits"), [(2, 4), (3, 3), (6, 1)])
def test_the_curve_visits_every_cell_and_each_from_a_neighbour(dim, digits):
    cells = np.array(list(itertools.product(range(2**digits), repeat=dim)), np.uint32)
    places = np.asarray(jax.jit(hilbert_index, static_argnums=1)(list(cells.T), digits))
    assert sorted(places) == list(range(len(cells)))
    assert (np.abs(np.diff(cells[places.argsort()].astype(int), axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize("hardware", [Cpu(), Hardware(2**20, 2**20)], ids=["cpu", "gpu"])
@pytest.mark.parametrize("particles", [1001, 2**15, 2**15 + 1, 300_001])  # A CPU takes a second pass above 2¹⁵.
def test_on_a_line_the_order_is_that_of_the_positions_and_the_padding_is_last(hardware, particles):
    layout, x = Layout.of(particles, 1, 4096, hardware), np.random.default_rng(0).normal(3, 0.01, (particles, 1))
    padded = np.pad(np.float32(x), ((0, layout.rows - particles), (0, 0)))
    order = np.asarray(jax.jit(lambda x: along_curve(layout, x))(padded))
    assert sorted(order[:particles]) == list(range(particles))
    assert np.abs(x[order[:particles], 0].argsort().argsort() - np.arange(particles)).max() <= 12


@pytest.fixture(scope="module")
def draws():
    """For 4000 steps of 64 particles that keep their order, as (step, rank, column)."""
    layout, order = Layout.of(64, 1, 64, Cpu()), np.random.default_rng(0).permutation(64).astype(np.uint32)
    uniforms = jax.jit(jax.vmap(lambda words: sorted_uniforms(jnp.asarray(order), words, jnp.float32)))
    return np.asarray(uniforms(scrambling_words(layout, 4000, 3, jax.random.key(0))))[:, order]


@pytest.mark.parametrize("count", [1, 2, 3, 5, 64, 65, 1000, 4097])
def test_the_network_sorts_any_length_with_ties_and_extremes(count):
    words = np.random.default_rng(count).integers(2**32, size=(20, count), dtype=np.uint32)
    words[:10] = np.uint32([0, 7, 2**32 - 1])[words[:10] % 3]
    np.testing.assert_array_equal(jax.jit(jax.vmap(sorted_words))(words), np.sort(words))


def test_the_normal_draws_are_the_quantiles_of_every_uniform():
    uniforms = (np.arange(2**23, dtype=np.float32) + 0.5) / 2**23
    found = np.asarray(jax.jit(normals)(uniforms))
    assert np.abs(found / special.ndtri(uniforms.astype(float)) - 1).max() < 2e-6
    assert (found == -found[::-1]).all()


def test_each_particles_draws_are_independent_and_normal(draws):
    for own in np.asarray(normals(draws[:, [0, 37]])).swapaxes(0, 1):
        assert stats.kstest(own.ravel(), "norm").pvalue > 1e-3
        for part in (own, own**2):
            np.testing.assert_allclose(np.corrcoef(np.hstack([part[1:], part[:-1]]).T), np.eye(6), atol=0.07)


def test_neighbours_balance_and_no_two_keep_drawing_alike(draws):
    np.testing.assert_array_equal(draws[:, ::2] + draws[:, 1::2], 1)
    assert (np.sort((8 * draws).astype(int).reshape(4000, 8, 8, 3), axis=2) == np.arange(8)[:, None]).all()
    for column in np.asarray(normals(draws)).T:
        assert (np.corrcoef(column) - np.eye(64)).max() < 0.08


def ornstein_uhlenbeck(start, **terms):
    return msbtm.Problem(**{"drift": lambda t, x: -x, "noise": 1.0, "initial": start} | terms)


def test_each_particle_keeps_its_place_and_follows_a_path_of_the_sde(optimised):
    problem = ornstein_uhlenbeck(msbtm.Gaussian([0], 0.5))
    frames = solve(problem, particles=4096, end=2, every=0.5, recipe="samples", baselines=["sde", "noise_free"])
    lags = abs(frames.time.values[:, None] - frames.time.values)
    for name in ("position", "sde_position"):
        np.testing.assert_allclose(np.corrcoef(frames[name].values[..., 0]), np.exp(-lags), atol=0.05)
    np.testing.assert_allclose(frames.noise_free_position[-1], frames.position[0] * np.exp(-2), rtol=4e-3)
    sorted_error, independent_error = (
        np.mean([stats.wasserstein_distance(x, frames.position[0, :, 0]) for x in frames[name].values[1:, :, 0]])
        for name in ("position", "sde_position")
    )
    assert sorted_error < 0.3 * independent_error and independent_error > 0.005


@pytest.mark.parametrize("speed", [1, 100])
def test_a_narrow_coordinate_that_travels_hides_no_error(speed):
    start, drift = msbtm.Gaussian([1, 0], 1e-6), lambda t, x: jnp.stack([-x[0], speed])
    last = solve(ornstein_uhlenbeck(start, drift=drift, noise=[1, 0]), particles=4096, end=2, every=2, recipe="samples")
    found = float(last["mean"][-1, 0]), float(last.covariance[-1, 0, 0])
    assert found == pytest.approx((np.exp(-2), -np.expm1(-4) / 2), rel=0.01)


@pytest.mark.slow
def test_a_diffusion_that_varies_along_the_drift_adds_the_right_variance():
    """The noise is weak, so D changes by the drift alone. With D from the step's start it is 3% off."""
    problem = msbtm.Problem(drift=lambda t, x: x, noise=lambda t, x: 0.05 * x, initial=msbtm.Point(1))
    frames = solve(problem, particles=4096, end=2, every=2, recipe="samples")
    assert frames.covariance[-1].item() == pytest.approx(np.exp(4) * np.expm1(0.005), rel=0.01)


@pytest.mark.slow
def test_the_steps_bias_falls_with_the_noise_of_a_larger_cloud():
    """Heun's steps leave the steady variance too small. Independent samples would be off by 0.004."""
    frames = solve(ornstein_uhlenbeck(msbtm.Gaussian([0], 0.5)), particles=2**17, end=6, every=0.5, recipe="samples")
    assert abs(2 * frames.covariance[4:].mean() - 1) < 2.5e-4


IN_CI = ("double well", "Thomas", "swimmer", "decision")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in IN_CI else pytest.mark.long) for name in TARGETS]
)
def test_samples_beat_independent_ones(name, optimised):
    solved, measure, limit = TARGETS[name]
    assert np.mean([measure(solved(seed=seed, recipe="samples", devices=1)) for seed in range(3)]) < limit


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_coordinates_on_several_curves_each_get_noise_of_their_own(bounds):
    """Seven diffuse, so the last of three curves is filled up. Two others do not, and stay as they are."""
    noise = np.array([1, 0, 2, 1, 3, 1, 0, 2, 1.0])
    problem = msbtm.Problem(noise=noise, initial=msbtm.Gaussian([0.01] * 9, 1e-6), bounds=bounds)
    last = solve(problem, particles=4096, end=1, every=1, recipe="samples").covariance[-1]
    deviations = noise * (1 - 2 / np.pi if bounds else 1) ** 0.5 + 1e-3 * (noise == 0)
    # Coordinates on different curves are only independent, so their correlation has a standard error of 1/64.
    assert (np.abs(last - np.diag(deviations**2)) <= 0.05 * np.outer(deviations, deviations) + 1e-6).all()

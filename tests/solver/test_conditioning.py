"""The output layer's solve must have a wide margin against rounding, on any processor and in any order of sums."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msbtm
from msbtm.compilation.effort import Use
from msbtm.solver import policy
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.program import REPLICATED, SHARDED
from msbtm.solver.score import output_layer
from msbtm.solver.score.moments import less_linear_part, pooled
from validation.cases import Mixture, fitzhugh_nagumo
from validation.equations import RATCHET
from validation.parts import assembly_of, simulation_of
from validation.targets import solve

CLOUDS = {
    "gaussian": lambda random, shape: random.normal(size=shape),
    "sorted": lambda random, shape: np.sort(random.normal(size=shape), axis=0) + 0.1 * random.normal(size=shape),
    "sorted peaks": lambda random, shape: np.sort(random.choice([-1, 1], shape) + 0.02 * random.normal(size=shape), 0),
    "heavy tails": lambda random, shape: random.standard_t(2, shape),
    "an outlier": lambda random, shape: np.vstack([random.normal(size=(shape[0] - 1, shape[1])), [1e3] * shape[1]]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "dim", "period", "width", "particles"),
    [
        ("cpu", 1, None, 64, 3000),
        ("cpu", 1, 600, 64, 8192),
        ("cpu", 2, None, 256, 65_536),
        pytest.param("cpu", 1, None, 1024, 4096, marks=pytest.mark.long),
        pytest.param("gpu", 1, None, 64, 2**20, marks=pytest.mark.long),
        ("gpu", 2, None, 256, 70_001),
    ],
)
def test_rounding_stays_far_below_the_least_ridge(platform, dim, period, width, particles):
    problem = msbtm.Problem(diffusion=1, initial=msbtm.Gaussian([0] * dim, 1), period=period)
    assembly = assembly_of(problem, particles=particles, network__width=width, network__clusters=0)
    score = dataclasses.replace(assembly, platform=platform).kernel(1, 0).score
    network, plain = score.network, 1 + score.network.linear_terms

    def moments_of(theta, x):
        fit = score.whiten(score.init(theta, theta.shape), x)
        fit = score.apply_trained(score.apply_trained(fit, x), x)
        z, units = network.features(fit.theta, x)
        moments = pooled(fit.folds)
        return (
            moments,
            output_layer.solve(moments, output_layer.Prior.isotropic(0.0)),
            z,
            less_linear_part(units, moments.linear_part, z),
        )

    compiled = mapped(moments_of, mesh_of(jax.devices()[:1]), (REPLICATED, SHARDED), REPLICATED, "cpu", Use.MOST)

    @settings(max_examples=3 if width * particles > 10**7 else 10)
    @given(st.sampled_from(list(CLOUDS)[::-1]), st.integers(0, 99), st.sampled_from([1, 4]))
    def holds(cloud, seed, steepness):
        x = CLOUDS[cloud](np.random.default_rng(seed), (particles, dim)).astype("f")
        theta = network.initial(seed, network.geometry.rough(x), True)
        theta = theta._replace(hidden=jax.tree.map(lambda weights: steepness * weights, theta.hidden))
        padded = np.pad(x, ((0, score.layout.rows - particles), (0, 0)))
        moments, without_ridge, z, units = jax.device_get(compiled(theta, padded))
        features = np.vstack([np.ones(len(padded)), z, units])[:, :particles]
        error = (moments.gram - features @ features.T / particles)[plain:, plain:]
        assert np.abs(np.linalg.eigvalsh(error)).max() < policy.ridge(np.zeros(()), particles, width) / 10
        assert np.isfinite(without_ridge.units).all()

    holds()


@pytest.mark.long
@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
@pytest.mark.parametrize("particles", [2048, 8192])
def test_the_ratchet_is_right(particles):
    assert RATCHET.error_ratio(RATCHET.solve(particles, devices=1)) < 0.5


@pytest.mark.long
def test_a_wide_network_starts_with_the_gpus_blocks():
    mixture = Mixture(2)
    assembly = assembly_of(mixture.problem(), particles=65_536, network__width=256, time__end=0.01)
    simulation = simulation_of(dataclasses.replace(assembly, platform="gpu"))
    while not simulation.finished:
        frame = simulation.cycle()
    assert simulation.program.layout.blocks == 1
    exact = mixture.log_density(0.01, frame.particles["position"])
    assert np.abs(frame.particles["log_density"] - exact).mean() < 0.01


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
def test_fitzhugh_nagumo_finishes():
    assert np.isfinite(
        solve(fitzhugh_nagumo(), particles=4096, end=10, every=1, settings={"network.width": 64}).position[10]
    ).all()


@pytest.mark.long
def test_the_same_holds_without_the_widest_vectors():
    environment = {**os.environ, "XLA_FLAGS": "--xla_cpu_max_isa=AVX2"}
    chosen = [__file__, "-k", "least_ridge or (ratchet and 2048)"]
    subprocess.run([sys.executable, "-m", "pytest", "-q", *chosen], env=environment, check=True)


def test_a_failed_factorisation_is_not_blamed_on_the_drift():
    # Unwhitened, the inputs of so distant a cloud are the constant feature to rounding.
    problem = msbtm.Problem(drift=lambda t, x: 0 * x, diffusion=1, initial=msbtm.Gaussian([8000] * 6, 1.5))
    with pytest.raises(msbtm.RunError, match="linear solve broke down"):
        solve(problem, particles=256, settings={"network.whiten": False, "network.width": 2})

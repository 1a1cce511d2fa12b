import dataclasses
import math
import re

import pytest

import msbtm
from validation.cases import soft_spheres
from validation.first_passage import Race
from validation.lowering import collectives_for_gpus, lowered_for_gpus
from validation.parts import assembly_of

pytestmark = pytest.mark.checked


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [("swimmer", {"baselines": ["sde"]}), ("kuramoto", {}), ("harmonic", {"recipe": "paper"}), ("swarm", {})],
)
def test_no_collective_grows_with_the_particles_for_a_given_network(name, settings):
    small, large = (
        collectives_for_gpus(assembly_of(msbtm.builtin(name), particles=count, network__width=64, **settings), 8)
        for count in (10**5, 10**7)
    )
    assert small == large
    assert {kind for kind, _ in small} == {"all_reduce"}


@pytest.mark.parametrize(("paths", "gathers"), [(0, 5), ("auto", 11)])
def test_the_direct_sum_gathers_the_positions_once_for_each_stage_of_either_cloud(paths, gathers):
    # The program holds the usual step of two stages, and another with a loop for any before them.
    # Likewise it has the companion's substep three times, each with two stages.
    settings = {"check__paths": paths, "flow__noise": 0, "interaction__method": "direct"}
    found = collectives_for_gpus(assembly_of(msbtm.builtin("vortex"), particles=2**16, **settings), 8)
    assert [size for kind, size in found if kind == "all_gather"] == [2**16 * 2 * 4] * gathers


@pytest.mark.slow
def test_noise_adds_sums_over_the_features_alone():
    small, large = (
        assembly_of(msbtm.builtin("swimmer"), particles=count, network__width=64, flow__noise=0.5)
        for count in (10**5, 10**7)
    )
    assert collectives_for_gpus(small, 8) == collectives_for_gpus(large, 8)


@pytest.mark.slow
def test_exits_and_growth_gather_nothing_as_large_as_the_cloud():
    problem = dataclasses.replace(Race(3).problem(), growth=lambda t, x: -x @ x)
    assert max(size for _, size in collectives_for_gpus(assembly_of(problem, particles=10**8), 8)) < 10**6


@pytest.mark.long
def test_a_drift_that_builds_a_table_of_pairs_is_taken_apart():
    def most_tables(paths):
        text = lowered_for_gpus(
            assembly_of(soft_spheres(), particles=10_000, check__paths=paths, flow__noise=0), 8
        ).as_text()
        shapes = re.findall(r"tensor<((?:\d+x)*)5x5x2xf32>", text)
        return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)

    # The step control's probe of the drive sees the table whole. So do the check's paths, which need no slopes.
    assert most_tables(0) == 1 and most_tables("auto") > 100

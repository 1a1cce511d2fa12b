"""The companion's groups, as they are dealt out from the particles and take their place."""

import numpy as np
import pytest
from scipy import stats

import msbtm
from validation.parts import assembly_of, simulation_of

pytestmark = pytest.mark.checked


@pytest.mark.parametrize(("particles", "paths"), [(1000, 1000), (1001, 256), (300, 2048)])
def test_every_particle_gets_a_path_of_its_own_rank_on_devices_with_padding(particles, paths):
    problem = msbtm.Problem(drift=lambda t, x: -x, diffusion=1, initial=msbtm.Gaussian([5], 1))
    simulation = simulation_of(assembly_of(problem, particles=particles, check__paths=paths), devices=3)
    groups = simulation.state.companion
    state = simulation.state._replace(companion=groups._replace(position=2 * groups.position))
    before, paths = np.array(state.particles.position)[:, 0], np.array(state.companion.position)
    after = np.array(simulation.program.switch(state).particles.position)[:, 0]
    assert not after[particles:].any() and np.isin(after[:particles], paths).all()
    assert stats.kstest(after[:particles], stats.norm(10, 2).cdf).statistic < 0.04
    assert np.corrcoef(before[:particles], after[:particles])[0, 1] > 0.97

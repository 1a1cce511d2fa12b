"""The density next to an edge where the diffusion vanishes."""

import numpy as np
import pytest
from scipy import stats

import msbtm
from msbtm.estimation.audit import Sample
from msbtm.estimation.near_edges import NearEdge
from validation.targets import solve


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "mean"), [(4.0, -0.36), pytest.param(-2.5, 0.5, marks=pytest.mark.long)])
def test_the_density_is_right_up_to_the_edge(rate, mean):
    problem = msbtm.Problem(
        drift=lambda t, x: rate * (1 - x**2),
        diffusion=lambda t, x: 1 - x**2,
        bounds=(-1, 1),
        initial=msbtm.Gaussian([mean], 0.005),
    )
    points = np.sign(rate) * np.array([0.9, 0.99, 0.999])
    found = msbtm.density(solve(problem, end=3, settings={"check.paths": 0}), 3, points)
    np.testing.assert_allclose(found.density, rate * np.exp(rate * points) / (2 * np.sinh(rate)), rtol=0.03)


def test_a_power_that_varies_along_the_edge_is_kept_and_ripples_are_not():
    def exact(x):
        return stats.norm.logpdf(x[:, 0]) + stats.gamma.logpdf(x[:, 1], 1 + 0.1 * x[:, 0])

    def rippled(x):
        return exact(x) + 0.3 * np.exp(-x[:, 1] / 0.05), np.ones(len(x), bool)

    random = np.random.default_rng(0)
    along = random.normal(size=4000)
    x = np.column_stack([along, random.gamma(1 + 0.1 * along)])
    sample = Sample(x, exact(x), (0.1 * along / x[:, 1] - 1)[:, None])
    points = np.column_stack([np.linspace(-1.5, 1.5, 9), np.geomspace(1e-3, 0.1, 9)])
    found = NearEdge(rippled, sample, np.zeros(2), 1, 0, 0.0, 10.0)(points)[0]
    np.testing.assert_allclose(found, exact(points), atol=0.01)

"""The density next to an edge where the diffusion vanishes."""

import numpy as np
import pytest

import msbtm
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

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msbtm
from msbtm.model import answers
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws
from validation.equations import Case
from validation.targets import exact_harmonic

STARTS = {
    "gaussian": (msbtm.Gaussian([1, -1], [[1, 0.4], [0.4, 0.5]]), None),
    "mixture": (
        msbtm.Mixture([msbtm.Gaussian([-2, 0], 0.3), msbtm.Gaussian([1, 1], [1, 0.2])], [1, 3]),
        None,
    ),
    "wrapped": (msbtm.Gaussian([5, 0], [16, 1]), [12, None]),
    "uniform": (msbtm.Uniform(msbtm.Gaussian([0.5], 1)), [None, 12]),
}
EQUATIONS = {
    name: equation_of(msbtm.Problem(diffusion=1, initial=start, period=period))
    for name, (start, period) in STARTS.items()
}


@given(st.sampled_from(list(STARTS)), st.integers(16, 9000), st.floats(0.1, 0.9), st.booleans())
def test_draws_do_not_depend_on_how_the_cloud_is_divided(name, total, share, sobol):
    equation, draws, cut = EQUATIONS[name], Draws(total, 3, sobol), int(total * share)
    parts = [equation.draw(draws, 0, cut), equation.draw(draws, cut, total)]
    np.testing.assert_array_equal(np.concatenate(parts), equation.draw(draws))


@pytest.mark.parametrize("name", STARTS)
def test_density_is_normalised_and_matches_the_draws(name):
    line = (np.arange(240) + 0.5) / 20 - 6
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    masses = np.exp(jax.jit(jax.vmap(EQUATIONS[name].log_density))(grid)) / 400
    x = EQUATIONS[name].draw(Draws(8192))
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(np.cos(x + 1).mean(axis=0), masses @ np.cos(grid + 1), atol=3e-3)


def drawn(start, count):
    return equation_of(msbtm.Problem(diffusion=1, initial=start)).draw(Draws(count))


def test_a_rare_component_does_not_distort_the_common_one():
    x = drawn(msbtm.Mixture([msbtm.Gaussian([0], 1), msbtm.Gaussian([100], 1)], [0.9999, 0.0001]), 300)
    assert x[x < 50].std() == pytest.approx(1, abs=0.03)


def test_a_sampler_that_orders_its_points_is_not_cut_short():
    assert drawn(msbtm.Sampler(lambda key, count: np.linspace(0, 1, count)), 500).mean() == pytest.approx(0.5, abs=0.05)


def test_stationary_answers_equal_the_published_figures():
    assert answers.double_well_mean(1, 0.3) == pytest.approx(0.70550, abs=1e-5)
    assert answers.double_well_mean(1, 0.46) == 0 < answers.double_well_mean(1, 0.455)
    assert answers.kuramoto_order(2, 0.5) == pytest.approx(0.83146, abs=1e-5)


def test_exact_harmonic_mixture_equals_the_grid_solution():
    case = Case(lambda m, t, x: 2 * m.cos(m.pi * t) - x, lambda m, gap: 0.5 * gap, 0.25, (0.5, 3.5), 0.5, (-4, 7), 1)
    exact, x = exact_harmonic(dim=1, separation=3.0), np.linspace(-0.5, 1.5, 9)
    np.testing.assert_allclose(exact.log_density(1, x[:, None]), case.grid.log_density(1, x), atol=0.02)

"""The density of a sample, against exact ones."""

import numpy as np
import pytest
from scipy import stats

from msbtm.estimation.density_fit import fit_density
from msbtm.estimation.interpolation import Interpolant
from validation.cases import Mixture


def mixture_sample(dim, count, seed=0):
    case, random = Mixture(dim), np.random.default_rng(seed)
    centres, variance = case.at(1)
    x = centres[random.integers(5, size=count)] + variance**0.5 * random.normal(size=(count, dim))
    return x, case.log_density(1, x)


@pytest.mark.parametrize(("dim", "scale"), [(1, 1e-4), (2, 1), (2, 1e5), (4, 1)])
def test_a_fit_to_bare_samples_is_as_good_as_it_says(dim, scale):
    x, exact = mixture_sample(dim, 8192)
    fitted = fit_density(scale * x, np.zeros(dim), np.zeros((dim, 0)))
    errors = fitted.values + dim * np.log(scale) - exact
    assert abs(errors.mean()) < 0.02 * dim and np.abs(errors).mean() < min(0.06 * dim, 2.5 * fitted.shape_error)


def test_a_peak_on_the_seam_of_a_ring_is_fitted():
    x = stats.vonmises(2, np.pi).rvs(8192, np.random.default_rng(0))
    fitted = fit_density(x[:, None], np.array([2 * np.pi]), np.zeros((1, 0)))
    assert np.abs(fitted.values - stats.vonmises(2, np.pi).logpdf(x)).mean() < 0.04


@pytest.mark.parametrize(("dim", "limit"), [(2, 0.005), (5, 0.06)])
def test_the_density_between_particles_follows_from_theirs(dim, limit):
    between = Interpolant(*mixture_sample(dim, 4096), np.zeros(dim), np.zeros((dim, 0)))
    points, exact = mixture_sample(dim, 500, seed=1)
    values, trusted = between(np.vstack([points, np.full(dim, 30.0)]))
    assert trusted[:-1].mean() > 0.98 and not trusted[-1]
    assert np.abs(values[:-1] - exact)[trusted[:-1]].mean() < min(limit, 3 * between.error)

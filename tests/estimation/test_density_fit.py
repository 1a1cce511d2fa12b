"""The density of a sample, against exact ones."""

import numpy as np
import pytest
from scipy import stats

from msbtm.estimation.audit import Sample
from msbtm.estimation.density_fit import fit_density
from msbtm.estimation.interpolation import Between
from msbtm.estimation.opened import Opening
from msbtm.estimation.potential import DriftAt
from msbtm.estimation.ripples import smoothed
from msbtm.model.bounds import Bounds
from msbtm.model.equation import equation_of
from msbtm.model.evaluation import Evaluation
from msbtm.model.warp import Warp
from validation.cases import Mixture
from validation.coupled import Bent, Ring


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


@pytest.mark.parametrize("seed", range(3))
def test_peaks_hundreds_of_widths_apart_get_their_masses(seed):
    random = np.random.default_rng(seed)
    far = random.random(4096) < 0.2
    fitted = fit_density(random.normal(size=(4096, 2)) + 300 * far[:, None], np.zeros(2), np.zeros((2, 0)))
    assert fitted.mass_error < 0.05
    assert np.median(fitted.values[far]) - np.median(fitted.values[~far]) == pytest.approx(np.log(0.2 / 0.8), abs=0.5)


def test_the_openings_slopes_and_bends_are_its_derivatives():
    random = np.random.default_rng(0)
    x = np.column_stack([random.beta(3, 3, 200), random.lognormal(size=200), random.standard_t(3, 200)])
    bounds = Bounds.of([(0, 1), (0, np.inf), (-np.inf, np.inf)], 3)
    opening, step = Opening.around(x, bounds, Warp.of([(0, 0), (0, 1), (1, 2)])), 1e-6
    (above, slopes_above), (below, slopes_below) = opening(x + step), opening(x - step)
    np.testing.assert_allclose(opening(x)[1], (above - below) / (2 * step), rtol=1e-6)
    np.testing.assert_allclose(opening.bends(x), np.log(slopes_above / slopes_below) / (2 * step), atol=1e-6)


@pytest.mark.parametrize(("dim", "limit"), [(2, 0.005), (5, 0.06)])
def test_the_density_between_particles_follows_from_theirs(dim, limit):
    sample, unbounded = Sample(*mixture_sample(dim, 4096), np.zeros((4096, 0))), Bounds.of((-np.inf, np.inf), dim)
    between = Between(sample, np.zeros(dim), np.zeros((dim, 0)), unbounded, Warp())
    points, exact = mixture_sample(dim, 500, seed=1)
    values, trusted = between(np.vstack([points, np.full(dim, 30.0)]))
    assert trusted[:-1].mean() > 0.98 and not trusted[-1]
    assert np.abs(values[:-1] - exact)[trusted[:-1]].mean() < min(limit, 3 * between.error)


@pytest.mark.parametrize("case", [Bent(10), Ring(6)], ids=str)
def test_the_drifts_potential_holds_couplings_that_the_units_miss(case):
    x, equation, hints = case.samples(4096), equation_of(case.problem()), np.zeros((case.dim, 0))
    drift = DriftAt(Evaluation(equation, case.end, x[:512]), case.end)
    plain, helped = (fit_density(x, equation.periods, hints, drift=each) for each in (None, drift))
    errors = [np.abs(each.values - case.log_density(x)).mean() for each in (plain, helped)]
    assert errors[1] < 0.6 * errors[0] and errors[1] < 1.5 * helped.shape_error


def test_ripples_that_the_score_lacks_are_taken_out():
    x = np.random.default_rng(0).normal(size=(4096, 2))
    exact = stats.norm.logpdf(x).sum(axis=1)
    sample, bounds = Sample(x, exact + 0.2 * np.sin(9 * x[:, 1] + x[:, 0]), -x[:, 1:]), Bounds.of((-np.inf, np.inf), 2)
    smooth, error = smoothed(sample, np.zeros(2), np.array([1]), bounds, 0.13)
    assert np.abs(smooth.log_density - exact).mean() < 0.04 and error < 0.09

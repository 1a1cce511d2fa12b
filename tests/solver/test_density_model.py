"""The density of a sample, against exact ones."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import msbtm
from msbtm.model.bounds import Bounds
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws
from msbtm.solver import policy
from msbtm.solver.cpu import Cpu
from msbtm.solver.density.audit import Sample
from msbtm.solver.density.fitting import DensityFitter
from msbtm.solver.density.model import Features
from msbtm.solver.density.regression import regressed
from msbtm.solver.space import Space
from validation.cases import Mixture
from validation.coupled import Bent, Ring
from validation.targets import solve

quickly = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@cache
def fit_for(count, dim, period=0.0, drift=None):
    """From a sample and the drift's arguments, to the fit and its values on the sample."""
    features = Features(Space(np.full(dim, period)), policy.density_units(dim, count), Cpu(), drift)

    def fit(x, args=None):
        found = DensityFitter.of(features, count, dim).fit(x, np.zeros((dim, 0)), args, False, 1)
        return found, found.density.log_at(features, x)

    return quickly(fit)


def between(sample, points, error=0.0, diffusing=None, bounds=None):
    """The log-density at the points, whether each is trusted, and the stated error."""
    count, dim = sample.position.shape
    features = Features(
        Space(np.zeros(dim), bounds), policy.regression_units(count), Cpu(), None, True, policy.steepest_regressed(dim)
    )

    def regression(sample, points):
        axes, fitter = np.arange(dim) if diffusing is None else diffusing, DensityFitter.of(features, count, 0)
        found = regressed(
            fitter, axes, sample, np.zeros((dim, 0)), None, jnp.array(error), (jnp.ones(count), jnp.ones(()))
        )
        return *found.at(features, points), found.error

    with jax.enable_x64():
        return jax.device_get(quickly(regression)(sample, points))


def mixture_sample(dim, count, seed=0):
    case, random = Mixture(dim), np.random.default_rng(seed)
    centres, variance = case.at(1)
    x = centres[random.integers(5, size=count)] + variance**0.5 * random.normal(size=(count, dim))
    return x, case.log_density(1, x)


@pytest.mark.parametrize(("dim", "scale"), [(1, 1e-4), (2, 1), (2, 1e5), (4, 1)])
def test_a_fit_to_bare_samples_is_as_good_as_it_says(dim, scale):
    x, exact = mixture_sample(dim, 8192)
    fitted, values = fit_for(*x.shape)(scale * x)
    errors = np.asarray(values) + dim * np.log(scale) - exact
    assert abs(errors.mean()) < 0.02 * dim and np.abs(errors).mean() < min(
        0.06 * dim + 0.03 * (dim > 2), 2.5 * fitted.shape_error
    )


def test_a_peak_on_the_seam_of_a_ring_is_fitted():
    x = stats.vonmises(2, np.pi).rvs(8192, np.random.default_rng(0))
    values = fit_for(len(x), 1, 2 * np.pi)(x[:, None])[1]
    assert np.abs(values - stats.vonmises(2, np.pi).logpdf(x)).mean() < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_peaks_hundreds_of_widths_apart_get_their_masses(seed):
    random = np.random.default_rng(seed)
    far = random.random(8192) < 0.2
    fitted, values = jax.device_get(fit_for(8192, 2)(random.normal(size=(8192, 2)) + 300 * far[:, None]))
    assert fitted.mass_error < 0.05
    # Such narrow peaks are beyond float32, and the fit says so: each one's height is off by about its stated error.
    error = np.median(values[far]) - np.median(values[~far]) - np.log(0.2 / 0.8)
    assert abs(error) < 0.85 and abs(error) < 2.5 * fitted.shape_error


@pytest.mark.parametrize(("dim", "limit"), [(2, 0.005), (5, 0.02)])
def test_the_density_between_particles_follows_from_theirs(dim, limit):
    (x, values), (points, exact) = mixture_sample(dim, 4096), mixture_sample(dim, 500, seed=1)
    values, trusted, error = between(Sample(x, values, np.zeros_like(x)), np.vstack([points, np.full(dim, 30.0)]))
    assert trusted[:-1].mean() > 0.98 and not trusted[-1]
    assert np.abs(values[:-1] - exact)[trusted[:-1]].mean() < min(limit, 3 * error)


@pytest.mark.parametrize("case", [pytest.param(Bent(10), marks=pytest.mark.slow), Ring(6)], ids=str)
def test_the_drifts_potential_holds_couplings_that_the_units_miss(case):
    x, equation = case.samples(4096), equation_of(case.problem())
    plain, helped = (fit_for(*x.shape, 0.0, each)(x, equation.args("f", case.end)) for each in (None, equation.drift))
    errors = [np.abs(values - case.log_density(x)).mean() for _, values in (plain, helped)]
    assert errors[1] < 0.6 * errors[0] and errors[1] < 1.5 * helped[0].shape_error


def test_the_order_of_sobol_points_does_not_mislead_the_potential():
    """Their place follows the digits of their index, so the probes of the Laplacian must not."""
    case, dim = Bent(4), 4
    x = case._bent(np, case.end, (equation := equation_of(case.problem())).draw(Draws(4096)))
    fitted, values = fit_for(4096, dim, 0.0, equation.drift)(x, equation.args("f", case.end))
    assert (
        fitted.density.weights[-1] == pytest.approx(1, abs=0.1) and np.abs(values - case.log_density(x)).mean() < 0.03
    )


def test_ripples_that_the_score_lacks_are_taken_out():
    x = np.random.default_rng(0).normal(size=(4096, 2))
    exact = stats.norm.logpdf(x).sum(axis=1)
    values, _, error = between(
        Sample(x, exact + 0.2 * np.sin(9 * x[:, 1] + x[:, 0]), -x[:, 1:]), x, 0.13, np.array([1])
    )
    assert np.abs(values - exact).mean() < 0.04 and error < 0.09


def test_a_power_that_varies_along_an_edge_is_kept():
    def exact(x):
        return stats.norm.logpdf(x[:, 0]) + stats.gamma.logpdf(x[:, 1], 1 + 0.1 * x[:, 0])

    random = np.random.default_rng(0)
    x = np.column_stack([along := random.normal(size=4000), random.gamma(1 + 0.1 * along)])
    points, bounds = (
        np.column_stack([np.linspace(-1.5, 1.5, 9), np.geomspace(1e-3, 0.1, 9)]),
        [(-np.inf, np.inf), (0, np.inf)],
    )
    found = between(Sample(x, exact(x), np.zeros_like(x)), points, bounds=Bounds.of(bounds, 2))[0]
    np.testing.assert_allclose(found, exact(points), atol=0.01)


def test_a_label_has_no_density():
    random = np.random.default_rng(0)
    start = msbtm.Particles(np.column_stack([random.normal(size=512), random.integers(2, size=512)]))
    problem = msbtm.Problem(drift=lambda t, x: jnp.array([x[1] - x[0], 0]), diffusion=[1, 0], initial=start)
    with pytest.warns(msbtm.AccuracyWarning, match="no density.*label"):
        frames = solve(problem, end=0.5, every=0.25)
    assert frames.entropy.isnull().all() and frames.log_density.isnull().all() and frames.position.notnull().all()
    with pytest.raises(msbtm.InputError, match="no density"):
        msbtm.density(frames, 0.5, [0, 1])

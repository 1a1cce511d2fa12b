import numpy as np
import pytest
from scipy import stats

from msbtm.analysis.weights import log_mean, pareto_k, resampled


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_the_tails_shape_is_that_of_a_pareto_law(shape):
    assert pareto_k(stats.genpareto(shape).rvs(40_000, random_state=0)) == pytest.approx(shape, abs=0.12)


def test_the_error_covers_the_mean_and_skewed_weights_are_noticed():
    draws = np.random.default_rng(0).normal(size=(200, 1000))
    mild, wild = ([log_mean(width * row, width * row + 0.002) for row in draws] for width in (0.7, 4))
    assert 0.9 < np.mean([abs(each.value - 0.7**2 / 2) < 2 * each.noise for each in mild]) < 0.99
    assert mild[0].bias == pytest.approx(-0.002) and mild[0].error > mild[0].noise
    assert np.mean([each.is_skewed(0.05) for each in mild]) < 0.02 < 0.95 < np.mean([e.is_skewed(0.05) for e in wild])


def test_resampling_gives_each_member_its_share_to_within_one():
    random = np.random.default_rng(0)
    weights = random.exponential(size=(20, 64)) * (random.random((20, 64)) < 0.7)
    with np.errstate(divide="ignore"):
        members, means = resampled(np.log(weights), random)
    counts = np.stack([np.bincount(row, minlength=64) for row in members])
    assert np.abs(counts - weights / np.exp(means)[:, None]).max() < 1

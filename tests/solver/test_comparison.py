"""The test of a cloud against the companion's groups, on samples whose laws are known."""

import jax
import numpy as np
import pytest
from scipy.special import fdtri, ndtri

from msbtm.solver.comparison import distance, fisher_quantile
from msbtm.solver.policy import GROUPS, LEVELS

SIZE = 4096
COMPILED = jax.jit(distance, static_argnums=2)


def compared(own, groups, bias=0.0, sampled=False):
    """`own` has the shape (quantity, point), and `groups` an axis more."""
    thresholds = own.mean(axis=1)[:, None] + LEVELS * own.std(axis=1)[:, None]
    below = [(x[..., None] < thresholds[:, None]).mean(axis=-2) for x in (own, groups)]
    sizes = own.shape[-1], groups.shape[0] * groups.shape[-1]
    return jax.device_get(COMPILED(*below, sizes, float(bias), sampled))


def pairs(draw, count, quantities=1, particles=SIZE):
    random = np.random.default_rng(0)
    for _ in range(count):
        yield draw(random, (quantities, particles)), draw(random, (GROUPS, quantities, SIZE // GROUPS))


def normal(random, size):
    return random.normal(size=size)


def two_peaks(random, size):
    return random.choice([-1, 1], size) + 0.05 * random.normal(size=size)


@pytest.mark.parametrize("draw", [normal, two_peaks, lambda random, size: random.standard_t(2, size)])
@pytest.mark.parametrize("particles", [256, SIZE])
def test_chance_raises_no_doubt_and_seldom_looks_like_a_worse_cloud(draw, particles):
    found = [compared(*pair) for pair in pairs(draw, 200, particles=particles)]
    assert max(each.ratio for each in found) == 0 and np.mean([each.excess > 1 for each in found]) < 0.2


def test_a_cloud_of_perfect_quantiles_is_next_to_never_the_worse():
    perfect = ndtri((np.arange(SIZE)[None] + 0.5) / SIZE)
    assert sum(compared(perfect, groups).excess > 1 for _, groups in pairs(normal, 300)) <= 4


def test_with_many_quantities_a_slightly_worse_cloud_stands_out():
    """Each point twice is √2 times the error."""
    found = [compared(np.tile(own[:, : SIZE // 2], 2), groups).excess for own, groups in pairs(normal, 10, 40)]
    assert np.mean(np.array(found) > 1) >= 0.9


def test_a_shift_of_the_stated_size_is_mostly_seen_and_measured():
    shift = 1.3 * np.median([compared(*pair).resolution for pair in pairs(normal, 20)])
    found = [compared(own + shift, groups) for own, groups in pairs(normal, 100)]
    assert np.mean([each.ratio > 1.5 for each in found]) > 0.8 and shift < 0.16
    assert np.median([each.gap for each in found]) == pytest.approx(shift, rel=0.1)


def test_a_difference_that_the_steps_bias_explains_is_none():
    [(own, groups)] = pairs(normal, 1)
    strict, lenient = (compared(own + 0.3, groups, bias) for bias in (0, 0.3))
    assert strict.excess > 1 > lenient.excess and strict.ratio > lenient.ratio == 0


def test_a_small_mass_beyond_a_barrier_is_seen():
    for own, groups in pairs(normal, 20):
        groups[..., :16] += 16  # 3% of the paths
        found = compared(own, groups)
        assert found.excess > 1 and found.ratio > 1.5


@pytest.mark.parametrize("chance", [0.1, 1e-5])
def test_the_quantile_of_fishers_distribution_is_never_much_too_low(chance):
    freedom = np.geomspace(1, 1000, 20)
    found = fisher_quantile(freedom, (GROUPS - 1) * freedom, chance) / fdtri(
        freedom, (GROUPS - 1) * freedom, 1 - chance
    )
    assert found.min() > 0.96 and found.max() < 1.6 and abs(found[freedom > 5] - 1).max() < 0.04

"""The generator of equations, and the SDE that gives their truths."""

from collections import Counter

import numpy as np
from scipy.stats import expon, wasserstein_distance

from validation.generated import REPORT, generated
from validation.references import heun


def test_a_seed_always_gives_the_same_equation():
    one, same, other = (generated(seed) for seed in (1, 1, 2))
    assert (one.name, one.dim, one.particles, one.end) == (same.name, same.dim, same.particles, same.end)
    assert np.array_equal(one.simulate(64, 0.1), same.simulate(64, 0.1))
    assert not np.array_equal(one.simulate(64, 0.1), other.simulate(64, 0.1))


def test_the_reported_equations_cover_each_kind():
    cases = [generated(seed) for seed in REPORT]
    counts = Counter(kind for case in cases for kind in case.kinds)
    kinds = "gradient circulating chaotic abs relu sign degenerate varying walls periodic mixture"
    fields = [f"{kind}-field" for kind in ("linear", "separable", "statistics")]
    assert [kind for kind in (*kinds.split(), *fields) if counts[kind] < 2] == []
    assert {int(np.log2(case.dim)) for case in cases} >= {0, 1, 2, 3, 4}
    assert min(case.end for case in cases) < 2 < 20 < max(case.end for case in cases)
    assert {case.particles for case in cases} == {2048, 4096}


def test_paths_settle_on_a_wall_with_the_exponential_law():
    """At this step, mirroring or clipping the paths would be off by several times the limit."""
    x = heun(lambda t, x, m: -np.ones_like(x), 0.5, np.full((2**14, 1), 0.5), 8, 0.2, bounds={0: (0, None)})[:, 0]
    assert x.min() >= 0
    assert wasserstein_distance(x, expon(scale=0.5).ppf((np.arange(2**14) + 0.5) / 2**14)) < 0.012

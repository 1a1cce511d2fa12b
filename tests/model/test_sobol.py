"""Any range of a start's particles is SciPy's own points, and costs no more than its length."""

import numpy as np
import pytest
from scipy.stats import qmc

import msbtm
from hpc.sobol import TABLED_COLUMNS, masks_from_scipy
from msbtm.model import cut_start, sobol
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws

pytestmark = pytest.mark.filterwarnings("ignore:The balance properties")


def scipys(draws, columns):
    """The first half of the sequence on the even rows, and the second on the odd."""
    points = qmc.Sobol(columns, rng=np.random.default_rng(draws.seed)).random(draws.total) + 2.0**-31
    return points[np.argsort(np.r_[0 : draws.total : 2, 1 : draws.total : 2])]


def ranges_of(total):
    ends = np.sort(np.random.default_rng(0).integers(total + 1, size=(12, 2))).tolist()
    return [(total - 1, total), *ends, (0, 1), (1, 2), (3, 3), (0, total)]


@pytest.mark.newest
@pytest.mark.parametrize(
    ("total", "columns", "seed"), [(17, 1, 0), (2048, 700, 1), (64, 1030, 3), (4099, 3, 2), (1_000_001, 2, 7)]
)
def test_any_range_holds_scipys_points_to_the_bit(total, columns, seed):
    expected = scipys(draws := Draws(total, seed), columns)
    for first, stop in ranges_of(total):
        np.testing.assert_array_equal(draws.uniforms(first, stop, columns), expected[first:stop])


@pytest.mark.newest
def test_the_table_holds_scipys_masks():
    np.testing.assert_array_equal(np.load(sobol.TABLE), masks_from_scipy(TABLED_COLUMNS))


def test_beyond_the_table_the_points_are_the_same_and_blocks_do_not_each_skip_from_the_beginning(monkeypatch, tmp_path):
    skipped, skip, total = [], qmc.Sobol.fast_forward, 2**18 + 5
    np.save(tmp_path / "narrow.npy", np.load(sobol.TABLE)[:, :1])
    monkeypatch.setattr(sobol, "TABLE", tmp_path / "narrow.npy")
    sobol.generators.cache_clear()
    monkeypatch.setattr(qmc.Sobol, "fast_forward", lambda engine, count: skipped.append(count) or skip(engine, count))
    draws = Draws(total, seed=12345)
    blocks = [draws.uniforms(first, min(first + 4096, total), 2) for first in range(0, total, 4096)]
    np.testing.assert_array_equal(np.concatenate(blocks), scipys(draws, 2))
    assert 0 < sum(skipped) < 2 * total


def test_more_points_than_the_sequence_has_are_refused():
    with pytest.raises(msbtm.InputError, match='sampling = "independent"'):
        Draws(2**31).uniforms(0, 16, 1)


def test_any_range_of_a_cut_start_holds_the_points_inside_and_scans_only_its_own_part(monkeypatch):
    monkeypatch.setattr(cut_start, "_SCANNED_AT_ONCE", 512)
    start, scans, total = msbtm.Sampler(lambda cube: 4 * cube - 3, uniforms=2), [], 20_001
    equation = equation_of(msbtm.Problem(diffusion=1, initial=start, bounds=[(0, None), None]))
    draw = start._draw
    monkeypatch.setattr(start, "_draw", lambda draws, *rest: scans.append(draws) or draw(draws, *rest))
    blocks = [equation.draw(Draws(total), first, min(first + 2000, total)) for first in range(0, total, 2000)]
    assert len(scans) < 4 * total / 512 + 2 * len(blocks)

    larger, expected = 4 * scipys(scans[0], 2) - 3, np.empty((total, 2))
    for parity in (0, 1):
        half = larger[parity::2]
        expected[parity::2] = half[half[:, 0] > 0][: len(expected[parity::2])]
    np.testing.assert_array_equal(np.concatenate(blocks), expected)
    equation = equation.starting_from(start)  # It knows nothing of the earlier scans.
    for first, stop in ranges_of(total):
        np.testing.assert_array_equal(equation.draw(Draws(total), first, stop), expected[first:stop])

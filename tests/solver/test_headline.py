"""The README's headline follows from the manual's tables, and runs bear those out."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import pytest

from validation.cases import SIMULATED, Mixture, Wells

ROOT = Path(__file__).parents[2]
README = " ".join((ROOT / "README.md").read_text().split())
MANUAL = (ROOT / "docs/accuracy.md").read_text()
ROOM = 1.25  # Another processor's rounding acts like another seed.
# CI runs one row of each table.
IN_CI = {("wells", 8, 4096): [], ("flock", 3, 8192): [pytest.mark.slow]}


class Row(NamedTuple):
    equation: str
    dim: int
    particles: int
    mean: float
    worst: float


def table_under(header):
    """The cells of each row. An empty one repeats the one above."""
    rows = []
    for line in MANUAL.split(f"\n{header}\n")[1].split("\n\n")[0].splitlines()[1:]:
        rows.append([cell.strip() or rows[-1][at] for at, cell in enumerate(line.split("|")[1:-1])])
    return rows


def rows_under(header):
    return [
        Row(
            name.split(":")[0].strip("`"),
            int(dim),
            int(particles.strip(" †").replace(",", "")),
            float(mean),
            float(worst),
        )
        for name, dim, particles, mean, worst, *_ in table_under(header)
    ]


def claimed(pattern):
    return tuple(map(float, re.search(pattern.format(range=r"([\d.]+) to ([\d.]+)"), README).groups()))


def each_of(rows):
    return [
        pytest.param(row, marks=IN_CI.get(row[:3], pytest.mark.long), id="-".join(map(str, row[:3]))) for row in rows
    ]


AGAINST_EXACT = rows_under("| equation | d | N | mean | worst | mean log-density error |")
AGAINST_PATHS = rows_under("| equation | d | N | mean | worst |")


def test_the_readme_gives_the_ranges_of_the_tables():
    (least, most), ratios = claimed("on average {range} times closer"), [row.mean for row in AGAINST_EXACT]
    assert least == math.floor(10 / max(ratios)) / 10 and most == pytest.approx(1 / min(ratios), rel=0.03)
    assert set(IN_CI) < {row[:3] for row in AGAINST_EXACT + AGAINST_PATHS}
    assert all(any(row[:3] in IN_CI for row in table) for table in (AGAINST_EXACT, AGAINST_PATHS))


@pytest.mark.slow
@pytest.mark.checked
@pytest.mark.parametrize("row", each_of(AGAINST_EXACT))
def test_the_marginals_beat_exact_samples_as_the_readme_says(row, optimised):
    case = {"mixture": Mixture, "wells": Wells}[row.equation](row.dim)
    frames = case.solve(row.particles, devices=1 if row.particles < 2**16 else 2)
    ratios, (least, _) = case.error_ratios(frames.position[-1]), claimed("on average {range} times closer")
    assert ratios.mean() < min(1 / least, ROOM * row.mean) and ratios.max() < ROOM * row.worst
    assert "agrees" in frames.check


@pytest.mark.checked  # Some of these switch to noise, which takes the companion.
@pytest.mark.filterwarnings("ignore::msbtm.AccuracyWarning")
@pytest.mark.parametrize("row", each_of(AGAINST_PATHS))
def test_harder_equations_keep_the_ratios_reached(row, optimised):
    case = SIMULATED[row.equation]
    ratios = case.error_ratios(case.solve(row.particles, devices=1).position[-1])
    assert ratios.mean() < ROOM * row.mean and ratios.max() < ROOM * row.worst

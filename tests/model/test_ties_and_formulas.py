"""Starts from data with equal values, and from a formula."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import msbtm
from msbtm.compilation.functions import Compiled
from msbtm.model import ties
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws
from validation.commands import assert_identical
from validation.targets import solve

pytestmark = pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")

SKEWED = 0.2 + np.random.default_rng(0).gamma(4, 0.125, 6000)


def relaxing(start):
    return msbtm.Problem(drift=lambda t, x: 0.6 - x, diffusion=0.02, initial=start)


def exact_mixture(data, points):
    """At t = 1 each row of the data has become a Gaussian."""
    centres, variance = 0.6 + (data - 0.6) / np.e, 0.02 * (1 - np.exp(-2))
    return stats.norm.pdf(points[:, None], centres, variance**0.5).prod(axis=2).mean(axis=1)


def errors_in_the_bulk(data, **sizes):
    """At the 90% of 500 exact samples where the density is highest."""
    frames, random = solve(relaxing(msbtm.Particles(data)), **sizes), np.random.default_rng(1)
    points = 0.6 + (data[:500] - 0.6) / np.e + random.normal(0, (0.02 * (1 - np.exp(-2))) ** 0.5, (500, data.shape[1]))
    exact = exact_mixture(data, points)
    assert len(np.unique(frames.position[-1], axis=0)) > 0.99 * len(data)
    return np.abs(msbtm.density(frames, 1, points).density.values / exact - 1)[exact > np.quantile(exact, 0.1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        SKEWED.round(3),
        pytest.param(SKEWED.round(2), marks=pytest.mark.long),
        SKEWED.round(1),
        np.where(np.arange(6000) % 3, SKEWED, 0.5),
    ],
    ids=["0.001", "0.01", "0.1", "a third at one value"],
)
def test_rounded_data_gives_the_exact_mixture(data):
    assert errors_in_the_bulk(data[:, None]).max() < 0.03


@pytest.mark.long
def test_a_column_of_six_levels_gives_the_exact_mixture():
    levels = 0.2 * np.random.default_rng(2).integers(6, size=6000)
    assert errors_in_the_bulk(np.column_stack([SKEWED, levels]), every=0.1).mean() < 0.03


@pytest.mark.slow
def test_a_run_that_ends_before_its_ties_part_says_so_and_extends_to_the_same_bits(tmp_path):
    problem = relaxing(msbtm.Particles(SKEWED.round(1)))
    with pytest.warns(msbtm.AccuracyWarning, match="has not blurred"):
        frames = solve(problem, end=0.01, every=0.01, out=tmp_path / "cut")
    assert float((frames.position[1] - frames.position[0]).var()) == pytest.approx(2 * 0.02 * 0.01, rel=0.1)
    for name in ("cut", "whole"):
        solve(problem, end=0.1, every=0.01, out=tmp_path / name)
    assert_identical(tmp_path / "cut", tmp_path / "whole")


def test_only_ties_need_blurring():
    def needed(data, **changes):
        problem = dataclasses.replace(relaxing(msbtm.Particles(data)), **changes)
        return ties.blur_needed(equation_of(problem), len(data), 0, 0, 1) ** 0.5 * data.std(axis=0)

    cloud = np.random.default_rng(0).normal(size=(6000, 2)).astype("f")
    assert not needed(cloud).any()
    assert needed(np.column_stack([cloud[:, 0], cloud[:, 1].round(1)])) == pytest.approx([0, 0.05], abs=0.005)
    assert not needed(
        np.column_stack([cloud[:, 0], cloud[:, 1].round()]), diffusion=lambda t, x: jnp.array([1, 0])
    ).any()
    assert needed(np.repeat(cloud[:100], 60, axis=0)).min() > 0.05


QUARTIC = math.log(2 * special.gamma(1.25)), 0, special.gamma(0.75) / special.gamma(0.25)
FORMULAS = {
    # With the logarithm of the integral, and the first coordinate's mean and variance
    "quartic": (lambda x: -jnp.sum(x**4), 1, {}, *QUARTIC),
    "far and narrow": (lambda x: 7 - 50 * (x[0] - 500) ** 2, 1, {}, 7 + math.log(0.02 * np.pi) / 2, 500, 0.01),
    "gamma": (lambda x: 2 * jnp.log(x[0]) - x[0], 1, {"bounds": (0, None)}, math.log(2), 3, 3),
    "quartic in 6": (lambda x: -jnp.sum(x**4), 6, {}, 6 * QUARTIC[0], *QUARTIC[1:]),
    "two far peaks": (
        lambda x: jnp.logaddexp(-x @ x / 2, math.log(3) - (x - 30) @ (x - 30) / 2),
        2,
        {},
        math.log(8 * np.pi),
        22.5,
        169.75,
    ),
    "box and circle": (
        lambda x: jnp.log(x[0]) + 2 * jnp.cos(x[1]),
        2,
        {"bounds": [(0, 1), None], "period": [None, 2 * np.pi]},
        math.log(np.pi * special.i0(2)),
        2 / 3,
        1 / 18,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_is_normalised_and_drawn_from(name):
    formula, dim, space, log_mass, mean, variance = FORMULAS[name]
    equation = equation_of(msbtm.Problem(diffusion=1, initial=msbtm.Density(formula, dim), **space))
    x, noise = equation.draw(Draws(8192))[:, 0], 2e-3 if dim == 1 else 0.06
    assert abs(equation.start.log_mass - log_mass) < 4 * equation.start.log_mass_error + 1e-4 < 0.03
    assert abs(x.mean() - mean) < noise * variance**0.5 and x.var() == pytest.approx(variance, rel=1.5 * noise)


BLOCK = 4096
LATER = 32 * BLOCK  # From here on the blocks repeat one block's moves.


def formula_equation(name):
    formula, dim, space = FORMULAS[name][:3]
    return equation_of(msbtm.Problem(diffusion=1, initial=msbtm.Density(formula, dim), **space))


@pytest.mark.parametrize(
    "name",
    ["box and circle", *(pytest.param(name, marks=pytest.mark.slow) for name in ("quartic in 6", "two far peaks"))],
)
def test_a_large_cloud_is_drawn_in_few_calls_however_it_is_divided(name, monkeypatch, optimised):
    equation, draws, (mean, variance) = formula_equation(name), Draws(10**7, seed=3), FORMULAS[name][-2:]
    calls, call = [], Compiled.__call__
    monkeypatch.setattr(Compiled, "__call__", lambda *arguments: calls.append(1) or call(*arguments))
    x = equation.draw(draws, LATER, LATER + 40 * BLOCK)
    assert len(calls) == 2
    assert abs(x[:, 0].mean() - mean) < 0.015 * variance**0.5 and x[:, 0].var() == pytest.approx(variance, rel=0.02)
    assert len(np.unique(x, axis=0)) > 0.999 * len(x)
    np.testing.assert_array_equal(equation.draw(draws, LATER - 5, LATER + 5)[5:], x[:5])
    np.testing.assert_array_equal(
        equation.draw(draws, LATER + 30 * BLOCK + 7, LATER + 33 * BLOCK), x[30 * BLOCK + 7 : 33 * BLOCK]
    )
    assert not np.isin(equation.draw(Draws(10**7, seed=4), LATER, LATER + 5), x[:5]).any()


def test_a_block_that_the_repeated_moves_do_not_suit_chooses_its_own():
    equation = formula_equation("box and circle")
    equation.start._moves = [move._replace(rise=50 * move.rise, step=0.0) for move in equation.start._moves]
    x = equation.draw(Draws(10**7), LATER, LATER + BLOCK)
    assert len(np.unique(x, axis=0)) > 0.99 * BLOCK and x[:, 0].var() == pytest.approx(1 / 18, rel=0.1)


@pytest.mark.slow
def test_a_formula_starts_a_run_with_its_entropy_and_its_constant():
    start = msbtm.Density(lambda x: 3 - jnp.sum(x**4), dim=1)
    frames = solve(msbtm.Problem(drift=lambda t, x: -4 * x**3, diffusion=1, initial=start), end=0.5, every=0.25)
    np.testing.assert_allclose(frames.entropy, QUARTIC[0] + 0.25, atol=3e-3)  # It is stationary.
    assert frames.start_density == "known" and frames.start_log_mass == pytest.approx(3 + QUARTIC[0], abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "dim", "message"),
    [
        (lambda x: jnp.exp(-x @ x), 1, "no finite integral. Give the logarithm"),
        (lambda x: -(x[0] ** 2), 2, "no finite integral"),
        (lambda x: jnp.log(-1 - x @ x), 1, "nearly every point"),
        (lambda x: -(x**2), 2, "must return"),
        (lambda x: -x @ x, 0, "number of coordinates"),
    ],
)
def test_a_bad_formula_is_refused(formula, dim, message):
    with pytest.raises(msbtm.InputError, match=message):
        solve(relaxing(msbtm.Density(formula, dim)))

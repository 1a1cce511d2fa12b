"""Equations to fit, with data from a grid or from an SDE scheme that shares nothing with the solver."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize
from scipy.special import expit, exprel

import msbtm
from validation.equations import Case
from validation.first_passage import Decision
from validation.references import heun

WELL = {"coupling": 0.8, "diffusion": 0.3}


def _well(coupling, diffusion):
    return Case(
        lambda m, t, x: x - x**3, lambda m, gap: coupling * gap, diffusion, (0.3,), 0.5, (-3.5, 3.5), 2, frames=4
    )


def well(coupling, diffusion):
    start = msbtm.Gaussian([0.3], 0.25)
    return msbtm.Problem(
        drift=lambda t, x: x - x**3, kernel=msbtm.LinearKernel(coupling), diffusion=diffusion, initial=start
    )


@cache
def _well_grid():
    return _well(**WELL).grid


def well_data(seed, count=3000):
    random = np.random.default_rng(seed)
    return {t: np.interp(random.random(count), *_well_grid().cumulative(t)[::-1]) for t in (0.5, 2.0)}


RING = {
    "depth": 1.0,
    "cubic": 0.8,
    "spring": 0.4,
    "stirring": 0.5,
    "tilt": 0.2,
    "pull": 0.6,
    "bend": 0.5,
    "diffusion": 0.4,
}
_RING_START = np.linspace(-0.8, 0.8, 10)


def _ring_force(m, x, depth, cubic, spring, stirring, tilt, bend):
    ahead, behind = m.roll(x, -1, 0), m.roll(x, 1, 0)
    own = depth * x - cubic * x * x * x + tilt
    return own + spring * (ahead + behind - 2 * x) + stirring * (ahead - behind) + bend * m.tanh(ahead * behind)


def ring(pull, diffusion, **forces):
    """Ten wells on a ring, each also pulled towards its mean over the population."""
    return msbtm.Problem(
        drift=lambda t, x: _ring_force(jnp, x, **forces),
        kernel=msbtm.LinearKernel(pull),
        diffusion=diffusion,
        initial=msbtm.Gaussian(_RING_START, 0.2),
    )


def ring_data(seed, count=3000, paths=2**16):
    forces, data = {name: RING[name] for name in RING if name not in ("pull", "diffusion")}, {}
    x = _RING_START + 0.2**0.5 * np.random.default_rng(seed).normal(size=(paths, 10))

    def drift(t, x, mean):
        return _ring_force(np, x, **forces) - RING["pull"] * (x - mean)

    for number, (t, span) in enumerate({0.3: 0.3, 1.0: 0.7}.items()):
        x = heun(drift, RING["diffusion"], x, span, 0.01, lambda x: x, seed=2 * seed + number)
        data[t] = x[number * count :][:count]
    return data


def decision(drift, bound):
    exits = {"upper": lambda t, x: bound - x[0], "lower": lambda t, x: x[0] + bound}
    return msbtm.Problem(drift=lambda t, x: drift + 0 * x, noise=1.0, initial=msbtm.Point(0), exits=exits)


def decision_data(seed, count=2000):
    """For a drift of 1 and bounds at ±1, at which the time does not depend on the exit."""
    random, times = np.random.default_rng(seed), np.linspace(0.02, 9, 9000)
    drawn = np.interp(random.random(count), Decision(end=9).exited(times).sum(axis=1), times)
    upper = random.random(count) < 1 / (1 + np.exp(-2))
    return {"upper": drawn[upper], "lower": drawn[~upper]}


RIDGE, RIDGE_GUESS = {"k": 0.3, "m": 5.0, "s": 0.7}, {"k": 1.0, "m": 2.0, "s": 1.0}
RIDGE_BOUNDS = {"k": (0, None), "s": (0, None)}


def ridge(k, m, s):
    """Its short course fixes k·m well, and k hardly."""
    return msbtm.Problem(drift=lambda t, x: k * (m - x), noise=s, initial=msbtm.Gaussian([0.0], 0.01))


def _ridge_law(t, k, push, s):
    """The mean and variance, with `push` for k·m. They stay finite as k vanishes."""
    return push * t * exprel(-k * t), 0.01 * np.exp(-2 * k * t) + s**2 * t * exprel(-2 * k * t)


def ridge_data(seed, count):
    random, laws = np.random.default_rng(seed), {t: _ridge_law(t, 0.3, 1.5, 0.7) for t in (0.3, 0.6, 1.0)}
    return {t: random.normal(mean, variance**0.5, count) for t, (mean, variance) in laws.items()}


def _ridge_deviance(data, *values):
    laws = ((x, *_ridge_law(t, *values)) for t, x in data.items())
    return sum(np.sum((x - mean) ** 2 / variance + np.log(variance)) for x, mean, variance in laws)


def ridge_excess(data, k, m, s):
    """The exact deviance there, above its least."""
    least = minimize(lambda values: _ridge_deviance(data, *values), [0.3, 1.5, 0.7], bounds=[(0, None)] * 3).fun
    return _ridge_deviance(data, k, k * m, s) - least


def ridge_interval(data):
    """The exact profile interval of k."""
    rates = np.linspace(0, 1.5, 151)
    profile = np.array([minimize(lambda rest, k: _ridge_deviance(data, k, *rest), [1.5, 0.7], k).fun for k in rates])
    return rates[profile < profile.min() + 3.84][[0, -1]]


GOMPERTZ, GOMPERTZ_GUESS = {"a": 0.03, "K": 1500.0, "s": 0.085}, {"a": 0.05, "K": 400.0, "s": 0.05}


def gompertz(a, K, s):
    """Growth that is seen only far below its capacity K."""
    return msbtm.Problem(
        drift=lambda t, x: a * x * jnp.log(K / x), noise=lambda t, x: s * x, initial=msbtm.Gaussian([41.0], 1.3)
    )


def gompertz_data(seed, count=50):
    """Exact, since log x is an Ornstein-Uhlenbeck process."""
    random, (a, capacity, s) = np.random.default_rng(seed), GOMPERTZ.values()
    rest, data = np.log(capacity) - s**2 / (2 * a), {}
    for t in (6.0, 12.0, 20.0):
        mean = rest + (np.log(random.normal(41, 1.3**0.5, count)) - rest) * np.exp(-a * t)
        data[t] = np.exp(random.normal(mean, s * (t * exprel(-2 * a * t)) ** 0.5))
    return data


def _decision_density(t, drift, bound):
    """Of the time of a trial with unit noise, whatever its exit. The exit does not depend on the time."""
    odd = 2 * np.arange(300) + 1
    terms = np.exp(-np.outer(t, (odd * np.pi / (2 * bound)) ** 2 + drift**2) / 2) @ (odd * (-1) ** (odd // 2))
    return np.maximum(np.pi / (2 * bound**2) * np.cosh(drift * bound) * terms, 1e-300)


def decision_times(random, count, drift, bound):
    """Exact trials, as their times and whether each ended at the upper bound."""
    t = np.linspace(0.01, 15, 15_000) * bound**2
    cumulative = cumulative_trapezoid(_decision_density(t, drift, bound), t, initial=0)
    return np.interp(random.random(count), cumulative, t), random.random(count) < expit(2 * drift * bound)


def decision_by_likelihood(times, upper):
    """The exact estimate. `upper` is NaN for the trials that were undecided at the last of the times."""
    decided, later = ~np.isnan(upper), np.linspace(max(times), 30, 3000)

    def deviance(values):
        sides = expit((2 * upper[decided] - 1) * 2 * np.prod(values))
        undecided = np.trapezoid(_decision_density(later, *values), later)
        return -np.log(sides * _decision_density(times[decided], *values)).sum() - (~decided).sum() * np.log(undecided)

    return dict(zip(("drift", "bound"), minimize(deviance, [1, 1], method="Nelder-Mead").x, strict=True))


def delayed(k, bound, delay, strength):
    """The drift and the noise come on after a delay."""
    return msbtm.Problem(
        drift=lambda t, x: (t > delay) * k * strength + 0 * x,
        noise=lambda t, x: 1.0 * (t > delay),
        initial=msbtm.Point(0),
        exits={"upper": lambda t, x: bound - x[0], "lower": lambda t, x: x[0] + bound},
    )

"""Equations to fit, with data from a grid or from an SDE scheme that shares nothing with the solver."""

from functools import cache

import jax.numpy as jnp
import numpy as np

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

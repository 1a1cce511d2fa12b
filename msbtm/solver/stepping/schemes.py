"""The schemes, as rows of one recurrence.

Stage j stands at y + h·dⱼ, with the increment dⱼ = μ dⱼ₋₁ + ν dⱼ₋₂ + γ Fⱼ₋₁ + δ F₀, where Fⱼ are the rates at stage j.
The last stage is the step's end.

The stabilised schemes are the Runge-Kutta-Chebyshev ones of Sommeijer, Shampine and Verwer: of
second order like Heun's, but with s stages they take a step about s²/3 times as long.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver import policy


class Rates(NamedTuple):
    """The rates of change of each particle's position and of minus its log-density."""

    velocity: Array
    divergence: Array


def combined(*terms: tuple[Any, Rates]) -> Rates:
    """A linear combination of rates, from pairs of a weight and a `Rates`."""
    weights, parts = zip(*terms, strict=True)
    return jax.tree.map(
        lambda *arrays: sum(weight * each for weight, each in zip(weights, arrays, strict=True)), *parts
    )


class Stages(NamedTuple):
    """What the recurrence remembers within a step."""

    increment: Rates
    earlier_increment: Rates
    # The increment and the rates of the inner stage, from which the step's error is estimated
    inner_increment: Rates
    inner_rates: Rates

    @classmethod
    def at_start(cls, first: Rates) -> "Stages":
        return cls(*[jax.tree.map(jnp.zeros_like, first)] * len(cls._fields))


class Scheme(NamedTuple):
    """One explicit Runge-Kutta scheme, or several stacked along a first axis."""

    stages: Any
    rows: Any  # For each stage μ, ν, γ and δ, and how far into the step it lies
    stable: Any  # The largest product of the step and a rate of decay
    # The stage `inner` lies at this `share` of the step. Its distance from the chord between the step's ends, times
    # `bending`, is h²y″/2.
    inner: Any
    share: Any
    bending: Any

    def next_increment(self, number: Any, stages: Stages, first: Rates, latest: Rates) -> tuple[Stages, Array]:
        """The `stages` with the increment of stage `number`, and how far into the step that stage lies.

        `first` are the rates at the step's start, and `latest` those at the stage before.
        """
        *weights, share = self.rows[number]
        increment = combined(*zip(weights, (stages.increment, stages.earlier_increment, latest, first), strict=True))
        return stages._replace(increment=increment, earlier_increment=stages.increment), share

    def record_inner_stage(self, number: Any, stages: Stages, rates: Rates) -> Stages:
        kept = jax.tree.map(
            lambda new, old: jnp.where(number == self.inner, new, old), (stages.increment, rates), stages[2:]
        )
        return Stages._make((*stages[:2], *kept))


def _scheme(rows: list[tuple[float, ...]], stable: float, inner: int, bending: float) -> Scheme:
    return Scheme(len(rows), np.array(rows, float), stable, inner, rows[inner][-1], bending)


_FIXED = {
    "euler": _scheme([(0, 0, 1, 0, 1)], 2, 0, 1),
    "heun": _scheme([(0, 0, 1, 0, 1), (1 / 2, 0, 1 / 2, 0, 1)], 2, 0, 1),
    "rk4": _scheme(
        [(0, 0, 1 / 2, 0, 1 / 2), (0, 0, 1 / 2, 0, 1 / 2), (0, 0, 1, 0, 1), (1 / 3, 2 / 3, 1 / 6, 1 / 6, 1)], 2.8, 0, 2
    ),
}


@functools.cache
def schemes(integrator: str, adaptive: bool) -> Scheme:
    """The schemes among which a run chooses, stacked, with the cheapest first."""
    each = [_FIXED["heun" if integrator == "auto" else integrator]]
    if integrator == "auto" and adaptive:
        each += [_chebyshev(stages) for stages in range(3, policy.MOST_STAGES + 1)]
    padded = [one._replace(rows=np.pad(one.rows, ((0, each[-1].stages - one.stages), (0, 0)))) for one in each]
    return Scheme(*map(np.array, zip(*padded, strict=True)))


def _chebyshev(stages: int) -> Scheme:
    """The Runge-Kutta-Chebyshev scheme with so many stages."""
    shift = 1 + policy.CHEBYSHEV_DAMPING / stages**2
    # The polynomials and their derivatives there, by degree
    degrees, angle = np.arange(stages + 1), np.arccosh(shift)
    value, slope = np.cosh(degrees * angle), degrees * np.sinh(degrees * angle) / np.sinh(angle)
    bend = (degrees**2 * value - shift * slope) / np.sinh(angle) ** 2
    scale, weights = slope[-1] / bend[-1], bend[2:] / slope[2:] ** 2
    weights = np.append([weights[0]] * 2, weights)
    rows: list[tuple[float, ...]] = [(0, 0, weights[1] * scale, 0, weights[1] * scale)]
    for j in range(2, stages + 1):
        ratio = 2 * weights[j] / weights[j - 1]
        first = -(1 - weights[j - 1] * value[j - 1]) * ratio * scale
        rows.append((ratio * shift, -weights[j] / weights[j - 2], ratio * scale, first, scale * bend[j] / slope[j]))
    inner = min(range(1, stages - 1), key=lambda stage: abs(rows[stage][-1] - 0.5))
    return _scheme(rows, (1 + shift) / scale, inner, policy.CHEBYSHEV_ERROR / (rows[inner][-1] * (1 - rows[inner][-1])))

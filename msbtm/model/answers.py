"""Known answers of the built-in problems. They are for checking results: the solver never imports them."""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import i0e, i1e, logsumexp, ndtr, softmax

PAPER_EDGES = np.linspace(-3, 3, 13)  # The edges of the cells in which the paper counts the swimmers
_TIME_STEP = 1e-5  # For a central difference
_GRID_POINTS = 4001  # For integrals and quantiles on a line
_LEAST_MEAN = 1e-4  # The search for a stationary mean starts here, to pass over the symmetric solution at 0.


@dataclass(frozen=True)
class Harmonic:
    """The exact solution of `harmonic`, begun at time `start`: one or two round Gaussians."""

    alpha: float
    diffusion: float
    dim: int
    amplitude: float
    omega: float
    variance: float
    separation: float
    start: float = 0.0

    def trap(self, t: Any) -> np.ndarray:
        return self._in_plane(self.amplitude * np.exp(1j * np.pi * self.omega * np.asarray(t)))

    def mean(self, t: float) -> np.ndarray:
        def steady(t: float) -> complex:
            return self.amplitude * np.exp(1j * np.pi * self.omega * t) / (1 + 1j * np.pi * self.omega)

        return self._in_plane(steady(t) + (self.amplitude - steady(self.start)) * np.exp(self.start - t))

    def component_variance(self, t: float) -> float:
        rate, age = 2 * (1 + self.alpha), t - self.start
        gained = -np.expm1(-rate * age) / rate if rate else age
        return self.variance * np.exp(-rate * age) + 2 * self.diffusion * gained

    def trace(self, t: float) -> float:
        """The trace of the whole density's covariance."""
        return self.dim * self.component_variance(t) + self._offset(t) ** 2

    def log_density(self, t: float, x: np.ndarray) -> np.ndarray:
        constant = np.log(2) + self.dim / 2 * np.log(2 * np.pi * self.component_variance(t))
        return logsumexp(self._exponents(t, x), axis=0) - constant

    def score(self, t: float, x: np.ndarray) -> np.ndarray:
        return (softmax(self._exponents(t, x), axis=0).T @ self._centres(t) - x) / self.component_variance(t)

    def entropy(self, t: float) -> float:
        nodes, weights = np.polynomial.hermite_e.hermegauss(100)
        x = self._centres(t)[0] + np.outer(nodes * np.sqrt(self.component_variance(t)), np.eye(self.dim)[0])
        return (self.dim - 1) / 2 - float(weights @ self.log_density(t, x) / weights.sum())

    def entropy_rate(self, t: float) -> float:
        return (self.entropy(t + _TIME_STEP) - self.entropy(t - _TIME_STEP)) / (2 * _TIME_STEP)

    def quantiles(self, t: float, levels: np.ndarray) -> list[np.ndarray]:
        """The quantiles of each coordinate's marginal density at these levels."""
        offsets = np.sqrt(self.component_variance(t)) * np.linspace(-6, 6, _GRID_POINTS)
        grids = [(np.unique(np.add.outer(centres, offsets)), centres) for centres in self._centres(t).T]
        return [
            np.interp(levels, ndtr((x[:, None] - centres) / np.sqrt(self.component_variance(t))).mean(axis=1), x)
            for x, centres in grids
        ]

    def path(self, t: float, x: np.ndarray) -> np.ndarray:
        """Where the flow has taken the points `x` of the start by the time t. It holds if the start is one Gaussian."""
        return self.mean(t) + (x - self.mean(self.start)) * np.sqrt(self.component_variance(t) / self.variance)

    def _in_plane(self, point: Any) -> np.ndarray:
        return np.stack([point.real, point.imag], axis=-1) @ np.eye(2, self.dim)

    def _offset(self, t: float) -> float:
        return self.separation / 2 * np.exp(-(1 + self.alpha) * (t - self.start))

    def _centres(self, t: float) -> np.ndarray:
        return self.mean(t) + np.outer([-1, 1], self._offset(t) * np.eye(self.dim)[0])

    def _exponents(self, t: float, x: np.ndarray) -> np.ndarray:
        return -np.sum((x - self._centres(t)[:, None]) ** 2, axis=-1) / (2 * self.component_variance(t))


@cache
def swimmer_cells() -> dict[float, np.ndarray]:
    """The probability of each of the paper's cells at the reference times, for the default parameters."""
    reference = json.loads(files("msbtm.model").joinpath("swimmer_reference.json").read_text())
    return {float(t): np.array(entry["cells"]) for t, entry in reference["times"].items()}


def double_well_mean(theta: float, diffusion: float) -> float:
    """The mean of the stationary density that has the largest one. It is 0 if only the symmetric density exists."""
    x = np.linspace(-1, 1, _GRID_POINTS) * (3 + 3 * diffusion**0.25 + abs(theta) ** 0.5)

    def excess(mean: float) -> float:
        return softmax(-(x**4 / 4 - x**2 / 2 + theta * (x - mean) ** 2 / 2) / diffusion) @ x - mean

    return brentq(excess, _LEAST_MEAN, 2) if excess(_LEAST_MEAN) > 0 else 0.0


def kuramoto_order(kappa: float, diffusion: float) -> float:
    """The stationary order parameter, which is 0 below the threshold of synchrony."""
    if kappa <= 2.0001 * diffusion:
        return 0.0
    return brentq(lambda r: i1e(kappa * r / diffusion) / i0e(kappa * r / diffusion) - r, 1e-6, 1)


def keller_segel_slope(chi: float, diffusion: float) -> float:
    """The constant rate at which the mean of |x|² changes."""
    return 4 * diffusion - chi / (2 * np.pi)


def vortex_turn(nu: float, t0: float, age: float, radius: np.ndarray) -> np.ndarray:
    """The angle through which a particle that starts at this radius has turned, `age` after the start."""
    return -t0 * np.expm1(-(radius**2) / (4 * nu * t0)) * np.log1p(age / t0) / (2 * np.pi * radius**2)


def settled_height(speed: float, diffusion: float) -> float:
    """The mean of `settling`'s stationary density."""
    rate = speed / diffusion
    return 0.5 if abs(rate) < 1e-6 else 1 / rate - 1 / np.expm1(min(rate, 700))


def bkw_density(v: np.ndarray, age: float, strength: float, hollow: float) -> np.ndarray:
    """The solution of `landau` for gamma = 0."""
    dim = v.shape[1]
    variance = 1 - 2 * hollow / (dim + 2) * np.exp(-2 * strength * (dim - 1) * age)
    energy = np.sum(v**2, axis=1) / (2 * variance)
    factor = ((dim + 2) * variance - dim + 2 * (1 - variance) * energy) / (2 * variance)
    return factor * np.exp(-energy) / (2 * np.pi * variance) ** (dim / 2)

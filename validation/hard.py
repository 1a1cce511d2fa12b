"""Equations on which a deterministic flow easily does worse than sampling, or crawls."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.stats import ncx2

import msbtm
from validation.cases import Judged, Simulated, Wells
from validation.equations import Case


@dataclass
class OnGrid(Judged):
    """A one-dimensional equation. Its `grid` knows the density at `times`, which are those of the frames."""

    case: Case
    particles: int

    def __post_init__(self):
        self.end, self.times = self.case.end, self.case.times

    @property
    def grid(self):
        return self.case.grid

    def problem(self):
        return self.case.problem()

    def solve(self, particles, **arguments):
        return super().solve(particles, **{"every": self.times[0], **arguments})

    def error_ratios(self, x):
        return np.array([self.grid.wasserstein(self.end, np.asarray(x)) / self.grid.sampling_error(self.end, len(x))])

    def share_above(self, value, t=None):
        return float(1 - np.interp(value, *self.grid.cumulative(t or self.end)))


@dataclass
class Sampled(Simulated):
    """Its drift takes a JAX point (d,), and also the reference's numpy block (d, n)."""

    particles: int = 4096
    paths: int = 2**18


class Heston(Judged):
    """Far below Feller's condition, so most of v's mass lies next to 0. Judged on the mean and the variance of v."""

    end, particles = 1.0, 4096

    def problem(self):
        def noise(t, x):
            return jnp.sqrt(x[1]) * jnp.array([[x[0], 0], [0.1, 0.99**0.5]])

        return msbtm.Problem(
            drift=lambda t, x: jnp.array([0, 0.5 * (0.04 - x[1])]),
            noise=noise,
            bounds=(0, None),
            initial=msbtm.Point([1, 0.04]),
        )

    def law(self, t):
        """That of v: a scaled non-central χ²."""
        scale = -np.expm1(-0.5 * t) / 2
        return ncx2(0.08, 0.04 * np.exp(-0.5 * t) / scale, scale=scale)

    def error_ratios(self, x):
        v, (mean, variance, kurtosis) = np.asarray(x, float)[:, 1], self.law(self.end).stats("mvk")
        sampling_errors = np.sqrt(2 / np.pi / len(v) * np.array([variance, (kurtosis + 2) * variance**2]))
        return np.abs([v.mean() - mean, v.var() - variance]) / sampling_errors


_TILTED = Case(
    lambda m, t, x: x - x**3 + 0.1 + 0.3 * m.tanh(3 * x), lambda m, gap: 0.3 * gap, 0.25, (0.2,), 0.4, (-3, 3), 3
)


@dataclass
class TiltedWells(Wells):
    """The same mean-field equation along each of the turned axes."""

    particles: int = 16_384
    end = _TILTED.end

    @property
    def grid(self):
        return _TILTED.grid

    def problem(self):
        return msbtm.Problem(
            drift=lambda t, x: self._axes @ _TILTED.drift(jnp, t, x @ self._axes),
            kernel=msbtm.LinearKernel(0.3),
            diffusion=_TILTED.diffusion,
            initial=msbtm.Gaussian(_TILTED.means[0] * self._axes.sum(axis=1), _TILTED.width**2),
        )


def thomas():
    def drift(t, x):
        m = x.__array_namespace__()
        return m.sin(m.roll(x, -1, axis=0)) - 0.2 * x

    return msbtm.Problem(drift=drift, diffusion=0.02, initial=msbtm.Gaussian([1, 0, 0.5], 0.1))


def coloured_input():
    """An excitable neuron whose only noise is in a slow input."""

    def drift(t, state):
        (x, y, u), m = state, state.__array_namespace__()
        return m.stack([((4 - 3 * x) * x - 1.5) * x - y + 1 + u, (x - y / 2) / 20, -u / 5])

    # The input starts with its steady variance.
    return msbtm.Problem(drift=drift, diffusion=[0, 0, 5e-5], initial=msbtm.Gaussian([0, 0, 0], [0.01, 0.01, 2.5e-4]))


def rate_network(dim):
    couplings = np.float32(np.random.default_rng(0).normal(size=(dim, dim)) * 2 / dim**0.5)
    return msbtm.Problem(
        drift=lambda t, x: couplings @ x.__array_namespace__().tanh(x) - x,
        diffusion=0.1,
        initial=msbtm.Gaussian([0.3] * dim, 0.2),
    )


def heated_chain():
    """Four masses between fixed ends, with a hot bath on the first and a cold one on the last."""

    def drift(t, x):
        q, p, m = x[:4], x[4:], x.__array_namespace__()
        stretches = m.concatenate([q[:1], q[1:] - q[:-1], -q[-1:]])
        forces = m.diff(stretches * (1 + stretches**2), axis=0)
        return m.concatenate([p, forces[:1] - p[:1], forces[1:3], forces[3:] - p[3:]])

    return msbtm.Problem(drift=drift, diffusion=[0] * 4 + [1.5, 0, 0, 0.3], initial=msbtm.Gaussian([0] * 8, 0.3))


def _friction(force):
    # These bounds put a face of the grid exactly on the jump.
    return OnGrid(Case(force, None, 0.5, (2,), 0.1**0.5, (-12.5, 12.5), 10, frames=10), 4096)


SAMPLED = {
    case.name: case
    for case in (
        Sampled("Thomas", thomas, 20, 0.04, particles=32_768, paths=2**20),
        Sampled("coloured input", coloured_input, 200, 0.08),
        Sampled("rate network 12", partial(rate_network, 12), 8, 0.02),
        Sampled("rate network 20", partial(rate_network, 20), 8, 0.02),
        Sampled("heated chain", heated_chain, 10, 0.01),
    )
}
HARD = {
    "rare crossing": OnGrid(Case(lambda m, t, x: x - x**3, None, 0.03, (-1,), 0.015**0.5, (-1.8, 1.8), 800), 4096),
    "dry friction": _friction(lambda m, t, x: -m.sign(x)),
    "smooth friction": _friction(lambda m, t, x: -m.tanh(3 * x)),
    "Heston": Heston(),
    "ratchet": OnGrid(
        Case(lambda m, t, x: 3 + m.sin(3 * x), None, 0.2, (1,), 0.03**0.5, (-np.pi, np.pi), 0.2, periodic=True), 32_768
    ),
    "wells 6": TiltedWells(6),
    **SAMPLED,
}

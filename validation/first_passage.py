"""Equations whose mass leaves, returns or grows, with their true answers."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.integrate import cumulative_trapezoid, solve_ivp

import msbtm


class Exiting:
    """A subclass has `problem()`, `end`, and `exited(t)`: the mass that has left by each exit, a row a time."""

    def solve(self, particles=4096, **arguments):
        return msbtm.solve(self.problem(), particles=particles, end=self.end, **arguments)

    def errors(self, frames):
        """The error ratio of the exit times' distribution, the largest error of a share, and the mean time's."""
        t, found = frames.time.values, frames.exited.values
        exact = self.exited(t)
        gone, ours = exact.sum(axis=1).clip(0, 1), found.sum(axis=1)
        sampling = np.sqrt(2 / np.pi * gone * (1 - gone) / frames.sizes["particle"])
        return {
            "ratio": np.trapezoid(np.abs(ours - gone), t) / np.trapezoid(sampling, t),
            "share": np.abs(found[-1] - exact[-1]).max(),
            "mean time": abs(np.trapezoid(1 - ours, t) / np.trapezoid(1 - gone, t) - 1),
        }


@dataclass
class Decision(Exiting):
    """dx = dt + dW from 0, between bounds at ±(1 − collapse · t). The truth is a grid in x over the bound."""

    collapse: float = 0.0
    end: float = 5.0

    def problem(self):
        return msbtm.Problem(
            drift=lambda t, x: jnp.ones(1),
            noise=1.0,
            initial=msbtm.Point(0),
            exits={
                "upper": lambda t, x: 1 - self.collapse * t - x[0],
                "lower": lambda t, x: x[0] + 1 - self.collapse * t,
            },
        )

    @cached_property
    def _grid(self):
        """From the Gaussian at a time when next to nothing has left."""
        y, first = np.linspace(-1, 1, 801), 0.02

        def change(t, state):
            bound, mass = 1 - self.collapse * t, np.pad(state[2:], 1)
            speed = (1 + self.collapse * (y[1:] + y[:-1]) / 2) / bound
            flux = (speed * (mass[1:] + mass[:-1]) / 2 - np.diff(mass) / (2 * bound**2 * (y[1] - y[0]))) / (y[1] - y[0])
            return np.concatenate([[flux[-1], -flux[0]], -np.diff(flux)])

        mass = stats.norm(first, first**0.5).pdf(y[1:-1] * (1 - self.collapse * first))
        state, pattern = np.append([0, 0], mass / mass.sum()), np.abs(np.subtract.outer(*[np.arange(801)] * 2)) < 3
        pattern[0, -1] = True
        return solve_ivp(
            change, (first, self.end), state, "BDF", dense_output=True, jac_sparsity=pattern, rtol=1e-7, atol=1e-12
        ).sol

    def exited(self, t):
        return self._grid(np.maximum(t, 0.02))[:2].T

    def log_density(self, t, x):
        bound = 1 - self.collapse * t
        return np.log(np.interp(x / bound, np.linspace(-1, 1, 801), np.pad(self._grid(t)[2:], 1)) * 400 / bound)


@dataclass
class Race(Exiting):
    """Accumulators with drifts from 1.5 to 0.5, of which the first to reach 2 wins."""

    dim: int
    end = property(lambda self: 4.0 if self.dim < 5 else 2.0)

    def problem(self):
        exits = {f"x{axis}": lambda t, x, axis=axis: 2 - x[axis] for axis in range(self.dim)}
        drift = np.linspace(1.5, 0.5, self.dim)
        return msbtm.Problem(
            drift=lambda t, x: drift + 0 * x, noise=1.0, initial=msbtm.Point([0] * self.dim), exits=exits
        )

    def exited(self, t):
        fine, each = np.linspace(0, self.end, 8001), stats.invgauss(1 / (2 * np.linspace(1.5, 0.5, self.dim)), scale=4)
        staying = each.sf(fine[:, None])
        rates = each.pdf(fine[:, None]) * staying.prod(axis=1, keepdims=True) / staying
        return np.column_stack([np.interp(t, fine, own) for own in cumulative_trapezoid(rates.T, fine, initial=0)])


@dataclass
class Ball(Exiting):
    """Brownian motion from the centre of the unit ball, in an even number of dimensions."""

    dim: int
    end = property(lambda self: 6 / self.dim)

    def problem(self):
        exits = {"sphere": lambda t, x: 1 - jnp.linalg.norm(x)}
        return msbtm.Problem(noise=1.0, initial=msbtm.Point([0] * self.dim), exits=exits)

    def exited(self, t):
        """Ciesielski and Taylor's series."""
        order = self.dim // 2 - 1
        zeros = special.jn_zeros(order, 200)
        weights = (
            zeros ** (order - 1.0) / special.jv(order + 1, zeros) / (2.0 ** (order - 1) * special.gamma(order + 1))
        )
        return np.where(t > 0.005, 1 - np.exp(-np.outer(t, zeros**2) / 2) @ weights, 0)[:, None]


STEADY_RATES = {0.0: 0.119976, 0.5: 0.134775}  # Of the neurons, by their coupling


def neurons(coupling):
    """The noisy leaky integrate-and-fire network of Cáceres, Carrillo and Perthame."""
    return msbtm.Problem(
        drift=lambda t, x, *, exit_rate: coupling * exit_rate["spike"] - x,
        diffusion=1.0,
        initial=msbtm.Gaussian([0], 0.25),
        exits={"spike": lambda t, x: 2 - x[0]},
        reset=lambda t, x: jnp.ones(1),
    )


@dataclass
class Selection:
    """Diffusion under the growth −‖x‖², to a time at which the mass has fallen by about e¹⁰."""

    dim: int
    sigma, mean, variance = 0.5, 1.0, 0.3
    end = property(lambda self: 18.0 if self.dim == 1 else 1.2)

    def problem(self):
        start = msbtm.Gaussian([self.mean] * self.dim, self.variance)
        return msbtm.Problem(diffusion=self.sigma**2, growth=lambda t, x: -x @ x, initial=start)

    def at(self, t):
        """Each coordinate's mean and variance, and the log-mass."""
        sigma, cosh, sinh = self.sigma, np.cosh(2 * self.sigma * t), np.sinh(2 * self.sigma * t)
        below = sigma * cosh + self.variance * sinh
        log_mass = -np.log(below / sigma) / 2 - self.mean**2 * sinh / (2 * below)
        return sigma * self.mean / below, sigma * (self.variance * cosh + sigma * sinh) / below, self.dim * log_mass


@dataclass
class Benes:
    """Beneš's filter for the record y = sin t. Its density is cosh x times a Gaussian, in each coordinate."""

    dim: int
    end = property(lambda self: 14.0 if self.dim == 1 else 2.2)

    def problem(self):
        def sample(uniforms):  # From cosh x N(x; 0, 1/2)
            side = uniforms > 0.5
            return (side - 0.5) + 0.5**0.5 * special.ndtri(np.clip(2 * uniforms - side, 1e-9, 1 - 1e-9))

        def log_density(x):
            return jnp.sum(jnp.logaddexp(x, -x) - x**2 - 0.25 - np.log(2 * np.pi**0.5))

        return msbtm.Problem(
            drift=lambda t, x: jnp.tanh(x),
            diffusion=0.5,
            growth=lambda t, x: jnp.sum(x * jnp.cos(t) - x**2 / 2),
            initial=msbtm.Sampler(sample, log_density, uniforms=self.dim),
        )

    def at(self, t):
        def change(t, state):
            mean, variance, _ = state
            return variance * (np.cos(t) - mean), 1 - variance**2, mean * np.cos(t) - (mean**2 + variance + 1) / 2

        mean, variance, log_scale = solve_ivp(change, (0, t), (0, 0.5, -0.25), rtol=1e-9, atol=1e-11).y[:, -1]
        log_mass = log_scale + variance / 2 + np.log(np.cosh(mean))
        return mean + variance * np.tanh(mean), variance + (variance / np.cosh(mean)) ** 2, self.dim * log_mass


def growth_errors(case, frames):
    """At the end: the worst coordinate's mean, in standard deviations, and relative variance; and the log-mass."""
    (mean, variance, log_mass), last = case.at(case.end), frames.isel(time=-1)
    return {
        "mean": np.abs(last["mean"].values - mean).max() / variance**0.5,
        "variance": np.abs(last.covariance.values.diagonal() / variance - 1).max(),
        "log-mass": abs(float(last.log_mass) - log_mass),
    }


EXITING = {"decision": Decision(), "collapsing": Decision(0.4, 2.0)}
EXITING |= {"race 3": Race(3), "race 10": Race(10), "ball 2": Ball(2), "ball 8": Ball(8)}
GROWING = {f"{family.__name__.lower()} {dim}": family(dim) for family in (Selection, Benes) for dim in (1, 8)}

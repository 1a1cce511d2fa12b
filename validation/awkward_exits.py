"""Exits, sinks and resets that a step can easily get wrong. Each has one number to find, and its true value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

import msbtm
from validation.first_passage import Ball


@dataclass
class Awkward:
    problem: Callable
    truth: Callable  # Gives the true value, and its variance for one independent sample
    found: Callable
    end: float = 1.0

    def solve(self, particles=4096, **arguments):
        sizes = {"particles": particles, "end": self.end, "every": self.end / 4}
        return msbtm.solve(self.problem(), **sizes | {"recipe": "samples"} | arguments)

    def standard_errors(self, frames):
        """Of as many independent samples."""
        value, variance = self.truth()
        return (self.found(frames) - value) / np.sqrt(variance / frames.sizes["particle"])


def _chance(value):
    return lambda: (chance := value(), chance * (1 - chance))


def surviving(problem, value, end=1.0):
    return Awkward(problem, _chance(value), lambda frames: float(frames.mass[-1]), end)


def upper(problem, value, end=1.0):
    return Awkward(problem, _chance(value), lambda frames: float(frames.exited[-1, 0]), end)


def firing(problem, interval, end):
    """`interval` gives the mean and the variance of the time between exits. The rate is that of the second half."""

    def truth():
        mean, variance = interval()
        return 1 / mean, variance / mean**3 / (end / 2)

    return Awkward(problem, truth, lambda frames: float(frames.exit_rate[-2:].sum("exit").mean()), end)


def brownian(start, diffusion=1.0, **terms):
    return lambda: msbtm.Problem(diffusion=diffusion, initial=msbtm.Point(start), **terms)


def with_exit(function, start, diffusion=1.0):
    return brownian(start, diffusion, exits={"target": lambda t, x: function(x)})


def small_sphere(radius):
    problem = with_exit(lambda x: jnp.linalg.norm(x) - radius, [1, 0, 0])
    return surviving(problem, lambda: 1 - radius * special.erfc((1 - radius) / 2))


def _missing_a_disc(radius):
    """From a distance of 1, with D = 1, until t = 1. It inverts the Laplace transform along a parabola."""
    u = np.linspace(-3, 3, 61)
    s = 4 * (1 + 1j * u) ** 2
    transform = special.kv(0, np.sqrt(s)) / (s * special.kv(0, radius * np.sqrt(s)))
    return 1 - np.trapezoid(np.exp(s) * transform * 8 * (1 + 1j * u), u).real / (2 * np.pi)


def half_line(function, distance=1.0, start=(1.0,)):
    return surviving(with_exit(function, start, 0.5), lambda: special.erf(distance / 2**0.5))


def _between(drift, half_width, t):
    """With unit noise from 0: the chance of having left at +half_width."""
    waves = (np.arange(200) + 0.5) * np.pi / half_width
    rates = (drift**2 + waves**2) / 2
    later = (
        np.exp(drift * half_width)
        / (2 * half_width)
        * np.sum((-1) ** np.arange(200) * waves * np.exp(-rates * t) / rates)
    )
    return special.expit(2 * drift * half_width) - later


def decision(scale=1.0, drift=1.0, half_width=1.0, delay=0.0):
    def problem():
        return msbtm.Problem(
            drift=lambda t, x: jnp.where(t > delay, drift, 0) * jnp.ones(1),
            noise=(lambda t, x: jnp.where(t > delay, 1.0, 0)) if delay else 1.0,
            initial=msbtm.Point(0),
            exits={
                "upper": lambda t, x: scale * (half_width - x[0]),
                "lower": lambda t, x: scale * (half_width + x[0]),
            },
        )

    return upper(problem, partial(_between, drift, half_width, 1 - delay))


def tiny_ball(radius):
    problem = with_exit(lambda x: radius**2 - x @ x, [0, 0], radius**2 / 2)
    return surviving(problem, lambda: 1 - Ball(2).exited(np.array([0.5])).item(), 0.5)


def _normals(faces):
    angles = 0.3 + 2 * np.pi * np.arange(faces) / faces
    return np.column_stack([np.cos(angles), np.sin(angles)])


def polygon(faces):
    exits = {f"face {at}": lambda t, x, normal=normal: 1 - normal @ x for at, normal in enumerate(_normals(faces))}
    return brownian([0, 0], exits=exits)


def _in_a_square():
    return (1 - 2 * _between(0, 1, 0.6)) ** 2


def thin_sink(strength, width, diffusion=1.0):
    """A normal density at 0, from 1. The truth is that of a width of 0, which is within the width of it."""

    def growth(t, x):
        return -strength * jnp.exp(-((x[0] / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)

    away, pull = (4 * diffusion) ** -0.5, strength / (2 * diffusion**0.5)
    return surviving(
        brownian(1, diffusion, growth=growth),
        lambda: special.erf(away) + np.exp(-(away**2)) * special.erfcx(away + pull),
    )


def absorbing_layer(thickness, strength=1.0):
    def rate(xp, x):
        return -strength * xp.exp((x - 1) / thickness) / thickness

    def on_a_grid(cells=4000):
        links = np.full(cells - 1, 0.5 * cells**2)
        own = rate(np, (np.arange(cells) + 0.5) / cells) - np.append(links, 0) - np.append(0, links)
        rates, modes = linalg.eigh_tridiagonal(own, links, select="i", select_range=(cells - 8, cells - 1))
        return np.exp(rates) @ modes.sum(axis=0) ** 2 / cells

    def problem():
        return msbtm.Problem(diffusion=0.5, bounds=(0, 1), initial=msbtm.Uniform(), growth=lambda t, x: rate(jnp, x[0]))

    return surviving(problem, on_a_grid)


def _first_passage(drift, diffusion, reset, threshold, lowest):
    """The mean and the variance of its time, by Siegert's integrals."""
    x = np.linspace(lowest, threshold, 20_001)
    spacing, middles = x[1] - x[0], (x[1:] + x[:-1]) / 2
    decays = drift(np, middles) / diffusion * spacing

    def integrated(sources):
        """I′ = sources − bI/D, exactly within each cell."""
        values = [0.0]
        for decay, source in zip(decays, sources, strict=True):
            values.append(values[-1] * np.exp(-decay) + source * spacing * special.exprel(-decay))
        return (np.array(values[1:]) + values[:-1]) / (2 * diffusion)

    slopes = integrated(np.ones(len(middles)))
    return [each[middles > reset].sum() * spacing for each in (slopes, 2 * integrated(diffusion * slopes**2))]


def refractory(pause, level):
    def drift(xp, v):
        return (level - v) / 10

    def problem():
        return msbtm.Problem(
            drift=lambda t, x: jnp.stack([(x[1] > pause) * drift(jnp, x[0]), 1.0]),
            noise=lambda t, x: jnp.stack([1.5 * (x[1] > pause), 0.0]),
            initial=msbtm.Gaussian([10, 5], [4, 0.25]),
            exits={"spike": lambda t, x: 20 - x[0]},
            reset=lambda t, x: jnp.array([10.0, 0.0]),
        )

    return firing(problem, lambda: np.add(_first_passage(drift, 1.125, 10, 20, -20), [pause, 0]), 120)


def runaway(drift, noise, start, reset, threshold, lowest, end):
    def problem():
        return msbtm.Problem(
            drift=lambda t, x: drift(jnp, x),
            noise=noise,
            initial=msbtm.Gaussian([start], (noise / 0.75) ** 2),
            exits={"spike": lambda t, x: threshold - x[0]},
            reset=lambda t, x: jnp.full(1, reset),
        )

    return firing(problem, partial(_first_passage, drift, noise**2 / 2, reset, threshold, lowest), end)


def extinction(size, start, end, **terms):
    def problem():
        exits = {"extinct": lambda t, x: x[0]}
        return msbtm.Problem(noise=lambda t, x: size * jnp.sqrt(x), initial=msbtm.Point(start), exits=exits, **terms)

    return surviving(problem, lambda: -np.expm1(-2 * start / (size**2 * end)), end)


def returning(start, law):
    """With D = 1/2 between 0 and 1, the time to leave from x has the mean x(1 − x)."""

    def interval():
        mean = law.expect(lambda x: x * (1 - x), lb=0, ub=1)
        return mean, law.expect(lambda x: x * (1 - x) * (1 + x - x**2) / 3, lb=0, ub=1) - mean**2

    exits = {"low": lambda t, x: x[0], "high": lambda t, x: 1 - x[0]}
    return firing(brownian(0.5, 0.5, exits=exits, reset=start), interval, 4)


# Each kind has the inputs that have been seen to fail, and then another.
AWKWARD = {
    "sphere 0.05": small_sphere(0.05),
    "sphere 0.01": small_sphere(0.01),
    "sphere 0.002": small_sphere(0.002),
    "wire": surviving(with_exit(lambda x: x[0] ** 2 + x[1] ** 2 - 1e-4, [1, 0, 0]), partial(_missing_a_disc, 0.01)),
    "square": half_line(lambda x: x[0] ** 2 - 1e-4, 0.99),
    "sign": half_line(lambda x: jnp.where(x[0] > 0, 1.0, -1.0)),
    "cube": half_line(lambda x: x[0] ** 3),
    "oblique sign": half_line(lambda x: jnp.sign(0.6 * x[0] + 0.8 * x[1]), start=(0.6, 0.8)),
    "tiny ball": tiny_ball(5e-10),
    "tiny functions": decision(1e-20),
    "huge functions": decision(1e20, drift=-0.5),
    "64 faces": surviving(polygon(64), lambda: 0.283, 0.3),
    "4 faces": surviving(polygon(4), _in_a_square, 0.3),
    "4 faces as one": surviving(with_exit(lambda x: jnp.min(1 - _normals(4) @ x), [0, 0]), _in_a_square, 0.3),
    "thin sink": thin_sink(2, 0.003),
    "strong sink": thin_sink(5, 0.005, 2.0),
    "layer 0.02": absorbing_layer(0.02),
    "layer 0.002": absorbing_layer(0.002),
    "strong layer": absorbing_layer(0.01, 4),
    "late start": decision(drift=1.408, half_width=0.74, delay=0.318),
    "later start": decision(drift=-2, half_width=0.3, delay=0.9),
    "refractory": refractory(2, 18),
    "long refractory": refractory(4, 22),
    "runaway": runaway(lambda xp, v: (2 * xp.exp((v + 50.4) / 2) - v - 52.6) / 9.37, 1.5, -65, -60.0, 0, -90, 200),
    "quadratic runaway": runaway(lambda xp, v: v**2 - 0.2, 0.75, -1, -2.0, 1000, -5, 60),
    "extinction": extinction(1, 1, 4),
    "extinction with bounds": extinction(1, 1, 4, bounds=(0, None)),
    "quick extinction": extinction(2, 0.5, 1),
    "return as a Gaussian": returning(msbtm.Gaussian([0.4], 0.005), stats.norm(0.4, 0.005**0.5)),
    "return as a formula": returning(msbtm.Density(lambda x: 4 * jnp.log(x[0] * (1 - x[0])), 1), stats.beta(5, 5)),
}

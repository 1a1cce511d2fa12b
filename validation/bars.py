"""How well the stated errors cover the true ones."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy.integrate import quad
from scipy.linalg import expm

import msbtm
from validation.equations import Case

_MOST_CIRCLES = 16  # Each takes two of a Problem's 32 observables.


def with_moments(case):
    """A generated equation's problem, with the first two moments of each periodic coordinate's cosine."""
    observables = {
        f"{power} {axis}": lambda x, axis=axis, power=power: jnp.cos(x[axis] - 1) ** power
        for axis in np.flatnonzero(case.circles)[:_MOST_CIRCLES].tolist()
        for power in (1, 2)
    }
    return dataclasses.replace(case.problem(), observables=observables)


def coverage(case, frames):
    """For each mean and second moment at the end: its error over the stated one, and that over exact samples'."""
    last, rows = frames.isel(time=-1), []
    for axis, (values, cumulative) in enumerate(case.truths):
        masses, x = np.diff(cumulative), (values[1:] + values[:-1]) / 2
        masses = masses / masses.sum()
        if not case.circles[axis]:
            found = [
                (last["mean"][axis], last.mean_error[axis], x),
                (last.covariance[axis, axis], last.covariance_error[axis, axis], (x - masses @ x) ** 2),
            ]
        else:
            own = [last.sel(observable=f"{power} {axis}") for power in (1, 2) if axis < _MOST_CIRCLES]
            found = [(each.expectation, each.expectation_error, x**power) for power, each in enumerate(own, 1)]
        for value, error, quantity in found:
            exact = masses @ quantity
            of_samples = np.sqrt(masses @ (quantity - exact) ** 2 / frames.sizes["particle"])
            rows.append([abs(float(value) - exact) / float(error), float(error) / of_samples])
    return np.array(rows)


def _judged(frames, name, exact):
    """The last frame's value, its stated error, and the truth."""
    return frames[name][-1].item(), frames[f"{name}_error"][-1].item(), exact


def active_particle(**arguments):
    """In a trap. In the steady state its entropy production is speed² / (D (1 + the rotational D))."""
    problem = msbtm.Problem(
        drift=lambda t, x: jnp.array([2 * jnp.cos(x[2]) - x[0], 2 * jnp.sin(x[2]) - x[1], 0]),
        diffusion=[0.25, 0.25, 1],
        period=[None, None, 2 * np.pi],
        initial=msbtm.Uniform(msbtm.Gaussian([0, 0], 0.25)),
    )
    return _judged(msbtm.solve(problem, end=8, every=2, **arguments), "entropy_production", 8)


def few_exits(**arguments):
    """Of 4096 particles, two or three cross the barrier. The rate is one over the mean time of first passage."""

    def weight(x):
        return np.exp((x**2 / 2 - x**4 / 4) / 0.025)

    problem = msbtm.Problem(
        drift=lambda t, x: x - x**3,
        diffusion=0.025,
        initial=msbtm.Gaussian([-1], 0.0125),
        exits={"over": lambda t, x: 0.7 - x[0]},
    )
    passage = quad(lambda y: quad(weight, -2, y, points=[-1])[0] / weight(y), -0.99, 0.7, points=[0])[0] / 0.025
    return _judged(msbtm.solve(problem, end=60, every=30, **arguments), "exit_rate", 1 / passage)


def weak_signal(**arguments):
    """Landau damping of a density wave of amplitude 0.01. The truth is the linearised equation's, in Hermite modes."""
    number, friction, amplitude, end = 0.5, 0.01, 0.01, 6

    def start(u):
        phase = 2 * np.pi * (u[:, 0] - 0.5)
        return jnp.column_stack([(phase - amplitude * jnp.sin(phase)) / number, ndtri(u[:, 1])])

    def drift(t, x, wave):
        field = 2 / number * (wave[0] * jnp.sin(number * x[0]) - wave[1] * jnp.cos(number * x[0]))
        return jnp.array([x[1], field - friction * x[1]])

    problem = msbtm.Problem(
        drift=drift,
        statistics=lambda x: jnp.array([jnp.cos(number * x[0]), jnp.sin(number * x[0])]),
        diffusion=[0, friction],
        period=[2 * np.pi / number, None],
        initial=msbtm.Sampler(start, uniforms=2),
        observables={"wave": lambda x: 2 * jnp.cos(number * x[0])},
    )
    modes = np.arange(200)
    streaming = np.diag(np.sqrt(modes[1:]), 1) + np.diag(np.sqrt(modes[1:]), -1)
    rates = -1j * number * streaming - friction * np.diag(modes)
    rates[1, 0] += 1 / (1j * number)
    exact = amplitude * expm(end * rates)[0, 0].real
    return _judged(msbtm.solve(problem, end=end, every=2, **arguments), "expectation", exact)


def slow_approach(**arguments):
    """Near its transition, the mean of Desai and Zwanzig's model settles far more slowly than the rest."""
    frames = msbtm.solve(msbtm.builtin("double_well", diffusion=0.42), end=1000, every=2, steady=True, **arguments)
    assert "steady_from" in frames.attrs
    return _judged(frames, "mean", 0.3635)


AWKWARD = {each.__name__.replace("_", " "): each for each in (active_particle, few_exits, weak_signal, slow_approach)}


def _trap():
    """Its variance is 1/4 + e^(−4t)/4, and its mean e^(−t)."""
    problem = msbtm.Problem(
        drift=lambda t, x: -x,
        kernel=msbtm.LinearKernel(1),
        diffusion=0.5,
        initial=msbtm.Gaussian([1], 0.5),
        observables={"square": lambda x: x[0] ** 2},
    )
    return problem, "expectation", [0.25 + np.exp(-4) / 4 + np.exp(-2)]


def _wells():
    case = Case(lambda m, t, x: x - x**3, None, 0.3, (0.3,), 0.5, (-3.5, 3.5), 1)
    values, cumulative = case.grid.cumulative(1)
    return case.problem(), "mean", [np.diff(cumulative) @ (values[1:] + values[:-1]) / 2]


def _turning():
    """In the plane, by the recipe of samples."""
    matrix = np.array([[-0.5, 2], [-2, -0.5]])
    problem = msbtm.Problem(drift=lambda t, x: matrix @ x, diffusion=0.1, initial=msbtm.Gaussian([1, 0], 0.1))
    return problem, "mean", expm(matrix)[:, 0]


# For each, a function that gives the problem, the variable that `tolerance` is for and its truth at t = 1; and a recipe
WITH_ANSWERS = {"trap": (_trap, "fast"), "wells": (_wells, "fast"), "turning": (_turning, "samples")}


def to_tolerance(name, tolerance, **arguments):
    """The frames, and their largest true error."""
    build, recipe = WITH_ANSWERS[name]
    problem, variable, exact = build()
    frames = msbtm.solve(problem, tolerance=tolerance, every=1, recipe=recipe, **arguments)
    return frames, np.abs(frames[variable][-1].values - exact).max()

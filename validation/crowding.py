"""Equations whose terms take the density or the mass. Each function solves one, and returns its figures by name."""

import math

import jax.numpy as jnp
import numpy as np

import msbtm
from validation.volumes import Volumes, in_errors


def _density_gap(exact, carried):
    """The mean difference of the densities at the particles, over the mean density there."""
    return float(np.abs(np.exp(carried) - exact).mean() / exact.mean())


def porous(dim=1, strength=2.0):
    return msbtm.Problem(
        diffusion=lambda t, x, *, density: strength * density, initial=msbtm.Gaussian(np.zeros(dim), 0.1)
    )


def porous_medium(dim=1, end=1.0, **arguments):
    """The density falls to a few tenths, a tenth and a hundredth of its first peak in 1, 2 and 5 dimensions."""
    grid, area = Volumes(0, 3, 600, dim), 2 * np.pi ** (dim / 2) / math.gamma(dim / 2)
    first = grid.normalised(np.exp(-(grid.centres**2) / 0.2)) / area
    [exact] = grid.evolved(first, lambda _, at_faces, slope: -2 * at_faces * slope, end)
    frames = msbtm.solve(porous(dim), end=end, every=end / 4, **arguments)
    last, variance = frames.isel(time=-1), grid.mean(exact, grid.centres**2) / dim
    radii = np.linalg.norm(last.position, axis=1)
    return {
        "ratio": grid.ratio(exact, radii),
        "density": _density_gap(np.interp(radii, grid.centres, exact), last.log_density.values),
        "stated": float(last.felt_density_error),
        "errors": in_errors(last, mean=0, covariance=variance * np.eye(dim)),
    }


def _on_a_line(problem, grid, flux, end, source=lambda density: 0, **arguments):
    start = problem.initial
    first = grid.normalised(np.exp(-((grid.centres - start.mean[0]) ** 2) / (2 * start.cov[0, 0])))
    [exact] = grid.evolved(first, flux, end, source)
    last = msbtm.solve(problem, end=end, every=end / 4, **arguments).isel(time=-1)
    x, mean, mass = last.position.values[:, 0], grid.mean(exact, grid.centres), exact @ grid.sizes
    truths = {"mean": mean, "covariance": grid.mean(exact, (grid.centres - mean) ** 2)}
    return {
        "ratio": grid.ratio(exact, x),
        "density": _density_gap(np.interp(x, grid.centres, exact), last.log_density.values),
        "stated": float(last.felt_density_error),
        **({"mass": abs(float(last.mass) / mass - 1)} if "mass" in last else {}),
        "errors": in_errors(last, **truths, **({"mass": mass} if "mass" in last else {})),
    }


def fermions(end=4.0, **arguments):
    problem = msbtm.Problem(
        drift=lambda t, x, *, density: -x * (1 - density), diffusion=0.1, initial=msbtm.Gaussian([0.5], 0.5)
    )
    grid = Volumes(-4, 5, 900)
    return _on_a_line(problem, grid, lambda _, at, slope: -grid.faces * (1 - at) * at - 0.1 * slope, end, **arguments)


def fisher_kpp(end=4.0, **arguments):
    problem = msbtm.Problem(
        growth=lambda t, x, *, density: 1 - density, diffusion=0.5, initial=msbtm.Gaussian([0.0], 0.5)
    )
    return _on_a_line(
        problem, Volumes(-14, 14, 700), lambda *own: -0.5 * own[2], end, lambda own: own * (1 - own), **arguments
    )


def spreading_colony(end=2.0, **arguments):
    """A porous medium that grows, so that noise has to carry a diffusion that takes the density."""
    problem = msbtm.Problem(
        growth=lambda t, x, *, density: 1 - density,
        diffusion=lambda t, x, *, density: 0.05 + density,
        initial=msbtm.Gaussian([0.0], 0.5),
    )
    grid = Volumes(-7, 7, 700)
    return _on_a_line(
        problem, grid, lambda _, at, slope: -(0.05 + at) * slope, end, lambda own: own * (1 - own), **arguments
    )


def logistic_growth(end=3.0, **arguments):
    """With a capacity of 5, since a run starts with the mass 1."""
    problem = msbtm.Problem(
        drift=lambda t, x: -x,
        growth=lambda t, x, *, mass: 1 - mass / 5 + 0 * jnp.sum(x),
        diffusion=0.5,
        initial=msbtm.Gaussian([1.0], 0.2),
    )
    frames = msbtm.solve(problem, end=end, every=end / 6, **arguments)
    exact = 5 / (1 + 4 * np.exp(-frames.time.values))
    return {"mass": float(abs(frames.mass / exact - 1).max()), "errors": in_errors(frames, mass=exact)}

"""Equations on spheres with known answers. Each function solves one, and returns its figures by name."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import msbtm
from validation.volumes import in_errors

_HEIGHTS, _WEIGHTS = np.polynomial.legendre.leggauss(200)


def _lengths(frames, axes=slice(None)):
    return float(np.abs(np.linalg.norm(frames.position.values[..., axes].astype(float), axis=-1) - 1).max())


def _mean_over_the_sphere(values, log_density):
    return _WEIGHTS * np.exp(log_density) @ values / (_WEIGHTS @ np.exp(log_density))


def vicsek_order(diffusion):
    """It solves c = coth(c/D) − D/c, and is 0 from D = 1/3 on."""
    if diffusion >= 1 / 3:
        return 0.0
    return brentq(lambda order: _mean_over_the_sphere(_HEIGHTS, order * _HEIGHTS / diffusion) - order, 1e-4, 1)


def flock(diffusion=0.2):
    return msbtm.Problem(
        drift=lambda t, x, m: m,
        statistics=lambda x: x,
        diffusion=diffusion,
        sphere=[0, 1, 2],
        initial=msbtm.Density(lambda x: x[2], 3),
    )


def vicsek(end=20.0, **arguments):
    frames = msbtm.solve(flock(), end=end, every=end / 4, **arguments)
    last, exact = frames.isel(time=-1), vicsek_order(0.2)
    order = np.linalg.norm(last["mean"])
    direction = last["mean"].values / order  # It is free, so only the error along it is judged.
    found = {"order": abs(order - exact), "lengths": _lengths(frames)}
    if "log_density" in last:
        pull = exact / 0.2
        truth = pull * last.position.values @ direction - np.log(4 * np.pi * np.sinh(pull) / pull)
        found["log-density"] = float(np.abs(last.log_density - truth).mean())
    return found | {"errors": found["order"] / np.linalg.norm(last.mean_error * direction)}


def rods(alpha=10.0, end=3.0, **arguments):
    """Maier and Saupe's rods, from an ordered start. The order is the mean of (3z² − 1)/2 along their axis."""
    problem = msbtm.Problem(
        drift=lambda t, x, m: 2 * alpha * m @ x,
        statistics=lambda x: jnp.outer(x, x),
        diffusion=1.0,
        sphere=[0, 1, 2],
        initial=msbtm.Density(lambda x: 4 * x[2] ** 2, 3),
        observables={"order": lambda x: 1.5 * x[2] ** 2 - 0.5},
    )
    legendre = 1.5 * _HEIGHTS**2 - 0.5
    exact = brentq(lambda order: _mean_over_the_sphere(legendre, alpha * order * _HEIGHTS**2) - order, 0.33, 1)
    frames = msbtm.solve(problem, end=end, every=end / 4, **arguments)
    last = frames.isel(time=-1)
    order = 1.5 * np.linalg.eigvalsh(last.covariance + np.outer(last["mean"], last["mean"])).max() - 0.5
    return {
        "order": abs(order / exact - 1),
        "lengths": _lengths(frames),
        "errors": abs(order - exact) / last.expectation_error.item(),
    }


def turning(axes=3, end=0.3, **arguments):
    """Free rotational diffusion from a pole, where the mean decays at the rate D times the sphere's dimension."""
    problem = msbtm.Problem(diffusion=0.5, sphere=range(axes), initial=msbtm.Point(np.eye(axes)[0]))
    frames = msbtm.solve(problem, end=end, every=end / 3, **arguments)
    last, exact = frames.isel(time=-1), np.exp(-0.5 * (axes - 1) * end) * np.eye(axes)[0]
    return {
        "mean": float(np.abs(last["mean"] - exact).max()),
        "lengths": _lengths(frames),
        "errors": in_errors(last, mean=exact),
    }


def active_particle(end=2.0, **arguments):
    """A place in the plane with an orientation on a circle. Its variance grows as a runner's that tumbles."""
    problem = msbtm.Problem(
        drift=lambda t, x: jnp.array([x[2], x[3], 0, 0]),
        diffusion=[0.1, 0.1, 1, 1],
        sphere=[2, 3],
        initial=msbtm.Uniform(msbtm.Gaussian([0, 0], 0.2)),
    )
    frames = msbtm.solve(problem, end=end, every=end / 4, **arguments)
    last, lag = frames.isel(time=-1), 1 - np.exp(-end)
    exact = np.kron([[0.2 + 0.2 * end + end - lag, lag / 2], [lag / 2, 0.5]], np.eye(2))
    return {
        "covariance": float(np.abs(last.covariance - exact).max() / exact.max()),
        "lengths": _lengths(frames, slice(2, 4)),
        "errors": in_errors(last, mean=0, covariance=exact),
    }

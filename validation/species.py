"""Equations of several species with known answers. Each function solves one, and returns its figures by name."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import ndtr

import msbtm
from validation.volumes import Volumes, in_errors


def runners(speed=1.0, rate=1.0, diffusion=0.1):
    return msbtm.Problem(
        species={
            "left": msbtm.Species(drift=lambda t, x: jnp.full(1, -speed), mass=0.5),
            "right": msbtm.Species(drift=lambda t, x: jnp.full(1, speed), mass=0.5),
        },
        switching={("left", "right"): rate, ("right", "left"): lambda t, x: rate},
        diffusion=diffusion,
        initial=msbtm.Gaussian([0.0], 0.1),
    )


def run_and_tumble(end=3.0, **arguments):
    frames = msbtm.solve(runners(), end=end, every=end / 3, **arguments)
    last, lag = frames.isel(time=-1), (1 - np.exp(-2 * end)) / 2
    exact = 0.1 + 0.2 * end + end - lag
    variance = float((last.mass * (last.covariance[:, 0, 0] + last["mean"][:, 0] ** 2)).sum())
    return {
        "variance": abs(variance / exact - 1),
        "total mass": float(abs(frames.mass.sum("species") - 1).max()),
        "errors": in_errors(last, mean=np.array([[-lag], [lag]]), covariance=exact - lag**2, mass=0.5),
    }


def uneven_switching(end=2.0, **arguments):
    """Three states in a trap. They turn into one another in a cycle, at rates that vary. One starts empty."""
    grid, centres = Volumes(-5, 5), np.array([[-1.0], [0.5], [1.0]])

    def rates(m, x):
        return {(0, 1): 1 + m.tanh(x), (1, 2): 2 + 0 * x, (2, 0): 0.5 * x**2}

    def source(density):
        change = np.zeros_like(density)
        for (one, other), rate in rates(np, grid.centres).items():
            change[one] -= rate * density[one]
            change[other] += rate * density[one]
        return change

    problem = msbtm.Problem(
        species={
            name: msbtm.Species(drift=lambda t, x, centre=centre: centre - x, mass=mass)
            for name, centre, mass in zip("abc", centres, (1.5, 0.5, 0), strict=True)
        },
        switching={
            ("abc"[one], "abc"[other]): lambda t, x, pair=(one, other): rates(jnp, x[0])[pair]
            for one, other in rates(np, 0.0)
        },
        diffusion=0.3,
        initial=msbtm.Gaussian([0.0], 0.2),
    )
    first = np.outer([1.5, 0.5, 0], grid.normalised(np.exp(-(grid.centres**2) / 0.4)))
    exact = grid.evolved(first, lambda _, at, slope: (centres - grid.faces) * at - 0.3 * slope, end, source)
    last, masses = msbtm.solve(problem, end=end, every=end / 2, **arguments).isel(time=-1), exact @ grid.sizes
    return {
        "ratio": max(map(grid.ratio, exact, last.position.values[..., 0].T)),
        "mass": float(abs(last.mass / masses - 1).max()),
        "errors": in_errors(last, mass=masses, mean=[[grid.mean(own, grid.centres)] for own in exact]),
    }


COUPLINGS, SPEEDS, MASSES = np.array([[3.0, -1.0], [1.5, 2.0]]), (0.3, -0.5), (0.7, 0.3)


def communities(kind="separable", diffusion=0.4):
    def kernel(coupling):
        if kind == "function":
            return lambda x, y: coupling * jnp.sin(x - y)
        return msbtm.SeparableKernel(
            target=lambda x: coupling * jnp.array([jnp.sin(x[0]), -jnp.cos(x[0])]),
            source=lambda y: jnp.array([jnp.cos(y[0]), jnp.sin(y[0])]),
        )

    return msbtm.Problem(
        species={
            name: msbtm.Species(
                drift=lambda t, x, speed=speed: jnp.full(1, speed), initial=msbtm.Gaussian([mean], 0.5), mass=mass
            )
            for name, speed, mean, mass in zip("ab", SPEEDS, (0.0, 2.0), MASSES, strict=True)
        },
        kernel={("ab"[target], "ab"[source]): kernel(value) for (target, source), value in np.ndenumerate(COUPLINGS)},
        diffusion=diffusion,
        period=2 * np.pi,
        observables={"cosine": lambda x: jnp.cos(x[0])},
    )


def communities_on_a_grid(end):
    grid = Volumes(-np.pi, np.pi, periodic=True)
    pairs, turns = np.sin(grid.faces - grid.centres[:, None]) * grid.width, 2 * np.pi * np.arange(-2, 3)[:, None]
    first = [
        mass * grid.normalised(np.exp(-((grid.centres + turns - mean) ** 2)).sum(axis=0))
        for mass, mean in zip(MASSES, (0, 2), strict=True)
    ]

    def flux(density, at_faces, slope):
        return (np.array(SPEEDS)[:, None] - COUPLINGS @ density @ pairs) * at_faces - 0.4 * slope

    return grid, grid.evolved(first, flux, end)


def two_communities(kind="separable", end=3.0, **arguments):
    grid, exact = communities_on_a_grid(end)
    last = msbtm.solve(communities(kind), end=end, every=end / 3, **arguments).isel(time=-1)
    return {
        "ratio": max(map(grid.ratio, exact, last.position.values[..., 0].T)),
        "errors": in_errors(last, expectation=[[grid.mean(own, np.cos(grid.centres))] for own in exact]),
    }


DRIFTS = np.array([[[-1.0, 0.8], [-0.8, -0.5]], [[-0.3, 0.0], [0.5, -1.2]]])
PULLS, DIFFUSIONS = np.array([[0.5, 1.0], [-0.3, 0.0]]), np.array([[0.3, 0.5], [0.6, 0.2]])
MEANS, VARIANCES, WEIGHTS = np.array([[2.0, 0.0], [-1.0, 1.5]]), (0.2, 0.6), np.array([2.0, 0.5])


def linear(pull=1.0, offset=0.0):
    return msbtm.Problem(
        species={
            name: msbtm.Species(
                drift=lambda t, x, at=at: DRIFTS[at] @ x,
                diffusion=DIFFUSIONS[at],
                initial=msbtm.Gaussian(MEANS[at] + offset, VARIANCES[at]),
                mass=WEIGHTS[at],
            )
            for at, name in enumerate("ab")
        },
        kernel={
            ("ab"[target], "ab"[source]): msbtm.LinearKernel(pull * value)
            for (target, source), value in np.ndenumerate(PULLS)
            if value
        },
    )


def linear_moments(end, pull=1.0, offset=0.0):
    """Each species' mean and covariance, from their ordinary differential equations."""
    pulls = pull * PULLS * WEIGHTS
    own = DRIFTS - pulls.sum(axis=1)[:, None, None] * np.eye(2)
    joint = np.kron(pulls, np.eye(2)) + np.einsum("st,sij->sitj", np.eye(2), own).reshape(4, 4)

    def change(t, flat):
        turned = own @ flat.reshape(2, 2, 2)
        return (turned + turned.swapaxes(1, 2) + 2 * DIFFUSIONS[..., None] * np.eye(2)).ravel()

    last = solve_ivp(change, (0, end), np.multiply.outer(VARIANCES, np.eye(2)).ravel(), rtol=1e-10, atol=1e-12).y
    return (expm(end * joint) @ (MEANS + offset).ravel()).reshape(2, 2), last[:, -1].reshape(2, 2, 2)


def linear_species(end=1.5, **arguments):
    last = msbtm.solve(linear(), end=end, every=end / 3, **arguments).isel(time=-1)
    means, covariances = linear_moments(end)
    return {
        "means": max(np.linalg.norm(last["mean"] - means, axis=1) / np.linalg.norm(means, axis=1)),
        "covariances": max(
            np.linalg.norm(last.covariance - covariances, axis=(1, 2)) / np.linalg.norm(covariances, axis=(1, 2))
        ),
        "errors": in_errors(last, mean=means, covariance=covariances),
    }


def leaving(end=1.0, **arguments):
    """Two species drift at their own speeds towards one absorbing wall, and a third has no exit."""
    speeds, masses = np.array([0.5, -0.3]), np.array([2.0, 0.5])
    each = {
        name: msbtm.Species(
            drift=lambda t, x, speed=speed: jnp.full(1, speed), exits={"wall": lambda t, x: 1 - x[0]}, mass=mass
        )
        for name, speed, mass in zip("ab", speeds, masses, strict=True)
    }
    problem = msbtm.Problem(species={**each, "c": msbtm.Species()}, diffusion=0.5, initial=msbtm.Point(0.0))
    last, root = msbtm.solve(problem, end=end, every=end / 2, **arguments).isel(time=-1), end**0.5
    left = ndtr((1 - speeds * end) / root) - np.exp(2 * speeds) * ndtr((-1 - speeds * end) / root)
    exact = np.append(masses * left, 1)
    return {
        "mass": float(abs(last.mass / exact - 1).max()),
        "errors": in_errors(last.isel(species=[0, 1]), mass=exact[:2], exited=(masses - exact[:2])[:, None]),
    }


def predators_and_prey(end=3.0, **arguments):
    """Each one's growth takes the other's mass, so the masses follow Lotka and Volterra's equations."""
    problem = msbtm.Problem(
        species={
            "prey": msbtm.Species(growth=lambda t, x, *, masses: 1 - masses["predators"], mass=2.0),
            "predators": msbtm.Species(growth=lambda t, x, *, masses: masses["prey"] - 1, mass=0.5),
        },
        drift=lambda t, x: -x,
        diffusion=0.5,
        initial=msbtm.Gaussian([0.0], 0.5),
    )
    last = msbtm.solve(problem, end=end, every=end / 3, **arguments).isel(time=-1)
    exact = solve_ivp(lambda t, m: m * [1 - m[1], m[0] - 1], (0, end), [2, 0.5], rtol=1e-10, atol=1e-12).y[:, -1]
    return {"mass": float(abs(last.mass / exact - 1).max()), "errors": in_errors(last, mass=exact)}

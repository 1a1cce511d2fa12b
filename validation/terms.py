"""The accuracy promised for bounds, noise, statistics, kernels in time and collisions, as in `validation.targets`."""

import dataclasses
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import ortho_group

import msbtm
from msbtm.analysis.fields import interpolant_of
from msbtm.analysis.sources import source_of
from msbtm.model import answers
from validation import edges

solve = partial(msbtm.solve, devices=1)


def on_a_line(case, limit, entropy_limit, seed):
    frames = case.solve(2048, seed=seed, devices=1)
    return {
        "error ratio": (case.error_ratio(frames), limit),
        "entropy error": (abs(frames.entropy[-1] - case.entropy), entropy_limit),
    }


def stirred_box(seed):
    case = edges.StirredBox()
    return {"error ratio": (case.error_ratio(case.solve(2048, seed=seed, devices=1)), 0.5)}


def three_forms(seed):
    """One SDE with full, varying noise, whose two other drifts are worked out by hand."""

    def noise(t, x):
        return jnp.array([[1 + 0.3 * jnp.sin(x[0]), 0.0], [0.2 * jnp.cos(x[1]), 0.8]])

    def towards_stratonovich(x):
        return jnp.stack([0.15 * jnp.cos(x[0]) * (1 + 0.3 * jnp.sin(x[0])), -0.02 * jnp.sin(x[1]) * jnp.cos(x[1])])

    def towards_flux(x):
        first = (1 + 0.3 * jnp.sin(x[0])) * (0.3 * jnp.cos(x[0]) - 0.1 * jnp.sin(x[1]))
        return jnp.stack([first, jnp.cos(x[1]) * (0.03 * jnp.cos(x[0]) - 0.04 * jnp.sin(x[1]))])

    forms = [
        {"drift": lambda t, x: -x, "noise": noise},
        {"drift": lambda t, x: -x - towards_stratonovich(x), "noise": noise, "calculus": "stratonovich"},
        {"drift": lambda t, x: -x - towards_flux(x), "diffusion": lambda t, x: noise(t, x) @ noise(t, x).T / 2},
    ]
    settings = {"precision": "float64", "check.paths": 0, "flow.noise": 0}
    ito, *others = (
        solve(
            msbtm.Problem(initial=msbtm.Gaussian([1, 0], 0.3), **form), end=0.3, every=0.3, seed=seed, settings=settings
        )
        for form in forms
    )
    return {"largest gap between particles": (np.abs([each.position - ito.position for each in others]).max(), 1e-11)}


def _covariance_error(frames, exact, limit=0.005):
    gaps = np.linalg.norm(frames.covariance.values - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
    return {"relative error of the covariance": (gaps.max(), limit)}


def birds(seed):
    """Of Li, Hurault and Solomon."""
    problem = msbtm.Problem(
        drift=lambda t, x: jnp.stack([4 * jnp.cos(jnp.pi * t / 2), 2 * jnp.sin(jnp.pi * t)]) - x,
        kernel=lambda t, x, y: -2 * jnp.sin(jnp.pi * t) * (x - y),
        diffusion=0.25,
        initial=msbtm.Gaussian([0, 0], 0.25),
    )
    frames = solve(problem, end=10, seed=seed)
    exact = solve_ivp(
        lambda t, v: (4 * np.sin(np.pi * t) - 2) * v + 0.5, (0, 10), [0.25], t_eval=frames.time, rtol=1e-9, atol=1e-12
    )
    return _covariance_error(frames, exact.y[0][:, None, None] * np.eye(2))


def kalman_sampler(seed):
    axes = ortho_group.rvs(10, random_state=0)
    hessian = axes * np.geomspace(0.3, 10, 10) @ axes.T

    def covariance(m):
        return m[1:] - jnp.outer(m[0], m[0])

    problem = msbtm.Problem(
        statistics=lambda x: jnp.vstack([x, jnp.outer(x, x)]),
        drift=lambda t, x, m: -covariance(m) @ hessian @ (x - 1),
        diffusion=lambda t, x, m: covariance(m),
        initial=msbtm.Gaussian(np.zeros(10), 1),
    )
    frames = solve(problem, end=3, seed=seed)
    exact = [np.linalg.inv(hessian + (np.eye(10) - hessian) * np.exp(-2 * t)) for t in frames.time.values]
    return _covariance_error(frames, np.array(exact), 1e-3)


def _conservation(frames):
    energy = np.trace(frames.covariance.values, axis1=1, axis2=2)
    return {
        "change of the momentum": (abs(frames["mean"] - frames["mean"][0]).max(), 1e-5),
        "relative change of the energy": (np.abs(energy / energy[0] - 1).max(), 1e-3),
    }


def bkw(dim, particles, end, limit, seed):
    """On a grid, where the density counts as 0 wherever it is not trusted."""
    given = {"strength": 1 / (8 * dim), "hollow": 1.0 if dim == 2 else 2.5 * np.exp(-5.5 / 6)}
    frames = solve(msbtm.builtin("landau", dim=dim, **given), particles=particles, end=end, every=end / 10, seed=seed)
    points = np.stack(np.meshgrid(*[np.linspace(-4, 4, 80 if dim == 2 else 28)] * dim), axis=-1).reshape(-1, dim)
    (values, trusted), exact = (
        interpolant_of(source_of(frames), -1)[0](points),
        answers.bkw_density(points, end, **given),
    )
    error = np.linalg.norm(np.exp(np.where(trusted, values, -np.inf)) - exact) / np.linalg.norm(exact)
    return {"relative L² error of the density": (error, limit), **_conservation(frames)}


def _anisotropic(end, seed, **parameters):
    start = msbtm.Gaussian([0.5, 0, 0], [1.8, 0.2, 1])
    return solve(
        dataclasses.replace(msbtm.builtin("landau", dim=3, **parameters), initial=start),
        end=end,
        every=end / 20,
        seed=seed,
    )


def anisotropic_plasma(seed):
    frames = _anisotropic(4, seed, strength=1 / 24)
    exact = np.eye(3) + np.diag([0.8, -0.8, 0]) * np.exp(-frames.time.values / 2)[:, None, None]
    return {**_covariance_error(frames, exact), **_conservation(frames)}


def coulomb_plasma(seed):
    frames = _anisotropic(20, seed, strength=1.0, gamma=-3.0)
    falls = (np.maximum.accumulate(frames.entropy.values) - frames.entropy.values)[1:]
    return {
        **_conservation(frames),
        "largest fall of the entropy, over its stated error": ((falls / frames.density_error.values[1:]).max(), 1),
        "final entropy error": (abs(frames.entropy[-1] - 1.5 * np.log(2 * np.pi * np.e)), 0.02),
        "final covariance error": (abs(frames.covariance[-1] - np.eye(3)).max(), 0.005),
    }


TARGETS = {
    "settling": partial(on_a_line, edges.settling(), 0.2, 0.02),
    "square root, σ = 0.2": partial(on_a_line, edges.square_root(0.2), 0.2, 0.02),
    "square root, σ = 0.3": partial(on_a_line, edges.square_root(0.3), 0.5, 0.02),
    "geometric": partial(on_a_line, edges.geometric(), 0.2, 0.02),
    "allele": partial(on_a_line, edges.allele(), 0.2, 0.02),
    "Burgers": partial(on_a_line, edges.burgers(), 0.5, 0.02),
    "BKW in 2-D": partial(bkw, 2, 3600, 5.0, 0.013),
    "BKW in 3-D": partial(bkw, 3, 8192, 1.0, 0.03),
} | {
    each.__name__.replace("_", " "): each
    for each in (stirred_box, three_forms, birds, kalman_sampler, anisotropic_plasma, coulomb_plasma)
}

"""Error against the whole wait, for msbtm and its peers: python -m hpc.race [dumbbell] [swimmer] [wells]

Each entry is a fresh process with nothing compiled, which imports only what its method needs. The peers need
`pip install '.[peers]'`. All but fpcross start from Sobol points.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

STRESSES = np.array([1.0328125, 2.071143])  # Of the dumbbell, as Chertkov and Oseledets' fpcross gives them


@dataclass
class Race:
    drift: Callable  # Of jax.numpy, a point, and the cloud's mean
    diffusion: list
    mean: np.ndarray
    variance: float
    end: float
    entries: dict  # For each method, the settings to try


def spring(xp, x):
    return (1 - 3.2 * xp.exp(-2 * xp.sum(x**2, axis=-1, keepdims=True))) * x


def dumbbell():
    def drift(xp, x, _):
        return xp.array([x[1], 0, 0]) - spring(xp, x) / 2

    entries = {
        "msbtm": [(2048,), (32_768,)],
        "Euler-Maruyama": [(2**16, 500), (2**18, 2000)],
        "Diffrax": [(2**18, 50), (2**20, 100)],
        "fpcross": [(40, 50, 1e-4), (60, 100, 1e-5)],
    }
    return Race(drift, [0.5] * 3, np.zeros(3), 1, 10, entries)


def swimmer():
    def drift(xp, x, mean):
        return xp.array([x[1] - x[0] ** 3, -0.1 * x[1] - 0.5 * (x[0] - mean[0])])

    entries = {
        "msbtm": [(4096,), (65_536,)],
        "Euler-Maruyama": [(2**16, 180), (2**20, 720)],
        "Diffrax": [(2**16, 100), (2**20, 100)],
    }
    return Race(drift, [0, 0.1], np.zeros(2), 1, 2.5, entries)


def wells():
    """As `validation.cases.Wells(8)`."""
    from scipy.stats import ortho_group

    axes = ortho_group.rvs(8, random_state=0)
    entries = {
        "msbtm": [(16_384,), (65_536,)],
        "Euler-Maruyama": [(2**18, 360), (2**19, 720)],
        "Diffrax": [(2**18, 45), (2**20, 60)],
    }
    return Race(lambda xp, x, _: axes @ ((y := x @ axes) - y**3), [0.2] * 8, 0.2 * axes.sum(axis=1), 0.16, 3, entries)


def by_msbtm(race, particles):
    import jax.numpy as jnp

    import msbtm

    if race.diffusion[0]:
        start = msbtm.Gaussian(race.mean, race.variance)
        problem = msbtm.Problem(drift=lambda t, x: race.drift(jnp, x, None), diffusion=race.diffusion, initial=start)
    else:
        problem = msbtm.builtin("swimmer")
    return msbtm.solve(problem, particles=particles, end=race.end, every=race.end).position[-1].values


def _sde(race, particles):
    """The start, the drift and the noise's scale, with a row for each coordinate."""
    import jax
    import jax.numpy as jnp
    from scipy.stats import qmc

    start = qmc.MultivariateNormalQMC(race.mean, race.variance * np.eye(len(race.mean)), rng=0).random(particles)
    drift = jax.vmap(lambda x, mean: race.drift(jnp, x, mean), (1, None), 1)
    scale = np.sqrt(2 * np.float32(race.diffusion))[:, None]
    return jnp.asarray(start.T, "f"), lambda x: drift(x, x.mean(axis=1)), scale


def by_euler_maruyama(race, particles, steps):
    import jax
    import jax.numpy as jnp

    (start, drift, scale), h = _sde(race, particles), race.end / steps
    quiet = int(np.argmax(scale > 0))

    def step(number, x):
        draws = jax.random.normal(jax.random.fold_in(jax.random.key(0), number), x[quiet:].shape)
        return x + h * drift(x) + jnp.pad(h**0.5 * scale[quiet:] * draws, ((quiet, 0), (0, 0)))

    return np.asarray(jax.jit(lambda x: jax.lax.fori_loop(0, steps, step, x))(start)).T


def by_diffrax(race, particles, steps):
    """Heun's scheme, which has weak order 2 for this noise, on its cheapest Brownian path."""
    import diffrax
    import jax
    import lineax

    start, drift, scale = _sde(race, particles)
    path = diffrax.UnsafeBrownianPath(start.shape, jax.random.key(0))
    kicks = diffrax.ControlTerm(lambda t, x, _: lineax.DiagonalLinearOperator(scale + 0 * x), path)
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: drift(x)), kicks)
    solved = diffrax.diffeqsolve(
        terms, diffrax.Heun(), 0, race.end, race.end / steps, start, adjoint=diffrax.ForwardMode()
    )
    return np.asarray(solved.ys[-1]).T


def by_fpcross(race, nodes, steps, rounding):
    import fpcross

    equation = fpcross.EquationDum(e=rounding)
    equation.set_grid(n=nodes, a=-10.0, b=10.0)
    equation.set_grid_time(m=steps, t=race.end)
    equation.init()
    fpcross.FPCross(equation, with_log=False).solve()
    return np.array([equation.eta_list[-1], equation.psi_list[-1]])


def error_of(name, method, found):
    """For the dumbbell, that of the worse stress. Plain samples count for no less than their standard error."""
    from validation import cases, references

    if name == "swimmer":
        return references.swimmer_variation(found)
    if name == "wells":
        return cases.Wells(8).error_ratios(found).mean() / len(found) ** 0.5
    if method == "fpcross":
        return np.abs(found - STRESSES).max()
    x = found.astype(float)
    g = spring(np, x)
    each = np.array([x[:, 0] * g[:, 1], x[:, 0] * g[:, 0] - x[:, 1] * g[:, 1]])
    return max(np.abs(each.mean(axis=1) - STRESSES).max(), (method != "msbtm") * each.std(axis=1).max() / len(x) ** 0.5)


RACES = {race.__name__: race for race in (dumbbell, swimmer, wells)}
METHODS = {"msbtm": by_msbtm, "Euler-Maruyama": by_euler_maruyama, "Diffrax": by_diffrax, "fpcross": by_fpcross}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--entry"]:
        name, method, number, file = sys.argv[2:]
        race = RACES[name]()
        sys.exit(np.save(file, METHODS[method](race, *race.entries[method][int(number)])))
    for name in sys.argv[1:] or RACES:
        for method, entries in RACES[name]().entries.items():
            for number, settings in enumerate(entries):
                with tempfile.NamedTemporaryFile(suffix=".npy") as file:
                    command = [sys.executable, "-m", "hpc.race", "--entry", name, method, str(number), file.name]
                    began = time.perf_counter()
                    subprocess.run(command, env=os.environ | {"MSBTM_CACHE": "off"}, check=True)
                    seconds, error = time.perf_counter() - began, error_of(name, method, np.load(file.name))
                print(f"| {name} | {method} | {settings} | {seconds:.1f} s | {error:.2g} |", flush=True)

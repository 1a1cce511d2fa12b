"""Distributions from many SDE paths, by a plain scheme that shares nothing with the solver.

They take minutes, so their quantiles are kept in a file. To write it again: python -m validation.references [NAME...]
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import msbtm
from msbtm.analysis.comparison import cell_counts
from validation.cases import LEVELS, REFERENCES, SIMULATED

PATHS = 2**19


def total_variation(x, cells):
    """Between points and the probabilities of the paper's cells."""
    return np.abs(cell_counts(np.asarray(x)) / len(x) - cells).sum()


def swimmer_variation(x):
    """The total variation at t = 2.5 to 2²⁴ paths, whose own is about 0.001."""
    return total_variation(x, json.loads(REFERENCES.read_text())["swimmer"])


def simulate(problem, end, step, paths=PATHS):
    """Stochastic Heun, for a Gaussian start, a constant diagonal D and a linear or separable kernel."""
    start, kernel, steps = problem.initial, problem.kernel, round(end / step)
    x = np.random.default_rng(0).multivariate_normal(start.mean, start.cov, paths).astype(np.float32)
    noise = np.sqrt(2 * step * np.asarray(problem.diffusion, np.float32))

    def drift(t, x):
        own = jax.vmap(problem.drift, (None, 0), 1)(t, x.T)
        if kernel is None:
            return own
        if hasattr(kernel, "matrix"):
            return own - jax.vmap(kernel, (1, None), 1)(x, x.mean(axis=1))
        sources = jax.vmap(kernel.source, 1, 1)(x).mean(axis=1)
        return own - jax.vmap(lambda point: kernel.target(point) @ sources, 1, 1)(x)

    def once(number, x):
        kick = noise.reshape(-1, 1) * jax.random.normal(jax.random.fold_in(jax.random.key(1), number), x.shape)
        first = drift(number * step, x)
        return x + step / 2 * (first + drift((number + 1) * step, x + step * first + kick)) + kick

    return np.asarray(jax.jit(lambda x: jax.lax.fori_loop(0, steps, once, x))(jnp.asarray(x.T))).T


if __name__ == "__main__":
    for name in sys.argv[1:] or [*SIMULATED, "swimmer"]:
        if case := SIMULATED.get(name):
            found = np.quantile(case.observed(simulate(case.problem(), case.end, case.step)), LEVELS, axis=0)
            found = found.T.astype(float).round(5)
        else:
            found = (cell_counts(simulate(msbtm.builtin(name), 2.5, 0.02, 2**24)) / 2**24).round(8)
        known = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
        REFERENCES.write_text(json.dumps({**known, name: found.tolist()}) + "\n")

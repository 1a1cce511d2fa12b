"""Distributions from many SDE paths, by a plain scheme that shares nothing with the solver.

They take minutes, so their quantiles are kept in a file. To write it again: python -m validation.references [NAME...]
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import msbtm
from msbtm.analysis.comparison import cell_counts
from validation.cases import LEVELS, REFERENCES, SIMULATED
from validation.hard import SAMPLED

PATHS = 2**19


def total_variation(x, cells):
    """Between points and the probabilities of the paper's cells."""
    return np.abs(cell_counts(np.asarray(x)) / len(x) - cells).sum()


def variation_from(name, x):
    """The total variation to the paths of the "swimmer" or the "swarm" at its end."""
    return total_variation(x, json.loads(REFERENCES.read_text())[name])


def swimmer_variation(x):
    """The total variation at t = 2.5 to 2²⁴ paths, whose own is about 0.001."""
    return variation_from("swimmer", x)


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


def heun(drift, diffusion, x, end, step, statistics=None, bounds=None, seed=0):
    """The same scheme in numpy, on blocks that stay in the cache, from the points `x`, (paths, d).

    `drift(t, x, m)` and `statistics(x)` take blocks (d, n), and m is the latter's mean, as a column. `diffusion` is a
    diagonal, or `x -> (d, n)` with each Dᵢ a function of xᵢ alone; the drift is Itô's. `bounds` maps a coordinate with
    noise to its reflecting walls (low, high), of which one may be None.
    """
    random, steps, bounds = np.random.default_rng(seed), int(np.ceil(end / step - 1e-9)), bounds or {}
    step, blocks = end / steps, [np.float32(part.T.copy()) for part in np.split(x, 2 ** int(np.log2(x.size >> 15 | 1)))]
    # Sixteen random bits and a table give a normal several times faster than the generator does.
    levels = (np.arange(2**16) + 0.5) / 2**16
    normals, exponentials = np.float32(ndtri(levels) / ndtri(levels).std()), np.float32(-np.log(levels))
    if not callable(diffusion):
        constant = np.float32(np.sqrt(2 * step * np.broadcast_to(diffusion, x.shape[1])))[:, None]

    def draw(table, like):
        return table.take(random.bit_generator.random_raw(like.size // 4).view(np.uint16), mode="wrap").reshape(
            like.shape
        )

    def spread(x):
        return np.sqrt(2 * step * diffusion(x)) if callable(diffusion) else constant

    def advance(t, x, now, then):
        normal, width = draw(normals, x), spread(x)
        if statistics:  # A mean field can amplify the noise in the paths' mean, so the kicks add none.
            normal -= normal.mean(axis=1, keepdims=True)
        slacks = {axis: 2 * width[axis] ** 2 * draw(exponentials, x[axis]) for axis in bounds}

        def reflected(y):
            """Pushed back by as much as a Brownian bridge from x overshoots, which is exact for a constant drift."""
            for axis, (low, high) in bounds.items():
                middle, reach = (x[axis] + y[axis]) / 2, np.sqrt((y[axis] - x[axis]) ** 2 + slacks[axis]) / 2
                y[axis] += 0 if low is None else np.maximum(low - middle + reach, 0)
                y[axis] -= 0 if high is None else np.maximum(middle + reach - high, 0)
            return y

        first, kick = drift(t, x, now), width * normal
        moved = x + step * first
        second = drift(t + step, reflected(moved + kick), then)
        if callable(diffusion):  # Platen's terms keep the weak order 2.
            above, below = spread(moved + width), spread(moved - width)
            kick = ((above + below + 2 * width) * normal + (above - below) * (normal**2 - 1)) / 4
        return reflected(moved + kick + step / 2 * (second - first))

    now = then = None
    for number in range(steps):
        if statistics:  # The mean at the step's end is extrapolated, so that both stages take one pass over the paths.
            before, now = now, np.mean([statistics(block).mean(axis=1, keepdims=True) for block in blocks], axis=0)
            then = now if before is None else 2 * now - before
        for block in blocks:
            block[:] = advance(number * step, block, now, then)
    return np.concatenate(blocks, axis=1).T


def sample(case, step, seed=0):
    """The end points of one of `validation.hard`'s cases."""
    problem = case.problem()
    x = np.random.default_rng([seed, 1]).multivariate_normal(problem.initial.mean, problem.initial.cov, case.paths)
    return heun(lambda t, x, m: problem.drift(t, x), problem.diffusion, x, case.end, step, seed=seed)


def swarm(paths=2**21, step=0.02, end=2.0, nodes=256, reach=5.0):
    """The end points of the built-in swarm. The paths feel one another through their counts on a fine grid."""
    random, spacing = np.random.default_rng(0), 2 * reach / nodes
    gaps = np.stack(np.meshgrid(*[np.fft.fftfreq(nodes, 1 / (2 * reach))] * 2, indexing="ij"))
    pushes = np.fft.rfft2(8 * gaps * np.exp(-2 * np.sum(gaps**2, axis=0)))

    def drift(x):
        cell = np.ravel_multi_index(np.rint(x / spacing).astype(int), (nodes, nodes), mode="wrap")
        masses = np.bincount(cell, minlength=nodes**2).reshape(nodes, nodes) / paths
        return np.fft.irfft2(pushes * np.fft.rfft2(masses)).reshape(2, -1)[:, cell] - np.sum(x**2, axis=0) * x

    x = [[0.5], [0]] + 0.5 * random.normal(size=(2, paths))
    for _ in range(round(end / step)):
        kick, first = (0.2 * step) ** 0.5 * random.normal(size=x.shape), drift(x)
        x += step / 2 * (first + drift(x + step * first + kick)) + kick
    return x.T


if __name__ == "__main__":
    for name in sys.argv[1:] or [*SIMULATED, *SAMPLED, "swimmer", "swarm"]:
        if case := SIMULATED.get(name):
            found = np.quantile(case.observed(simulate(case.problem(), case.end, case.step)), LEVELS, axis=0)
            found = found.T.astype(float).round(5)
        elif case := SAMPLED.get(name):
            found = np.quantile(sample(case, case.step), LEVELS, axis=0).T.astype(float).round(7)
        elif name == "swarm":
            found = (cell_counts(x := swarm()) / len(x)).round(8)
        else:
            found = (cell_counts(simulate(msbtm.builtin(name), 2.5, 0.02, 2**24)) / 2**24).round(8)
        known = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
        REFERENCES.write_text(json.dumps({**known, name: found.tolist()}) + "\n")

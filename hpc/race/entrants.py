"""Each method as its user would write it. Each imports only what it needs, and all paths start from Sobol points.

An entrant takes an equation's name and its own settings, and returns a function of the seed. That gives the answer and
the seconds of stepping. The answer is the last cloud, or for the decision the mass that has left by each frame.
"""

import functools
import json
import os
import sys
import time
import warnings

import numpy as np

from hpc.race.equations import EQUATIONS, FRAMES


def by_msbtm(name, particles, steps=None, *, recipe):
    """On its defaults. Given the `steps`, it runs as its peers do: with a fixed step, and with no error bars."""
    import jax.numpy as jnp

    import msbtm

    warnings.simplefilter("ignore", msbtm.AccuracyWarning)  # The smallest sizes are meant to be rough.
    own = EQUATIONS[name]
    problem = (
        msbtm.builtin(name)
        if own.mean_field
        else msbtm.Problem(
            drift=lambda t, x: own.drift(jnp, x),
            diffusion=own.diffusion,
            initial=msbtm.Gaussian(own.mean, own.variance) if own.variance else msbtm.Point(own.mean),
            exits=own.bound and {"upper": lambda t, x: own.bound - x[0], "lower": lambda t, x: x[0] + own.bound},
        )
    )
    settings = {"time.step": own.end / steps, "check.paths": 0} if steps else {}
    sizes = {"particles": particles, "end": own.end, "every": own.end / (FRAMES if own.bound else 1)}

    def run(seed):
        frames = msbtm.solve(problem, **sizes, recipe=recipe, seed=seed, settings=settings, progress=False)
        return frames.exited.values.sum(axis=1) if own.bound else frames.position[-1].values, frames.stepping_seconds

    return run


def _of_paths(own, particles, steps, simulate):
    """`simulate(start, key, drift, kick, noisy)` returns the last cloud, or with a bound that after every step.

    A cloud has a row for each coordinate. `kick` turns normal draws of the shape `noisy` into a unit time's noise.
    """
    import jax
    import jax.numpy as jnp

    quiet = int(np.argmax(np.array(own.diffusion) > 0))
    scale = np.sqrt(2 * np.float32(own.diffusion[quiet:]))[:, None]

    def drift(x):
        return jax.vmap(lambda point: own.drift(jnp, point), 1, 1)(x) + (own.mean_field(x) if own.mean_field else 0)

    def kick(draws):
        return jnp.pad(scale * draws, ((quiet, 0), (0, 0)))

    @functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})
    def answer(start, seed):
        x = simulate(start, jax.random.key(seed), drift, kick, (len(scale), particles))
        if not own.bound:
            return x
        # Each path carries its Brownian bridges' chance of survival, so that long steps miss no exit.
        x, variance = jnp.vstack([start, x[:, 0]]), scale.item() ** 2 * own.end / steps

        def survive(alive, ends):
            for before, after in ([jnp.maximum(own.bound - side * end, 0) for end in ends] for side in (1, -1)):
                alive *= 1 - jnp.exp(-2 * before * after / variance)
            return alive, 1 - alive.mean()

        left = jax.lax.scan(survive, jnp.ones(particles), (x[:-1], x[1:]))[1]
        return jnp.append(0, left)[:: steps // FRAMES]

    def run(seed):
        start = np.tile(own.mean, (particles, 1))
        if own.variance:
            from scipy.stats import qmc

            start = qmc.MultivariateNormalQMC(own.mean, own.variance * np.eye(len(own.mean)), rng=seed).random(
                particles
            )
        start = jax.block_until_ready(jax.device_put(np.ascontiguousarray(start.T, np.float32)))
        began = time.perf_counter()
        return np.asarray(answer(start, seed)).T, time.perf_counter() - began

    return run


def by_euler_maruyama(name, particles, steps):
    """One compiled loop. On a CPU, JAX's default generator is its quickest."""
    import jax

    own = EQUATIONS[name]

    def simulate(start, key, drift, kick, noisy):
        def step(x, number):
            draws = jax.random.normal(jax.random.fold_in(key, number), noisy)
            x += own.end / steps * drift(x) + (own.end / steps) ** 0.5 * kick(draws)
            return x, x if own.bound else None

        return jax.lax.scan(step, start, np.arange(steps))[bool(own.bound)]

    return _of_paths(own, particles, steps, simulate)


def by_diffrax(name, particles, steps):
    """Heun's scheme, of weak order 2 for this noise, on the cheapest Brownian path. ShARK is no quicker to an error."""
    os.environ["EQX_ON_ERROR"] = "nan"  # Its checks would otherwise call back to Python, which JAX cannot cache.
    import diffrax
    import jax
    import lineax

    own = EQUATIONS[name]

    def simulate(start, key, drift, kick, noisy):
        draws = jax.ShapeDtypeStruct(noisy, start.dtype)
        noise = diffrax.ControlTerm(
            lambda t, x, _: lineax.FunctionLinearOperator(kick, draws), diffrax.UnsafeBrownianPath(draws, key)
        )
        path = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: drift(x)), noise),
            diffrax.Heun(),
            0,
            own.end,
            None,
            start,
            saveat=diffrax.SaveAt(steps=True) if own.bound else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.StepTo(np.linspace(0, own.end, steps + 1)),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
        ).ys
        return path if own.bound else path[-1]

    return _of_paths(own, particles, steps, simulate)


def _timed(solve):
    def run(seed):
        began = time.perf_counter()
        return solve(), time.perf_counter() - began

    return run


def by_fpcross(name, nodes, steps, rounding):
    """Its own dumbbell. The answer is the two stresses."""
    import fpcross

    def solve():
        equation = fpcross.EquationDum(e=rounding)
        equation.set_grid(n=nodes, a=-10.0, b=10.0)
        equation.set_grid_time(m=steps, t=EQUATIONS[name].end)
        equation.init()
        fpcross.FPCross(equation, with_log=False).solve()
        return np.array([equation.eta_list[-1], equation.psi_list[-1]])

    return _timed(solve)


def by_pyddm(name, spacing):
    """It chooses its own method, which for flat bounds is their known series."""
    import pyddm

    own = EQUATIONS[name]

    def solve():
        solved = pyddm.gddm(drift=1, noise=1, bound=own.bound, mixture_coef=0, dx=spacing, dt=spacing, T_dur=own.end)
        solved = solved.solve()
        # Its running sums stand for the middles of its steps.
        left = solved.cdf("correct") + solved.cdf("error")
        return np.interp(np.linspace(0, own.end, FRAMES + 1), solved.t_domain + spacing / 2, left)

    return _timed(solve)


ENTRANTS = {
    "flow": functools.partial(by_msbtm, recipe="fast"),
    "samples": functools.partial(by_msbtm, recipe="samples"),
    "bare samples": functools.partial(by_msbtm, recipe="samples"),
    "Euler-Maruyama": by_euler_maruyama,
    "Diffrax": by_diffrax,
    "fpcross": by_fpcross,
    "PyDDM": by_pyddm,
}


def main(file, name, method, settings, seeds, on_one_core):
    """Run one entry in this process, and save the last seed's answer with the least of the seconds."""
    if on_one_core:
        from hpc.common import use_one_core  # Late, since the other processes' imports are on the clock.

        use_one_core()
    run = ENTRANTS[method](name, *settings)
    answers, seconds = zip(*map(run, seeds), strict=True)
    np.savez(file, answer=answers[-1], seconds=min(seconds))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))

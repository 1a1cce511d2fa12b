"""Euler-Maruyama for the races of `hpc.versus_sde`, as quick as we can write it. Each takes an array a coordinate."""

import functools

import jax
import jax.numpy as jnp

tuned = functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512}, static_argnames="generator")


@tuned
def swimmer(start, end, seed, steps, generator):
    h, key = end / steps, jax.random.key(seed, impl=generator)

    def step(number, state):
        x, v = state
        kick = jnp.sqrt(0.2 * h) * jax.random.normal(jax.random.fold_in(key, number), x.shape)
        return x + h * (v - x**3), v - h * (0.1 * v + 0.5 * (x - x.mean())) + kick

    return jax.lax.fori_loop(0, steps, step, tuple(start))


@tuned
def swarm(start, end, seed, steps, generator):
    """The pair sum is laid out like the solver's own, and needs no slopes."""
    h, key = end / steps, jax.random.key(seed, impl=generator)

    def step(number, state):
        x, y = state

        def add_sources(sums, sources):
            for source_x, source_y in sources:
                bump = jnp.exp(-2 * ((x - source_x) ** 2 + (y - source_y) ** 2))
                sums = sums[0] + (x - source_x) * bump, sums[1] + (y - source_y) * bump
            return sums, None

        pushes = jax.lax.scan(add_sources, (0 * x, 0 * y), jnp.stack(state, axis=1).reshape(-1, 8, 2))[0]
        kicks = jnp.sqrt(0.2 * h) * jax.random.normal(jax.random.fold_in(key, number), (2, len(x)))
        return tuple(
            own + h * (8 * push / len(x) - (x**2 + y**2) * own) + kick
            for own, push, kick in zip(state, pushes, kicks, strict=True)
        )

    return jax.lax.fori_loop(0, steps, step, tuple(start))


def for_drift(drift, diffusion):
    @tuned
    def simulate(start, end, seed, steps, generator):
        h, key = end / steps, jax.random.key(seed, impl=generator)

        def step(number, x):
            kick = jnp.sqrt(2 * diffusion * h) * jax.random.normal(jax.random.fold_in(key, number), x.shape)
            return x + h * jax.vmap(drift, (None, 1), 1)(number * h, x) + kick

        return jax.lax.fori_loop(0, steps, step, jnp.stack(start))

    return simulate

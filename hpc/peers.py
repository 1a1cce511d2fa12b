"""What a user would do without msbtm. These need `pip install '.[peers]'`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

from validation.references import simulate


def fitted_flow(case, seconds, layers=4, width=64, rate=3e-3):
    """The log-density of a flowjax coupling flow, trained on SDE samples until that much time has gone in all."""
    import equinox
    import paramax
    from flowjax.distributions import Normal
    from flowjax.flows import coupling_flow

    began, problem = time.perf_counter(), case.problem()
    x = simulate(problem, case.end, 0.1, 2**17)
    mean, root = x.mean(axis=0), np.linalg.cholesky(np.cov(x.T))
    whitening = np.linalg.inv(root).T
    z = jnp.asarray((x - mean) @ whitening, jnp.float32)
    base = Normal(jnp.zeros(x.shape[1]))
    flow = coupling_flow(jax.random.key(0), base_dist=base, flow_layers=layers, nn_width=width, nn_activation=jnp.tanh)
    weights, fixed = equinox.partition(
        flow, equinox.is_inexact_array, is_leaf=lambda leaf: isinstance(leaf, paramax.NonTrainable)
    )
    adam = optax.chain(optax.clip_by_global_norm(5), optax.scale_by_adam())

    def log_density(weights, z):
        return paramax.unwrap(equinox.combine(weights, fixed)).log_prob(z)

    @jax.jit
    def train(carry, z, key, rate):
        def update(carry, rows):
            change, state = adam.update(jax.grad(lambda own: -log_density(own, z[rows]).mean())(carry[0]), carry[1])
            return (jax.tree.map(lambda old, step: old - rate * step, carry[0], change), state), None

        return jax.lax.scan(update, carry, jax.random.randint(key, (50, 512), 0, len(z)))[0]

    carry, turn, left = (weights, adam.init(weights)), 0, seconds - (time.perf_counter() - began)
    while (share := (seconds - (time.perf_counter() - began)) / left) > 0:
        carry, turn = jax.block_until_ready(train(carry, z, jax.random.key(turn), rate * share)), turn + 1
    constant = np.linalg.slogdet(whitening)[1]
    return lambda points: np.asarray(jax.jit(log_density)(carry[0], (points - mean) @ whitening)) + constant


def decision_by_pyddm(data):
    import pyddm

    pyddm.set_log_level("ERROR")
    ranges = {"drift": (0, 3), "bound": (0.3, 2)}
    model = pyddm.gddm(
        drift="drift", noise=1, bound="bound", mixture_coef=0, parameters=ranges, dx=0.002, dt=0.002, T_dur=9
    )
    model.fit(pyddm.Sample(data["upper"], data["lower"], 0), verbose=False)
    return dict(zip(ranges, map(float, model.get_model_parameters()), strict=True))


def _paths_by_diffrax(drift, noise, start, times, step, key):
    """Euler-Maruyama for a whole population, which backpropagation goes through."""
    import diffrax
    import lineax

    grid = jnp.arange(round(max(times) / step) + 1) * step
    motion = jnp.cumsum(jax.random.normal(key, (len(grid), len(start))) * step**0.5, axis=0)
    kicks = diffrax.ControlTerm(
        lambda t, x, _: lineax.DiagonalLinearOperator(noise + 0 * x), diffrax.LinearInterpolation(grid, motion)
    )
    terms, saved = diffrax.MultiTerm(diffrax.ODETerm(drift), kicks), diffrax.SaveAt(ts=jnp.asarray(times))
    adjoint = diffrax.RecursiveCheckpointAdjoint(len(grid) + 2)
    return diffrax.diffeqsolve(
        terms, diffrax.Euler(), 0, max(times), step, start, saveat=saved, max_steps=len(grid) + 2, adjoint=adjoint
    ).ys


def _descended(loss, guess, updates=200):
    adam, values = optax.adam(optax.cosine_decay_schedule(0.05, updates)), jax.tree.map(jnp.float32, guess)

    @jax.jit
    def update(values, state, key):
        change, state = adam.update(jax.grad(loss)(values, key), state)
        return optax.apply_updates(values, change), state

    state = adam.init(values)
    for turn in range(updates):
        values, state = update(values, state, jax.random.key(turn))
    return jax.tree.map(lambda value: round(float(value), 4), values)


def well_by_diffrax(data, guess):
    """The loss is the squared Wasserstein-2 distance at each snapshot."""
    wanted = np.sort(list(data.values()))

    def loss(values, key):
        start = 0.3 + 0.5 * jax.random.normal(jax.random.fold_in(key, 1), wanted.shape[1:])
        noise = jnp.sqrt(2 * jnp.abs(values["diffusion"]))
        x = _paths_by_diffrax(
            lambda t, x, _: x - x**3 - values["coupling"] * (x - x.mean()), noise, start, list(data), 0.01, key
        )
        return jnp.mean((jnp.sort(x) - wanted) ** 2)

    return _descended(loss, guess)


def decision_by_diffrax(data, guess, step=0.01):
    """An exit has no derivative, so each path carries its chance of survival. The loss is Cramér's distance."""
    times = np.arange(401) * step
    wanted = np.stack([np.searchsorted(np.sort(each), times[1:]) for each in data.values()]) / sum(
        map(len, data.values())
    )

    def loss(values, key):
        x = _paths_by_diffrax(lambda t, x, _: values["drift"] + 0 * x, 1.0, jnp.zeros(2000), times, step, key)
        gaps = jnp.maximum(values["bound"] - jnp.stack([x, -x]), 0)
        leaving = jnp.exp(-2 * gaps[:, 1:] * gaps[:, :-1] / step)
        staying = jnp.exp(jnp.cumsum(jnp.log(jnp.prod(1 - leaving, axis=0) + 1e-12), axis=0))
        before = jnp.concatenate([jnp.ones_like(staying[:1]), staying[:-1]])
        return jnp.mean((jnp.cumsum((before * leaving).mean(axis=2), axis=1) - wanted) ** 2)

    return _descended(loss, guess)

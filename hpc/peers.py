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


def pyddm_exited(case, spacing):
    """A decision by PyDDM's grid, as the frames of a run of 4096 particles would give it."""
    import pyddm
    import xarray

    bound = (lambda t: 1 - case.collapse * t) if case.collapse else 1
    solved = pyddm.gddm(drift=1, noise=1, bound=bound, mixture_coef=0, dx=spacing, dt=spacing, T_dur=case.end).solve()
    exited = np.column_stack([solved.cdf("correct"), solved.cdf("error")])
    return xarray.Dataset({"exited": (("time", "exit"), exited)}, {"time": solved.t_domain, "particle": range(4096)})

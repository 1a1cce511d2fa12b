"""Noisy damped pendulums that pull each other's angles together."""

import jax.numpy as jnp

import msbtm


def build(coupling: float = 1.0, friction: float = 1.0, temperature: float = 0.5) -> msbtm.Problem:
    return msbtm.Problem(
        drift=lambda t, x: jnp.stack([x[1], -jnp.sin(x[0]) - friction * x[1]]),
        kernel=lambda x, y: jnp.stack([0.0, coupling * jnp.sin(x[0] - y[0])]),
        diffusion=[0, friction * temperature],
        initial=msbtm.Gaussian(mean=[1.5, 0], cov=0.2),
        period=[2 * jnp.pi, None],
        names=["angle", "speed"],
    )

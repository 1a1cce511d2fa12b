"""The equation ∂ρ/∂t = −∇·(bρ − D∇ρ), with b(t, x) = f(t, x) − ∫K(x, y) ρ(y) dy."""

import jax.numpy as jnp

import msbtm


# Each argument is a setting, parameters.NAME.
def build(strength: float = 1.0, diffusion: float = 0.3) -> msbtm.Problem:
    return msbtm.Problem(
        # f, for one point x of shape (d,). Write functions with jax.numpy, and jnp.where in place of `if`.
        drift=lambda t, x: x - x**3,
        # K, for one pair. This one attracts. It may be None, a LinearKernel or a SeparableKernel.
        kernel=lambda x, y: strength * jnp.tanh(x - y),
        # D: a number, a diagonal, a matrix, or a function of (t, x) that returns one of them.
        # For an SDE dx = b dt + σ dW, write noise=σ in its place. That is Itô's, unless calculus="stratonovich".
        diffusion=diffusion,
        # The start sets the dimension. There are also Point, Mixture, Uniform, Sampler and Particles.
        initial=msbtm.Gaussian(mean=[0.3], cov=0.25),
        # Optional: names for the coordinates, period=[...] for periodic ones, and bounds=[(0, None)] for walls.
        names=["x"],
    )

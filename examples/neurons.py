"""Neuroscience. Cáceres, Carrillo and Perthame, "Analysis of Nonlinear Noisy Integrate & Fire Neuron Models" (2011)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, optimize, special

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 4096
problem = msbtm.Problem(
    drift=lambda t, v, *, exit_rate: 0.5 * exit_rate["spike"] - v,
    diffusion=1.0,
    initial=msbtm.Gaussian([0], 0.25),
    exits={"spike": lambda t, v: 2 - v[0]},
    reset=lambda t, v: jnp.ones(1),
    names=["voltage"],
)
frames = msbtm.solve(problem, particles=particles, end=12.0, every=0.5)


def interval(rate):
    """Siegert's mean time from the reset to the next spike."""
    return np.pi**0.5 * integrate.quad(special.erfcx, *((0.5 * rate - v) / 2**0.5 for v in (2, 1)))[0]


steady = optimize.brentq(lambda rate: rate * interval(rate) - 1, 0.01, 1)
assert abs(frames.exit_rate.sel(time=slice(5, None)).mean() / steady - 1) < 2 / particles**0.5
figure, (left, right) = plt.subplots(1, 2, layout="constrained")
msbtm.plot_series(frames, "exit_rate", left).axhline(steady, color="k", linestyle="--")
msbtm.plot_density(frames, right)
figure.savefig("neurons.png")

"""Psychology. Drugowitsch and others, "The Cost of Accumulating Evidence in Perceptual Decision Making" (2012)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 4096
problem = msbtm.Problem(
    drift=lambda t, x: jnp.ones(1),
    noise=1.0,
    initial=msbtm.Point(0),
    exits={"right": lambda t, x: 1 - 0.4 * t - x[0], "wrong": lambda t, x: x[0] + 1 - 0.4 * t},
    names=["evidence"],
)
frames = msbtm.solve(problem, particles=particles, end=2.0, every=0.05)

# By Girsanov's formula the odds of a right choice at a bound B are exp(2B), so late choices are worse.
right, wrong = frames.exit_rate.sel(exit="right"), frames.exit_rate.sel(exit="wrong")
expected = (right + wrong) / (1 + np.exp(2 * (1 - 0.4 * (frames.time - 0.025))))
assert abs(0.05 * (wrong - expected).sum()) < 0.3 / particles**0.5
msbtm.plot_series(frames, "exit_rate", drawstyle="steps-pre").plot(frames.time - 0.025, expected, "k--")
plt.savefig("decision.png")

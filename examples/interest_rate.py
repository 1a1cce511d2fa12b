"""Finance. Cox, Ingersoll and Ross, "A Theory of the Term Structure of Interest Rates" (1985)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
problem = msbtm.Problem(
    drift=lambda t, r: 0.04 - r,
    noise=lambda t, r: 0.2 * jnp.sqrt(r),
    bounds=(0, None),
    initial=msbtm.Point(0.04),
    names=["rate"],
)
frames = msbtm.solve(problem, particles=particles, end=1.0, every=0.25)

scale = 0.01 * (1 - np.exp(-1))
exact, rates = stats.ncx2(4, 0.04 * np.exp(-1) / scale, scale=scale), np.linspace(0, 0.17, 200)
assert stats.kstest(frames.position[-1, :, 0], exact.cdf).statistic < 0.3 / particles**0.5
msbtm.plot_density(frames).plot(rates, exact.pdf(rates), "k--", label="non-central χ²")
plt.legend()
plt.savefig("interest_rate.png")

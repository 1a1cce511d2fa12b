"""Biology. Keller and Segel, "Initiation of Slime Mold Aggregation Viewed as an Instability" (1970)."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
problem = msbtm.Problem(
    kernel=lambda x, y: (x - y) / jnp.sum((x - y) ** 2),  # A quarter of the attraction that would collapse the cloud
    diffusion=1,
    initial=msbtm.Mixture([msbtm.Gaussian([side, 0], 0.3) for side in (-2, 2)]),
    names=["x", "y"],
)
frames = msbtm.solve(problem, particles=particles, end=0.5, every=0.1)

# Whatever the cloud's shape, its second moment grows at the rate 4D − 1.
slope = np.polyfit(frames.time, np.trace(frames.covariance.values, axis1=1, axis2=2), 1)[0]
assert abs(slope / 3 - 1) < 0.02
msbtm.plot_density(frames).set_aspect("equal")
plt.savefig("chemotaxis.png")

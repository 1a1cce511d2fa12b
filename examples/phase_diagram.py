"""Statistical physics. Desai and Zwanzig, "Statistical Mechanics of a Nonlinear Stochastic Model" (1978)."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
pulls, noises = np.linspace(0.5, 3, 2 + particles // 512), np.linspace(0.15, 0.95, 2 + particles // 300)
problems = [[msbtm.builtin("double_well", theta=pull, diffusion=noise) for pull in pulls] for noise in noises]
means = np.array(
    [[msbtm.solve(each, particles=particles, end=40.0, every=10)["mean"][-1, 0] for each in row] for row in problems]
)

# The symmetric state is unstable where its variance exceeds D/θ.
x, pull, noise = np.linspace(-4, 4, 401)[:, None, None], *np.meshgrid(pulls, noises)
weights = np.exp(-(x**4 / 4 + (pull - 1) * x**2 / 2) / noise)
gain = pull / noise * np.sum(x**2 * weights, axis=0) / weights.sum(axis=0)
assert (means[gain > 1.1] > 0.3).all() and (abs(means[gain < 0.9]) < 0.05).all()
plt.colorbar(plt.pcolormesh(pulls, noises, means), label="mean at t = 40")
plt.clabel(plt.contour(pulls, noises, gain, [1], colors="w"), fmt="exact transition")
plt.gca().set(xlabel="attraction θ", ylabel="diffusion D")
plt.savefig("phase_diagram.png")

"""Gas in rock. Barenblatt, "On Some Unsteady Motions of a Liquid and Gas in a Porous Medium" (1952)."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048
# With D = 2ρ the equation is ∂ρ/∂t = Δρ².
problem = msbtm.Problem(diffusion=lambda t, x, *, density: 2 * density, initial=msbtm.Gaussian([0.0], 0.02))
frames = msbtm.solve(problem, particles=particles, end=2.0, every=0.25)

# Any start tends to the parabola that spreads from a point, and has its fronts at ±(9t)^⅓.
for t in (0.25, 0.75, 2.0):
    frame, front = frames.sel(time=t).sortby(frames.position.sel(time=t)[:, 0]), (9 * t) ** (1 / 3)
    x, density = frame.position[:, 0].values, np.exp(frame.log_density.values)
    exact = 0.75 / front * np.maximum(1 - (x / front) ** 2, 0)
    assert np.abs(density - exact).mean() < 0.03 * exact.mean()
    plt.plot(x, density, label=f"t = {t}")
    plt.plot(x, exact, "k:")
plt.gca().set(xlabel="x", ylabel="density")
plt.legend()
plt.savefig("porous_medium.png")

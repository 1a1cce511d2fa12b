"""Inference. Desai and Zwanzig, "Statistical Mechanics of a Nonlinear Stochastic Model" (1978), fitted to snapshots."""

import sys

import numpy as np

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else 2048


def wells(coupling, diffusion):
    return msbtm.Problem(
        drift=lambda t, x: x - x**3,
        kernel=msbtm.LinearKernel(coupling),
        diffusion=diffusion,
        initial=msbtm.Gaussian([0.3], 0.25),
    )


# A large population with a coupling of 0.8 and a diffusion of 0.3, of which 3000 are measured each time
random, data = np.random.default_rng(0), {}
x = random.normal(0.3, 0.5, 200_000)
for step in range(1, 401):
    x += 0.005 * (x - x * x * x - 0.8 * (x - x.mean())) + random.normal(0, 0.003**0.5, len(x))
    if step in (100, 400):
        data[step / 200] = random.choice(x, 3000, replace=False)

best = msbtm.fit(wells, {"coupling": 0.3, "diffusion": 0.5}, data=data, particles=particles)
print(best)
for name, truth in {"coupling": 0.8, "diffusion": 0.3}.items():
    assert abs(best.parameters[name] - truth) < 3 * best.standard_errors[name]
best.figure.savefig("fit_wells.png")

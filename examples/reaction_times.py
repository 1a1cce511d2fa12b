"""Inference. Palmer, Huk and Shadlen, "The Effect of Stimulus Strength on the Speed and Accuracy of a Perceptual
Decision" (2005): a diffusion model with a delay, fitted to a table of trials with lapses and a deadline."""

import sys

import numpy as np
import pandas as pd

import msbtm

particles = int(sys.argv[1]) if sys.argv[1:] else None
truth, lapses, deadline = {"k": 8.0, "bound": 0.7, "delay": 0.3}, 0.03, 2.0


def decision(k, bound, delay, strength):
    return msbtm.Problem(
        drift=lambda t, x: (t > delay) * k * strength + 0 * x,
        noise=lambda t, x: 1.0 * (t > delay),
        initial=msbtm.Point(0),
        exits={"right": lambda t, x: bound - x[0], "wrong": lambda t, x: x[0] + bound},
    )


# 600 trials at each of three strengths, by small steps. The bound is drawn in by the mean overshoot of such a step.
random, step = np.random.default_rng(0), 2e-4
strength = np.repeat([0.03, 0.12, 0.3], 600)
x, time, correct = 0 * strength, deadline + 0 * strength, np.nan * strength
for t in np.arange(truth["delay"] + step, deadline, step):
    x += truth["k"] * strength * step + random.normal(0, step**0.5, len(x))
    ends = np.isnan(correct) & (np.abs(x) > truth["bound"] - 0.5826 * step**0.5)
    time[ends], correct[ends] = t, x[ends] > 0
lapse = random.random(len(x)) < lapses
time[lapse], correct[lapse] = random.uniform(0, deadline, lapse.sum()), random.integers(2, size=lapse.sum())
# A trial that met the deadline has an empty cell for `correct`.
pd.DataFrame({"strength": strength, "rt": time, "correct": correct}).to_csv("trials.csv", index=False)

trials = msbtm.Observations(
    "trials.csv", time="rt", exit="correct", labels={1: "right", 0: "wrong"}, conditions=["strength"]
)
best = msbtm.fit(decision, {"k": 4.0, "bound": 1.0, "delay": 0.2}, data=trials, outliers=lapses, particles=particles)
print(best)
for name, value in truth.items():
    assert abs(best.parameters[name] - value) < 3 * best.standard_errors[name]
best.figure.savefig("reaction_times.png")

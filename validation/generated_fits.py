"""Fits that follow from a seed: an equation of 2 to 5 parameters, its units, a guess, and data from a plain scheme."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import msbtm


class Model(NamedTuple):
    """Its terms take numpy or jax.numpy, the parameters and the coordinates. The drift also takes their mean."""

    parameters: dict[str, tuple[float, float, float]]  # A usual value, and its powers of length and time
    drift: Callable
    noise: Callable
    start: tuple[float, ...]
    exits: Callable | None = None  # The positions of the lower and the upper one


MODELS = {
    "relaxing": Model(
        {"rate": (1.2, 0, -1), "level": (-0.8, 1, 0), "diffusion": (0.4, 2, -1)},
        lambda m, p, x, mean: [p["rate"] * (p["level"] - x[0])],
        lambda m, p, x: [m.sqrt(2 * p["diffusion"])],
        (1.5,),
    ),
    "coupled wells": Model(
        {"depth": (1, 0, -1), "cubic": (1, -2, -1), "coupling": (0.7, 0, -1), "noise": (0.7, 1, -0.5)},
        lambda m, p, x, mean: [(p["depth"] - p["cubic"] * x[0] ** 2) * x[0] - p["coupling"] * (x[0] - mean[0])],
        lambda m, p, x: [p["noise"]],
        (0.5,),
    ),
    "logistic": Model(
        {"rate": (2, 0, -1), "capacity": (6, 1, 0), "noise": (0.3, 0, -0.5)},
        lambda m, p, x, mean: [p["rate"] * x[0] * (1 - x[0] / p["capacity"])],
        lambda m, p, x: [p["noise"] * x[0]],
        (2.0,),
    ),
    "spiral": Model(
        {"damping": (0.6, 0, -1), "turning": (0.8, 0, -1), "push": (0.7, 1, -1)}
        | {"one": (0.6, 1, -0.5), "other": (0.4, 1, -0.5)},
        lambda m, p, x, mean: [
            p["push"] - p["damping"] * x[0] - p["turning"] * x[1],
            p["turning"] * x[0] - p["damping"] * x[1],
        ],
        lambda m, p, x: [p["one"], p["other"]],
        (1.5, 0.0),
    ),
    "friction": Model(
        {"force": (1, 1, -1), "width": (0.5, 1, 0), "diffusion": (0.3, 2, -1)},
        lambda m, p, x, mean: [-p["force"] * m.tanh(x[0] / p["width"])],
        lambda m, p, x: [m.sqrt(2 * p["diffusion"])],
        (1.0,),
    ),
    "decision": Model(
        {"drift": (0.9, 1, -1), "noise": (1.2, 1, -0.5)},
        lambda m, p, x, mean: [p["drift"]],
        lambda m, p, x: [p["noise"]],
        (0.0,),
        lambda p, length: (-1.5 * length, 1.5 * length),
    ),
    "leaky decision": Model(
        {"drift": (1, 1, -1), "leak": (0.8, 0, -1), "noise": (1.3, 1, -0.5), "low": (-1.5, 1, 0)},
        lambda m, p, x, mean: [p["drift"] - p["leak"] * x[0]],
        lambda m, p, x: [p["noise"]],
        (0.0,),
        lambda p, length: (p["low"], 1.5 * length),
    ),
}
_SPREAD, _TIMES, _DEADLINE, _STEP = 0.2, (0.3, 0.8, 2.0), 3.0, 0.002


class GeneratedFit:
    def __init__(self, seed):
        random = np.random.default_rng([seed, 32])
        self.name, self.model = list(MODELS.items())[seed % len(MODELS)]
        self.length, self.time = 10 ** random.uniform(-9, 9, 2)
        self.count = int(10 ** random.uniform(2.3, 3.5))
        plain = {name: usual * 1.4 ** random.uniform(-1, 1) for name, (usual, *_) in self.model.parameters.items()}
        self.truth = {
            name: plain[name] * self.length**lengths * self.time**times
            for name, (_, lengths, times) in self.model.parameters.items()
        }
        self.guess = {name: value * 5 ** random.uniform(-1, 1) for name, value in self.truth.items()}
        self.data = self._simulated(random, plain)

    def build(self, **p):
        model, length = self.model, self.length
        start = msbtm.Gaussian(length * np.array(model.start), (length * _SPREAD) ** 2)
        exits = None
        if model.exits:
            low, high = model.exits(p, length)
            exits = {"lower": lambda t, x: x[0] - low, "upper": lambda t, x: high - x[0]}
        return msbtm.Problem(
            drift=lambda t, x, mean: jnp.array(model.drift(jnp, p, x, mean)),
            noise=lambda t, x: jnp.array(model.noise(jnp, p, x)),
            statistics=lambda x: x,
            initial=start,
            exits=exits,
        )

    def fit(self, **arguments):
        """None if the search ends among runs that fail."""
        with contextlib.suppress(msbtm.RunError):
            return msbtm.fit(self.build, self.guess, data=self.data, **arguments)

    def deviations(self, found):
        """Of the truth from each estimate, in the standard errors that its interval implies on that side."""
        each = ((true, found.parameters[name], *found.intervals[name]) for name, true in self.truth.items())
        return np.array(
            [1.96 * (true - value) / ((high if true > value else low) - value) for true, value, low, high in each]
        )

    def _simulated(self, random, p):
        """By Euler's steps, in units of 1. A path leaves with its Brownian bridge's chance."""
        model, paths = self.model, self.count if self.model.exits else 3 * self.count + 10_000
        x = np.array(model.start)[:, None] + _SPREAD * random.normal(size=(len(model.start), paths))
        times, exits, snapshots = np.full(paths, _DEADLINE), np.full(paths, "", object), {}
        for step in range(1, round((_DEADLINE if model.exits else _TIMES[-1]) / _STEP) + 1):
            terms = model.drift(np, p, x, x.mean(axis=1)), model.noise(np, p, x)
            drift, noise = (np.array([own + 0 * x[0] for own in term]) for term in terms)
            x, before = x + _STEP * drift + noise * _STEP**0.5 * random.normal(size=x.shape), x
            for name, place in zip(("lower", "upper"), model.exits(p, 1) if model.exits else (), strict=False):
                product = np.maximum((x[0] - place) * (before[0] - place), 0)
                left = (exits == "") & (random.random(paths) < np.exp(-2 * product / (noise[0] ** 2 * _STEP)))
                times[left], exits[left] = (step - random.random(left.sum())) * _STEP, name
            if np.isclose(step * _STEP, _TIMES).any():
                own = x.T[len(snapshots) * self.count :][: self.count]
                snapshots[step * _STEP * self.time] = own * self.length
        if not model.exits:
            return snapshots
        import pandas

        return msbtm.Observations(pandas.DataFrame({"time": times * self.time, "exit": exits}), exit="exit")

"""One-dimensional equations, each written once for both the solver and the grid."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np

import msbtm
from validation.grid import GridSolution


@dataclass
class Case:
    """Functions take the array library `m` first. The start has a Gaussian of this width at each mean."""

    drift: object
    kernel: object
    diffusion: object
    means: tuple
    width: float
    bounds: tuple
    end: float
    periodic: bool = False
    frames: int = 5

    @property
    def times(self):
        return [float(f"{self.end * number / self.frames:.12g}") for number in range(1, self.frames + 1)]

    def problem(self):
        parts = [msbtm.Gaussian([mean], self.width**2) for mean in self.means]
        return msbtm.Problem(
            drift=lambda t, x: self.drift(jnp, t, x),
            kernel=self.kernel and (lambda x, y: self.kernel(jnp, x - y)),
            diffusion=(lambda t, x: self.diffusion(jnp, t, x)) if callable(self.diffusion) else self.diffusion,
            initial=parts[0] if len(parts) == 1 else msbtm.Mixture(parts),
            period=self.bounds[1] - self.bounds[0] if self.periodic else None,
        )

    @cached_property
    def grid(self):
        shifts = np.arange(-2, 3) * (self.bounds[1] - self.bounds[0]) if self.periodic else [0]
        centres = np.add.outer(self.means, shifts).ravel()
        return GridSolution(
            lambda t, x: self.drift(np, t, x),
            self.kernel and (lambda x, y: self.kernel(np, x - y)),
            lambda t, x: self.diffusion(np, t, x) if callable(self.diffusion) else self.diffusion,
            lambda x: np.exp(-(((x[:, None] - centres) / self.width) ** 2) / 2).sum(axis=1),
            self.bounds,
            self.times,
            self.periodic,
        )

    def solve(self, particles=2048, **arguments):
        return msbtm.solve(self.problem(), particles=particles, end=self.end, every=self.times[0], **arguments)

    def error_ratio(self, frames, variable="position"):
        """The worst frame's Wasserstein-1 error, over that of as many exact independent samples."""
        errors = [self.grid.wasserstein(t, frames[variable].sel(time=t).values) for t in self.times]
        return np.max(np.divide(errors, [self.grid.sampling_error(t, frames.sizes["particle"]) for t in self.times]))


def rescaled(length, duration):
    """A double well with a tanh attraction, in other units."""
    speed = length / duration
    return Case(
        lambda m, t, x: speed * (x / length - (x / length) ** 3),
        lambda m, gap: 0.5 * speed * m.tanh(gap / length),
        0.25 * length * speed,
        (0.2 * length,),
        0.4 * length,
        (-3 * length, 3 * length),
        5 * duration,
    )


CASES = {
    "tanh kernel": Case(lambda m, t, x: x - x**3, lambda m, g: m.tanh(2 * g), 0.3, (0.3,), 0.5, (-3.5, 3.5), 5),
    "D(x)": Case(lambda m, t, x: -x, None, lambda m, t, x: 0.3 + 0.25 * m.sin(2 * x), (1.0,), 0.4, (-5, 5), 5),
    "driven": Case(lambda m, t, x: x - x**3 + m.sin(2 * t), lambda m, g: 0.3 * g, 0.15, (-1,), 0.3, (-3, 3), 10),
    "length 1e-3": rescaled(1e-3, 1e-2),
    "length 1e3": rescaled(1e3, 50),
    "repulsion": Case(lambda m, t, x: -x, lambda m, g: -8 * g * m.exp(-4 * g**2), 0.05, (0.5,), 0.3, (-3, 3), 5),
    "two peaks": Case(lambda m, t, x: -m.tanh(x), None, 0.2, (-2, 1.5), 0.3, (-6, 6), 5),
    "tilted ring": Case(
        lambda m, t, x: 0.7 - m.sin(x), lambda m, g: m.sin(2 * g), 0.2, (2,), 0.6, (-np.pi, np.pi), 10, True
    ),
    "washboard": Case(lambda m, t, x: 2 * m.sin(4 * x) - 0.3 * x, None, 0.3, (0,), 1, (-6, 6), 5),
    "steep friction": Case(lambda m, t, x: -m.tanh(x / 0.03), None, 0.5, (1,), 0.5, (-6, 6), 4),
}
DOUBLE_WELL = Case(lambda m, t, x: x - x**3, lambda m, g: g, 0.3, (0.3,), 0.5, (-3, 3), 100, frames=200)
# A Brownian motor in nanometres: five teeth on a ring, and a start within one.
RATCHET = Case(
    lambda m, t, x: 1.207 * 5493 * (4 + m.sin(x * np.pi / 60)) * np.pi / 60,
    None,
    5493,
    (-150,),
    450**0.5,
    (-300, 300),
    2,
    periodic=True,
)

_KNOTS = np.linspace(-4, 4, 2001)
_SLOPES = np.diff(_KNOTS**4 / 4 - _KNOTS**2 / 2) / np.diff(_KNOTS)
# The force of a tabulated potential is constant between knots, so differentiation finds no divergence in it.
TABLE = Case(
    lambda m, t, x: -m.asarray(_SLOPES)[m.clip(m.floor((x + 4) * 250), 0, 1999).astype(int)],
    None,
    0.3,
    (0.3,),
    0.5,
    (-3.5, 3.5),
    2,
    frames=20,
)

# They come to rest, or nearly, long before they end.
SETTLING_DOWN = {
    "stiff": Case(lambda m, t, x: -100 * x**3, None, 1, (0,), 0.5, (-2.6, 2.6), 10),
    "barrier": Case(lambda m, t, x: x - x**3, None, 0.1, (1,), 0.2, (-2.2, 2.2), 30),
}

"""The seven equations, in a form that any entrant can take. This imports only numpy, since imports are on the clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

FRAMES = 50  # The intervals of time at which a decision's exits are counted


@dataclass
class Equation:
    drift: Callable  # Of an array library and a point
    diffusion: list
    mean: list  # The start is a Gaussian, or a point if it has no variance.
    variance: float
    end: float
    mean_field: Callable | None = None  # Of a cloud with a row for each coordinate. msbtm has these two built in.
    bound: float | None = None  # Paths leave at ± this.


def spring(xp, x):
    return (1 - 3.2 * xp.exp(-2 * xp.sum(x**2, axis=-1, keepdims=True))) * x


def _pull_of_swimmers(x):
    return -0.5 * np.float32([[0], [1]]) * (x[0] - x[0].mean())


def _push_of_swarm(cloud):
    """The direct sum, laid out as msbtm's own is, which is over ten times quicker than a plain `vmap`."""
    import jax

    x, y = cloud

    def add_sources(sums, sources):
        for source_x, source_y in sources:
            bump = jax.numpy.exp(-2 * ((x - source_x) ** 2 + (y - source_y) ** 2))
            sums = sums[0] + (x - source_x) * bump, sums[1] + (y - source_y) * bump
        return sums, None

    return 8 / len(x) * jax.numpy.stack(jax.lax.scan(add_sources, (0 * x, 0 * y), cloud.T.reshape(-1, 8, 2))[0])


def _turned_axes(dim):
    """Those of `validation.cases.Wells`, without the wait for `scipy.stats`."""
    axes, triangle = np.linalg.qr(np.random.RandomState(0).normal(size=(dim, dim)))
    return axes * np.sign(triangle.diagonal())


_AXES = _turned_axes(8)
_COUPLINGS = np.float32(np.random.default_rng(0).normal(size=(20, 20)) * 2 / 20**0.5)
EQUATIONS = {
    "swimmer": Equation(
        lambda xp, x: xp.array([x[1] - x[0] ** 3, -0.1 * x[1]]), [0, 0.1], [0, 0], 1, 2.5, _pull_of_swimmers
    ),
    "dumbbell": Equation(lambda xp, x: xp.array([x[1], 0, 0]) - spring(xp, x) / 2, [0.5] * 3, [0] * 3, 1, 10),
    "swarm": Equation(lambda xp, x: -(x[0] ** 2 + x[1] ** 2) * x, [0.1] * 2, [0.5, 0], 0.25, 2, _push_of_swarm),
    "wells": Equation(lambda xp, x: _AXES @ ((y := x @ _AXES) - y**3), [0.2] * 8, 0.2 * _AXES.sum(axis=1), 0.16, 3),
    "Thomas": Equation(lambda xp, x: xp.sin(xp.roll(x, -1)) - 0.2 * x, [0.02] * 3, [1, 0, 0.5], 0.1, 20),
    "rate network": Equation(lambda xp, x: _COUPLINGS @ xp.tanh(x) - x, [0.1] * 20, [0.3] * 20, 0.2, 8),
    "decision": Equation(lambda xp, x: xp.ones_like(x), [0.5], [0], 0, 5, bound=1),
}

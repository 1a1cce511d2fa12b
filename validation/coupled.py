"""Equations whose density is known at every point, most of them in many coupled dimensions."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

import msbtm
from validation.equations import CASES as ON_A_LINE
from validation.equations import Case
from validation.references import heun
from validation.steady import underdamped


class Exact:
    """A subclass has `problem()`, `end`, `entropy`, and at that time `log_density(x)` and `samples(count)`."""

    def solve(self, particles=8192, **arguments):
        return msbtm.solve(self.problem(), particles=particles, end=self.end, **arguments)


def _standard_normal(z):
    return -(z**2).sum(axis=-1) / 2 - z.shape[-1] / 2 * np.log(2 * np.pi)


@dataclass
class Bent(Exact):
    """A Gaussian that two shears bend, one after the other, and a current that circles along its level sets."""

    dim: int
    seed: int = 0
    diffusion, end = 0.3, 3.0

    @cached_property
    def _parts(self):
        random, half = np.random.default_rng(self.seed), self.dim // 2
        matrices, offsets = random.normal(size=(2, half, half)) * 1.2 / half**0.5, random.normal(size=(2, half)) / 2
        turn = random.normal(size=(self.dim, self.dim))
        return *matrices, *offsets, (turn - turn.T) / np.sqrt(2 * self.dim)

    def _bent(self, m, t, z):
        (first, second, one, other, _), (u, v), size = self._parts, m.split(z, 2, axis=-1), -m.expm1(-t)
        v = v + size * m.tanh(u @ first.T + one)
        return m.concatenate([u + size * m.tanh(v @ second.T + other), v], axis=-1)

    def _straightened(self, m, t, x):
        (first, second, one, other, _), (u, v), size = self._parts, m.split(x, 2, axis=-1), -m.expm1(-t)
        u = u - size * m.tanh(v @ second.T + other)
        return m.concatenate([u, v - size * m.tanh(u @ first.T + one)], axis=-1)

    def problem(self):
        mobility = self.diffusion * np.eye(self.dim) + self._parts[-1] / 2

        def drift(t, x):
            z, pull = jax.vjp(lambda x: self._straightened(jnp, t, x), x)
            return jax.jvp(lambda t: self._bent(jnp, t, z), (t,), (jnp.ones_like(t),))[1] - mobility @ pull(z)[0]

        return msbtm.Problem(drift=drift, diffusion=self.diffusion, initial=msbtm.Gaussian(np.zeros(self.dim), 1))

    def log_density(self, x):
        return _standard_normal(self._straightened(np, self.end, np.asarray(x, float)))

    def samples(self, count, fall=0):
        """With a `fall`, each is moved outwards until its log-density is that far below the typical one."""
        z = np.random.default_rng(1).normal(size=(count, self.dim))
        if fall:
            z *= np.sqrt(self.dim + 2 * fall) / np.linalg.norm(z, axis=1, keepdims=True)
        return self._bent(np, self.end, z)

    @property
    def entropy(self):
        return self.dim / 2 * np.log(2 * np.pi * np.e)


@dataclass
class Ring(Exact):
    """Double wells on a ring of springs, stirred. By the end it has settled, and a transfer matrix gives its mass."""

    dim: int
    diffusion, end = 0.4, 12.0
    _line = np.linspace(-3, 3, 301)

    def problem(self):
        def drift(t, x):
            gradient = x**3 - x + 0.6 * (2 * x - jnp.roll(x, 1) - jnp.roll(x, -1))
            return -gradient - 0.7 * (jnp.roll(gradient, 1) - jnp.roll(gradient, -1))

        return msbtm.Problem(drift=drift, diffusion=self.diffusion, initial=msbtm.Gaussian(np.zeros(self.dim), 0.6))

    def _link(self, x, y):
        """The energy of two neighbours, with half of each one's well, over D."""
        return (((x**2 - 1) ** 2 + (y**2 - 1) ** 2) / 8 + 0.3 * (x - y) ** 2) / self.diffusion

    @cached_property
    def _powers(self):
        transfer = np.exp(-self._link(self._line[:, None], self._line)) * (self._line[1] - self._line[0])
        return [np.linalg.matrix_power(transfer, power) for power in range(self.dim + 1)]

    def log_density(self, x):
        x = np.asarray(x, float)
        return -self._link(x, np.roll(x, 1, axis=-1)).sum(axis=-1) - np.log(self._powers[-1].trace())

    def samples(self, count):
        random, powers = np.random.default_rng(1), self._powers

        def drawn(odds):
            return (odds.cumsum(axis=1) < random.random((count, 1)) * odds.sum(axis=1, keepdims=True)).sum(axis=1)

        cells = [drawn(np.tile(powers[-1].diagonal(), (count, 1)))]
        for left in range(self.dim - 1, 0, -1):
            cells.append(drawn(powers[1][cells[-1]] * powers[left][cells[0]]))
        return self._line[np.transpose(cells)]

    @property
    def entropy(self):
        mass, pairs = self._powers[-1].trace(), self._powers[1] * self._powers[-2]
        return np.log(mass) + self.dim * np.sum(pairs * self._link(self._line[:, None], self._line)) / mass


@dataclass
class Swaying(Exact):
    """A chain in which each link shifts and widens the next, and which never comes to rest. No default was tuned on it.

    Unlike the others' at their ends, its drift is no matrix times its score.
    """

    dim: int
    diffusion, end = 0.25, 2.0

    @staticmethod
    def _law(m, t, before):
        """A coordinate's mean and the logarithm of its standard deviation, given the one before."""
        return 0.9 * m.sin(0.5 * t) * m.sin(before + t), 0.15 * t * m.tanh(before)

    def _log_density(self, m, t, x):
        mean, width = self._law(m, t, m.concatenate([0 * x[..., :1], x[..., :-1]], axis=-1))
        return _standard_normal((x - mean) * m.exp(-width)) - width.sum(axis=-1)

    def problem(self):
        def drift(t, x):
            before, one = jnp.append(0, x[:-1]), jnp.ones_like(t)
            (mean, _), in_time = jax.jvp(lambda t: self._law(jnp, t, before), (t,), (one,))
            along = jax.jvp(lambda before: self._law(jnp, t, before), (before,), (jnp.ones_like(x),))[1]
            own, passed_on = (rise + (x - mean) * widening for rise, widening in (in_time, along))
            velocity = [own[0]]
            for axis in range(1, self.dim):
                velocity.append(own[axis] + passed_on[axis] * velocity[-1])
            return jnp.stack(velocity) + self.diffusion * jax.grad(lambda x: self._log_density(jnp, t, x))(x)

        return msbtm.Problem(drift=drift, diffusion=self.diffusion, initial=msbtm.Gaussian(np.zeros(self.dim), 1))

    def log_density(self, x):
        return self._log_density(np, self.end, np.asarray(x, float))

    def samples(self, count):
        columns = [np.zeros(count)]
        for z in np.random.default_rng(1).normal(size=(self.dim, count)):
            mean, width = self._law(np, self.end, columns[-1])
            columns.append(mean + z * np.exp(width))
        return np.column_stack(columns[1:])

    @property
    def entropy(self):
        return -self.log_density(self.samples(2**20)).mean()


@dataclass
class OnAGrid(Exact):
    """One of `validation.equations`, or the like."""

    case: Case
    walled: bool = False

    def __post_init__(self):
        self.end, self.entropy = self.case.end, self.case.grid.entropy(self.case.end)

    def problem(self):
        return replace(self.case.problem(), bounds=self.case.bounds if self.walled else None)

    def log_density(self, x):
        return self.case.grid.log_density(self.end, np.ravel(x))

    def samples(self, count):
        x, cumulative = self.case.grid.cumulative(self.end)
        return np.interp(np.random.default_rng(1).random((count, 1)), cumulative, x)


class Underdamped(Exact):
    """`validation.steady`'s particle in a double well, with noise on its velocity alone, long after it has settled."""

    end, _steady = 70.0, underdamped()
    problem, log_density, samples = lambda self: self._steady.problem, _steady.log_density, _steady.samples
    entropy = property(lambda self: self._steady.entropy)


# Between walls, with noise that varies and a force that is switched on
WALLED = Case(
    lambda m, t, x: m.where(t > 0.5, -1.5, 0.5) + m.sin(3 * x),
    None,
    lambda m, t, x: 0.3 + 0.2 * x,
    (0.6,),
    0.3,
    (0, 1),
    1,
)
CASES = {
    f"{family.__name__.lower()} {dim}": family(dim)
    for family, dims in ((Bent, (4, 10, 20)), (Ring, (6, 16)), (Swaying, (4, 8)))
    for dim in dims
} | {"walled": OnAGrid(WALLED, True), "mean field": OnAGrid(ON_A_LINE["tanh kernel"]), "underdamped": Underdamped()}


def swimmer_histogram(paths=2**22, width=0.05):
    """The centres of the swimmer's cells at t = 2.5 that hold enough paths, with each one's mass and log-density."""
    start = np.random.default_rng(0).normal(size=(paths, 2))

    def drift(t, x, m):  # By symmetry the mean stays 0.
        return np.stack([x[1] - x[0] * x[0] * x[0], -0.1 * x[1] - 0.5 * x[0]])

    x = heun(drift, [0, 0.1], heun(drift, [0, 0.1], start, 0.1, 0.01), 2.4, 0.025, seed=1)
    edges = np.arange(-4, 4.001, width)
    counts = np.histogram2d(*x.T, [edges, edges])[0]
    masses, centres = (counts + counts[::-1, ::-1]).ravel() / (2 * paths), edges[1:] - width / 2
    points, held = np.stack(np.meshgrid(centres, centres, indexing="ij"), -1).reshape(-1, 2), masses * paths > 20
    return points[held], masses[held] / masses[held].sum(), np.log(masses[held] / width**2)

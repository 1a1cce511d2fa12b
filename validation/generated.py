"""Random equations of the kinds that applied mathematicians write, with truths that share nothing with the solver.

Lengths and relaxation times are about 1. Truths are kept under build/. To compute some ahead of a run:
python -m validation.generated FIRST LAST
"""

import hashlib
import inspect
import os
import sys
from functools import cached_property
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import msbtm
from validation.cases import LEVELS, Judged
from validation.grid import GridSolution
from validation.references import heun

TUNING, REPORT = range(20), range(100, 160)
CACHE = Path(__file__).parents[1] / "build" / "references"
_SOURCE = Path(__file__).read_text() + inspect.getsource(heun) + inspect.getsource(GridSolution)
_VERSION = hashlib.sha256(_SOURCE.encode()).hexdigest()[:12]


def _column(random, low, high, dim):
    return np.float32(random.uniform(low, high, (dim, 1)))


def _log_uniform(random, low, high):
    return float(low * (high / low) ** random.random())


def _springs(dim):
    """The Laplacian of a chain with free ends."""
    differences = np.diff(np.eye(dim), axis=0)
    return np.float32(differences.T @ differences)


# Each model returns a drift `(m, x)`, for the array library m and points (d, n), and a step that resolves it.


def wells(random, dim):
    """A Ginzburg-Landau chain, whose sites have one well or two."""
    linear = np.diag(_column(random, -0.5, 1.3, dim)[:, 0]) - random.uniform(0.15, 0.6) * _springs(dim)
    tilt = _column(random, -0.2, 0.2, dim)
    return lambda m, x: linear @ x - x * x * x + tilt, 0.04


def ridges(random, dim):
    """A turned bowl with ridges and valleys, like the posterior of a robust regression."""
    axes = ortho_group.rvs(dim, random_state=random) if dim > 1 else np.eye(1)
    bowl = np.float32(axes * random.uniform(0.6, 2, dim) @ axes.T)
    normals = random.normal(size=(dim // 2 + 2, dim))
    normals = np.float32(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    pushes, offsets = normals.T * _column(random, -0.7, 1.1, len(normals)).T, _column(random, -1, 1, len(normals))
    return lambda m, x: pushes @ m.tanh(2 * normals @ x + offsets) - bowl @ x, 0.06


def rotors(random, dim, driven=False):
    """Phases on a chain, each pinned by a substrate."""
    pinning, coupling = _column(random, 0.3, 1.3, dim), random.uniform(0.3, 0.9)
    torque, differences = _column(random, 0.2, 1.4, dim) * driven, np.float32(np.diff(np.eye(dim), axis=0))
    return (
        lambda m, x: torque - pinning * m.sin(x) - coupling * differences.T @ m.sin(differences @ x),
        0.035 if driven else 0.05,
    )


def driven_rotors(random, dim):
    return rotors(random, dim, driven=True)


def stirred(random, dim):
    """A gradient flow that also runs along its potential's contours."""
    (force, step), turn = (wells, ridges)[random.integers(2)](random, dim), random.normal(size=(dim, dim))
    mobility = np.float32(np.eye(dim) + random.uniform(0.4, 1) * (turn - turn.T) / np.sqrt(2 * dim))
    return lambda m, x: mobility @ force(m, x), 0.7 * step


def oscillators(random, dim):
    """Coupled Stuart-Landau oscillators. In an odd dimension the last coordinate has no partner."""
    pair = np.arange(dim) // 2
    partners = np.float32(pair[:, None] == pair)
    turn = (np.tril(partners, -1) - np.triu(partners, 1)) * random.uniform(0.6, 1.6, dim)[pair]
    linear = np.float32(turn + np.diag(random.uniform(0.3, 1.2, dim)[pair]) - random.uniform(0.1, 0.3) * _springs(dim))
    return lambda m, x: linear @ x - x * (partners @ (x * x)), 0.025


def _inertial(model, random, dim):
    """Positions, then momenta. In an odd dimension the last coordinate is a coloured force on the first momentum."""
    half, friction = dim // 2, random.uniform(0.5, 1.5)
    force, heard = model(random, half)[0], np.eye(half, dim % 2, dtype=np.float32)

    def drift(m, x):
        q, p, u = x[:half], x[half : 2 * half], x[2 * half :]
        return m.concatenate([p, force(m, q) - friction * p + (heard @ u if dim % 2 else 0), -u])

    return drift, 0.03


def langevin(random, dim):
    return _inertial((wells, ridges)[random.integers(2)], random, dim)


def pendulums(random, dim):
    return _inertial(driven_rotors, random, dim)


def lorenz(random, dim):
    """Of 1963 in three dimensions and of 1996 in more, centred, and in units that make both of order 1."""
    rayleigh, forcing = random.uniform(25, 32), random.uniform(5, 8)

    def three(m, x):
        u, v, w = x
        return m.stack([2 * (v - u), u * ((rayleigh - 25) / 5 - 2 * w) - v / 5, 2 * u * v - 8 / 15 * (w + 2.5)])

    def more(m, x):
        ring = m.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * (ring[1:-2] + 0.5) - x / 4 + (forcing - 2) / 16

    return three if dim == 3 else more, 0.02


def thomas(random, dim):
    damping = random.uniform(0.15, 0.25)
    return lambda m, x: m.sin(2 * m.roll(x, -1, axis=0)) - 2 * damping * x, 0.04


def network(random, dim):
    """Random couplings above the gain at which a large network turns chaotic."""
    couplings = np.float32(random.normal(size=(dim, dim)) * random.uniform(1.5, 2.5) / dim**0.5)
    return lambda m, x: couplings @ m.tanh(x) - x, 0.06


def _model(random, dim, flow, periodic, degenerate):
    if flow == "chaotic":
        return random.choice([lorenz, thomas, network] if dim >= 8 else [lorenz, thomas])
    if flow == "circulating" and degenerate and random.random() < 0.7:
        return pendulums if periodic else langevin
    if periodic:
        return rotors if flow == "gradient" else driven_rotors
    return random.choice([wells, ridges] if flow == "gradient" else [stirred, oscillators])


class Generated(Judged):
    """`kinds` is the set of words in `name`. A periodic coordinate is judged through a cosine."""

    def __init__(self, seed):
        self.seed, random = seed, np.random.default_rng(seed)
        dim = self.dim = round(_log_uniform(random, 0.75, 32.5))
        # The cost of a reference grows as the particles times the dimension.
        self.particles = int(random.choice([2048, 4096 if dim <= 8 else 2048]))
        self.end = float(f"{_log_uniform(random, 1, 30):.2g}")

        # Kinds are drawn independently, and dropped only where they make no sense.
        periodic, degenerate, varying, kinked, walled, interacting, mixed = random.random(7) < np.array(
            [0.2, 0.3 * (dim > 1), 0.2, 0.25, 0.25, 0.45, 0.3]
        )
        flow = str(random.choice(["gradient", "circulating", "chaotic"][: min(dim + periodic * (dim == 1), 3)]))
        model = _model(random, dim, flow, periodic, degenerate)
        self._own, self.step = model(random, dim)
        inertial, axes = model in (langevin, pendulums), np.arange(dim)
        self.circles = axes < {rotors: dim, driven_rotors: dim, pendulums: dim // 2}.get(model, 0)
        self._on_torus = bool(self.circles.all())

        # A coordinate without noise has a neighbour with some.
        self._noisy = axes >= dim // 2 if inertial else (axes % 2 == 0) | ~degenerate
        self._levels = _log_uniform(random, 0.05, 0.6) * _column(random, 0.7, 1.3, dim) * self._noisy[:, None]
        self._variation = random.uniform(0.3, 0.8) if varying else 0

        self._kink = str(random.choice(["abs", "relu", "sign"])) if kinked else None
        self._kinks = _column(random, 0.2, 0.5, dim) * self._noisy[:, None]

        # Forces act on momenta, not on positions.
        fields = ["separable", "statistics"] if self._on_torus else ["linear", "separable", "statistics"]
        self._field = str(random.choice(fields)) if interacting else None
        self._strengths = np.float32(random.uniform(0.2, 1) * (self._noisy | (not inertial)))[:, None]

        count = random.integers(2, 5) if mixed else 1
        self._weights = random.dirichlet(np.full(count, 4))
        self._means = random.normal(size=(count, dim)) * 0.7
        self._widths = _log_uniform(random, 0.2, 0.7) * random.uniform(0.8, 1.25, (count, dim))
        if self.circles.sum() > 4:  # msbtm refuses a Gaussian that wraps around many periods.
            self._widths = np.minimum(self._widths, 0.6)

        self.walls = {}
        if walled and not inertial and not self._on_torus:
            for axis in random.permutation(axes[self._noisy])[: random.integers(1, 5)]:
                low, length = random.uniform(-1, 0), random.uniform(1.8, 2.6)
                self.walls[int(axis)] = low, low + length if random.random() < 0.4 else None
                # The start keeps four widths clear of the walls, so that next to none of it is cut off.
                self._means[:, axis] = low + random.uniform(0.7, length - 0.7, count)
                self._widths[:, axis] = random.uniform(0.12, 0.17, count)
        # A jump or a wall costs the scheme its second order.
        self.step = min(self.step * (0.5 if self._kink == "sign" else 0.7 if self.walls else 1), self.end / 50)

        words = [flow, model.__name__.replace("_", "-"), self._kink, self._field and f"{self._field}-field"]
        flags = {"degenerate": degenerate, "varying": varying, "walls": self.walls, "periodic": self.circles.any()}
        words = [*filter(None, words), *(word for word, on in (flags | {"mixture": mixed}).items() if on)]
        self.name, self.kinds = " ".join(words), set(words)

    def _drift(self, m, x):
        if not self._kink:
            return self._own(m, x)
        y = m.sin(x) if self._on_torus else x
        # None of these outgrows the confining force.
        kink = m.sign(y) if self._kink == "sign" else 0.5 * m.abs(y) if self._kink == "abs" else 2 * (y + m.abs(y))
        return self._own(m, x) - self._kinks * kink

    def _diffusion(self, m, x):
        return self._levels * (1 + self._variation * (m.sin(x) if self._on_torus else 1 - 2 / (1 + x * x)))

    def _diffusion_slope(self, x):
        return self._levels * self._variation * (np.cos(x) if self._on_torus else 4 * x / (1 + x * x) ** 2)

    def _sources(self, m, y):
        """One or two blocks of d rows, on whose means the mean field depends."""
        if self._on_torus:
            return m.concatenate([m.cos(y), m.sin(y)]) if self._field == "separable" else m.cos(y)
        y = m.where(self.circles[:, None], 0, y)  # A pendulum's angle has no part in the mean field.
        return y if self._field == "linear" else y * y if self._field == "statistics" else 1 + m.tanh(y)

    def _pull(self, m, x, means):
        """The mean field, which the drift loses. It is affine in the means, so the grid can take it as a kernel."""
        if self._field == "separable" and self._on_torus:  # Kuramoto's
            return self._strengths * (m.sin(x) * means[: self.dim] - m.cos(x) * means[self.dim :])
        if self._field == "separable":  # A synapse's conductance
            return self._strengths / 2 * means * (x - 1)
        if self._field == "statistics":  # A stiffness that the cloud sets
            return self._strengths * means * (m.sin(x) if self._on_torus else x / 2)
        return self._strengths * (x - means)

    def problem(self):
        def pointwise(function):
            return lambda x, *rest: function(jnp, x[:, None], *(each[:, None] for each in rest))[:, 0]

        drift, diffusion, sources, pull = map(pointwise, (self._drift, self._diffusion, self._sources, self._pull))
        terms = {"drift": lambda t, x: drift(x)}
        if self._field == "linear":
            terms["kernel"] = msbtm.LinearKernel(self._strengths[:, 0])
        elif self._field == "separable":
            units = np.eye(self.dim * (1 + self._on_torus), dtype=np.float32)
            terms["kernel"] = msbtm.SeparableKernel(lambda x: self._pull(jnp, x[:, None], units), sources)
        elif self._field == "statistics":
            terms = {"drift": lambda t, x, means: drift(x) - pull(x, means), "statistics": sources}
        if self.walls:
            terms["bounds"] = [self.walls.get(axis) for axis in range(self.dim)]
        if self.circles.any():
            terms["period"] = [2 * np.pi if circle else None for circle in self.circles]
        parts = [msbtm.Gaussian(mean, width**2) for mean, width in zip(self._means, self._widths, strict=True)]
        return msbtm.Problem(
            diffusion=(lambda t, x: diffusion(x)) if self._variation else self._levels[:, 0],
            initial=parts[0] if len(parts) == 1 else msbtm.Mixture(parts, self._weights),
            **terms,
        )

    def solve(self, particles=None, **arguments):
        return super().solve(particles or self.particles, **arguments)

    def observed(self, x):
        # The shift makes a drift in the wrong direction show.
        return np.where(self.circles, np.cos(x - 1), x)

    def simulate(self, paths, step, seed=0):
        random = np.random.default_rng([self.seed, seed, 1])
        # A mean field can amplify an error in the start's mean, so that and the parts' shares are made exact.
        parts = np.searchsorted(np.cumsum(self._weights), (np.arange(paths) + 0.5) / paths)
        normals = random.normal(size=(paths, self.dim))
        x = self._means[parts] + self._widths[parts] * (normals - normals.mean(axis=0))
        for axis, (low, high) in self.walls.items():
            x[:, axis] = np.clip(x[:, axis], low, high)  # It moves at most 2 in 100,000.

        def drift(t, x, means):
            total = self._drift(np, x)
            total = total - self._pull(np, x, means) if self._field else total
            return total + self._diffusion_slope(x) if self._variation else total  # From the flux form to Itô's

        diffusion = (lambda x: self._diffusion(np, x)) if self._variation else self._levels[:, 0]
        statistics = self._field and (lambda x: self._sources(np, x))
        return heun(drift, diffusion, x, self.end, step, statistics, self.walls, [self.seed, seed, 2])

    @cached_property
    def grid(self):
        """Only for d = 1."""
        reach = np.pi if self._on_torus else 5 if "wells" in self.kinds else 9
        low, high = self.walls.get(0, (-reach, None))
        high, cells = reach if high is None else high, 1000
        # A face takes the drift's mean between two centres, so that a jump acts where it is.
        offsets = (np.arange(32)[:, None] - 15.5) / 32 * (high - low) / cells
        images = 2 * np.pi * np.arange(-2, 3)[:, None, None] if self._on_torus else np.zeros((1, 1, 1))

        def density(x):
            bumps = np.exp(-(((x + images - self._means) / self._widths) ** 2) / 2) / self._widths
            return self._weights @ bumps.sum(axis=0)

        speeds = self._drift(np, (np.linspace(low, high, cells + 1)[1:] + offsets).reshape(1, -1)).reshape(32, -1)
        return GridSolution(
            lambda t, x: speeds.mean(axis=0),
            self._field and (lambda x, y: self._pull(np, x, self._sources(np, y[None]))),
            lambda t, x: self._diffusion(np, x[None])[0],
            density,
            (low, high),
            [self.end],
            self._on_torus,
            cells,
        )

    def _tabulated(self):
        """For each coordinate, some values and the cumulative there."""
        if self.dim == 1:
            values, cumulative = self.grid.cumulative(self.end)
            x = np.interp((np.arange(2**20) + 0.5) / 2**20, cumulative, values)[:, None]
        else:
            x = self.simulate(64 * self.particles, self.step)
        assert np.isfinite(x).all(), f"The reference of equation {self.seed} diverged."
        tables = []
        for column in np.sort(self.observed(x).T):
            # Quantiles resolve the peaks, and even values the gaps between them.
            values = np.sort(np.append(np.quantile(column, LEVELS), np.linspace(column[0], column[-1], 200)))
            tables.append([values, np.searchsorted(column, values) / len(column)])
        return np.float32(tables)

    @cached_property
    def truths(self):
        path = CACHE / f"{self.seed}-{_VERSION}.npy"
        if not path.exists():
            CACHE.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}.npy")  # Another process may be reading the same seed.
            np.save(draft, self._tabulated())
            draft.replace(path)
        grids = [(np.linspace(table[0, 0], table[0, -1], 20_001), table) for table in np.load(path).astype(float)]
        return [(values, np.interp(values, *table)) for values, table in grids]


def generated(seed):
    """Defaults are chosen on the seeds in `TUNING`, and reported on those in `REPORT`."""
    return Generated(seed)


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        print(number, generated(number).name, len(generated(number).truths), flush=True)

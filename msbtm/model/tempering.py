"""Sample a density that is known up to a constant, and find the constant, by sequential Monte Carlo.

Chains start from a reference q of known mass, and pass through the densities q¹⁻ᵝ pᵝ as β rises to 1. At each β they
are weighted, resampled and moved by Hamiltonian Monte Carlo. The product of the mean weights estimates p's mass.

`run` chooses each β and each move on the host, with a call to the device for every move. `repeat` takes over the
choices of one such run for many sets of chains, in a single call.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.compilation.effort import Use
from msbtm.compilation.functions import Compiled
from msbtm.model.user_code import full_precision

CHAINS, REPEATS_AT_ONCE = 4096, 32
_MOST_LEVELS = 1000
_EFFECTIVE_SHARE = 0.6  # β rises so that this share of the chains stays effective after each weighting.
_LEAST_REPEATED_SHARE = 0.3  # If fewer stay effective, another run's choices do not suit these chains.
_TRANSITIONS, _LAST_TRANSITIONS, _LEAPFROGS = 3, 10, 5
_ACCEPTANCE = 0.75  # The step is tuned until this share of the moves is accepted.
_SHORTEST_STEP = 0.2  # Each chain takes a random share of the step, from this up to 1, so that no orbit repeats.
_CLIPPED = (0.5, 99.5)  # Percentiles, so that a few chains far out do not set the scale of the moves


class ReferenceLaw(NamedTuple):
    """The reference q, which is Student's t distribution. With many degrees of freedom it is nearly a Gaussian."""

    centre: Any
    root: Any  # A square root of the scale matrix
    whitening: Any  # The inverse of `root`
    freedom: Any

    @classmethod
    def of(cls, centre: np.ndarray, root: np.ndarray, freedom: float) -> "ReferenceLaw":
        return cls(centre, root, np.linalg.inv(root), freedom)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        widths = np.sqrt(self.freedom / random.chisquare(self.freedom, (CHAINS, 1)))
        return self.centre + widths * random.normal(size=(CHAINS, len(self.centre))) @ self.root.T

    def log_shape(self, u: jax.Array) -> jax.Array:
        """The log-density at one point, up to a constant."""
        return (
            -(self.freedom + len(u)) / 2 * jnp.log1p(jnp.sum((self.whitening @ (u - self.centre)) ** 2) / self.freedom)
        )

    @property
    def log_mass(self) -> float:
        """The logarithm of the integral of exp(`log_shape`)."""
        dim, freedom = len(self.centre), self.freedom
        gammas = math.lgamma(freedom / 2) - math.lgamma((freedom + dim) / 2)
        return gammas + dim / 2 * math.log(freedom * math.pi) + np.linalg.slogdet(self.root)[1]


class ChainMove(NamedTuple):
    """The choices for one Hamiltonian move of all the chains."""

    rise: Any  # The rise of β just before this move
    level: Any  # β
    root: Any  # A square root of the inverse mass matrix
    step: Any  # The longest leapfrog step


class Tempered(NamedTuple):
    """The chains' last positions, the logarithm of p's estimated mass, and the moves that led there."""

    draws: np.ndarray
    log_mass: float
    moves: list[ChainMove]


class Tempering:
    """Draws from one log-density on unbounded coordinates."""

    def __init__(self, log_density: Callable[[jax.Array], jax.Array], logarithmic: np.ndarray, key: Any) -> None:
        """`logarithmic` marks the coordinates that are the logarithm of a distance, and so are never large.

        `key` identifies the log-density in the keys of compiled programs.
        """
        self._logarithmic, self._dim = logarithmic, len(logarithmic)
        self._transition = Compiled(functools.partial(_transition, log_density), key, Use.MOST)
        self._repeats = Compiled(functools.partial(_repeats, log_density), key and (key, "repeats"), Use.MOST)
        self._standard = ReferenceLaw.of(np.zeros(self._dim), np.eye(self._dim), 1.0)

    def widest_reference(self) -> ReferenceLaw | None:
        """A reference so wide that it is flat across all of p's peaks, but that still has draws where p is not 0.

        Returns None if no width has such draws.
        """
        normals = np.random.default_rng(0).normal(size=(CHAINS, self._dim))
        tried = normals * np.where(self._logarithmic, 3, np.geomspace(1e-6, 1e9, CHAINS)[:, None])
        widest = max(1e3, 30 * np.abs(tried[self._values(tried).argmax()]).max())
        for width in widest * np.logspace(0, -12, 25):
            widths = np.where(self._logarithmic, min(width, 8), width)
            if np.isfinite(self._values(normals * widths)).mean() > 0.01:
                return ReferenceLaw.of(np.zeros(self._dim), np.diag(widths), 1e3)
        return None

    def reference_around(self, u: np.ndarray) -> ReferenceLaw:
        """A reference with the mean and scale of these draws, and heavy tails."""
        return ReferenceLaw.of(u.mean(axis=0), _root(_clipped_covariance(u)), 4.0 + self._dim)

    def falls_off(self, u: np.ndarray) -> bool:
        """Whether there is little mass far beyond these draws, along each coordinate and each principal axis."""
        spread, typical = u.std(axis=0), np.median(self._values(u))
        axes = np.vstack([np.eye(self._dim), np.linalg.eigh(np.corrcoef(u.T))[1].T])
        reach = 1e3
        far = self._values(u + reach * np.resize(np.vstack([axes, -axes]), u.shape) * spread)
        return bool(np.isfinite(typical) and (far + math.log(reach) > typical).mean() < 0.1 / self._dim)

    def run(self, reference: ReferenceLaw, random: np.random.Generator) -> Tempered | None:
        """Temper one set of chains from the reference to p. Returns None if they run away."""
        moves = []
        u, level, log_mass, step = reference.draw(random), 0.0, reference.log_mass, self._dim**-0.25
        for _ in range(_MOST_LEVELS):
            gains = self._at(u, reference, level)[0]
            if not np.isfinite(largest := gains.max()):
                return None
            rise = _rise(gains - largest, 1 - level)
            weights = np.exp(rise * (gains - largest))
            log_mass += rise * largest + math.log(weights.mean())
            level = 1.0 if rise == 1 - level else level + rise
            places = (np.arange(CHAINS) + random.random()) / CHAINS * weights.sum()
            u = u[np.minimum(np.searchsorted(np.cumsum(weights), places), CHAINS - 1)]
            # With separate peaks the chains' covariance is far wider than one peak. That of their gradients measures
            # a single peak, so the mass matrix takes both.
            curvature = _clipped_covariance(self._at(u, reference, level)[1])
            try:
                inverse = np.linalg.inv(_root(_clipped_covariance(u)))
                root = np.linalg.inv(_root((curvature + inverse.T @ inverse) / 2)).T
            except np.linalg.LinAlgError:
                return None
            for turn in range(_LAST_TRANSITIONS if level == 1 else _TRANSITIONS):
                moves.append(ChainMove(0.0 if turn else rise, level, root, step))
                steps = step * random.uniform(_SHORTEST_STEP, 1, (CHAINS, 1))
                noise = random.standard_normal(u.shape, np.float32), random.exponential(size=CHAINS)
                moved, accepted = self._transition(u, reference, level, root, steps, *noise, _LEAPFROGS)[:2]
                u, step = np.asarray(moved, float), step * math.exp(2 * (float(accepted) - _ACCEPTANCE))
            if level == 1:
                return Tempered(u, float(log_mass), moves)
        return None

    def repeat(
        self, reference: ReferenceLaw, moves: list[ChainMove], randoms: list[np.random.Generator]
    ) -> list[np.ndarray | None]:
        """Temper a set of chains with these moves for each of up to `REPEATS_AT_ONCE` generators.

        Returns each set's draws, or None for a set in which too few chains stayed effective.
        """
        starts, seeds = np.zeros((REPEATS_AT_ONCE, CHAINS, self._dim)), np.zeros((REPEATS_AT_ONCE, 2), np.uint32)
        for place, random in enumerate(randoms):
            starts[place], seeds[place] = reference.draw(random), random.integers(2**32, size=2)
        stacked = ChainMove(*map(np.array, zip(*moves, strict=True)))
        ends, suited = jax.device_get(self._repeats(starts, seeds, len(randoms), reference, stacked))
        return [ends[place].astype(float) if suited[place] else None for place in range(len(randoms))]

    def _at(self, u: np.ndarray, reference: ReferenceLaw, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each point: log(p/q), the gradient of the tempered log-density, and log p.

        They come from a move of length 0, so that no second program is compiled.
        """
        still = np.zeros((CHAINS, 1)), np.zeros(u.shape, np.float32), np.zeros(CHAINS)
        own, shape, gradient = self._transition(u, reference, level, np.eye(self._dim), *still, 0)[2]
        return np.asarray(own, float) - np.asarray(shape, float), np.asarray(gradient, float), np.asarray(own, float)

    def _values(self, u: np.ndarray) -> np.ndarray:
        return self._at(u, self._standard, 1.0)[2]


def _transition(
    log_density: Callable[[jax.Array], jax.Array],
    u: jax.Array,
    reference: ReferenceLaw,
    level: jax.Array,
    root: jax.Array,
    steps: jax.Array,
    momenta: jax.Array,
    allowances: jax.Array,
    leapfrogs: jax.Array | int,
) -> tuple[jax.Array, jax.Array, Any]:
    """One Hamiltonian move. Returns the chains, the share that accepted, and the proposals' log p, log q and gradient.

    A chain accepts if its energy rises by less than its `allowance`, which is an exponential draw.
    """

    def tempered(point: jax.Array) -> tuple[jax.Array, Any]:
        own, shape = log_density(point), reference.log_shape(point)
        return level * own + (1 - level) * shape, (own, shape)

    def leapfrog(turn: jax.Array, carry: Any) -> Any:
        """Turn 0 only evaluates the start, so that the density is compiled once."""
        u, momenta, energy, _, (_, _, gradient) = carry
        lengths = jnp.where(turn > 0, steps, 0)
        momenta += lengths / 2 * gradient @ root
        u += lengths * momenta @ root.T
        (value, parts), gradient = jax.vmap(jax.value_and_grad(tempered, has_aux=True))(u)
        gradient = jnp.nan_to_num(gradient, posinf=0, neginf=0)
        momenta += lengths / 2 * gradient @ root
        now = jnp.sum(momenta**2, axis=1) / 2 - value
        return u, momenta, jnp.where(turn > 0, energy, now), now, (*parts, gradient)

    zeros = jnp.zeros(len(u), u.dtype)
    with full_precision():
        first = u, momenta.astype(u.dtype), zeros, zeros, (zeros, zeros, jnp.zeros_like(u))
        moved, _, before, after, there = jax.lax.fori_loop(0, leapfrogs + 1, leapfrog, first)
    accepted = after - before < allowances
    return jnp.where(accepted[:, None], moved, u), accepted.mean(), there


def _repeats(
    log_density: Callable[[jax.Array], jax.Array],
    starts: jax.Array,
    seeds: jax.Array,
    count: jax.Array,
    reference: ReferenceLaw,
    moves: ChainMove,
) -> tuple[jax.Array, jax.Array]:
    """Temper the first `count` sets of chains with the given moves. Returns their ends, and whether the moves suited.

    The sets go one after another, so that no result depends on a set's place, and memory is needed for one only.
    """

    def weigh_and_move(u: jax.Array, given: tuple[ChainMove, jax.Array]) -> tuple[jax.Array, jax.Array]:
        move, key = given
        # All random numbers come from one call, since each call takes long to compile.
        uniforms = jax.random.uniform(key, (CHAINS, u.shape[1] + 3), u.dtype) + jnp.finfo(u.dtype).eps / 2
        with full_precision():
            gains = jax.vmap(lambda point: log_density(point) - reference.log_shape(point))(u)
        weights = jnp.exp(move.rise * (gains - gains.max()))
        suited = weights.sum() ** 2 >= _LEAST_REPEATED_SHARE * jnp.isfinite(gains).sum() * jnp.sum(weights**2)
        # The running sum is in integers, since rounding would give a chance to chains of no weight.
        ends = jnp.cumsum(jnp.round(weights * (2**30 / CHAINS)).astype(np.int32))
        places = jnp.minimum(((jnp.arange(CHAINS) + uniforms[0, 0]) / CHAINS * ends[-1]).astype(np.int32), ends[-1] - 1)
        u = jnp.where(move.rise > 0, u[jnp.searchsorted(ends, places, side="right")], u)
        steps = move.step * (_SHORTEST_STEP + (1 - _SHORTEST_STEP) * uniforms[:, 1:2])
        allowances = -jnp.log(uniforms[:, 2])
        momenta = math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[:, 3:] - 1)
        moved = _transition(log_density, u, reference, move.level, move.root, steps, momenta, allowances, _LEAPFROGS)
        return moved[0], suited | (move.rise == 0)

    def temper(place: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        keys = jax.random.split(jax.random.wrap_key_data(seeds[place], impl="threefry2x32"), len(moves.rise))
        u, suited = jax.lax.scan(weigh_and_move, starts[place], (moves, keys))
        return found[0].at[place].set(u), found[1].at[place].set(suited.all())

    return jax.lax.fori_loop(0, count, temper, (starts, jnp.zeros(len(starts), bool)))


def _rise(gains: np.ndarray, most: float) -> float:
    """The largest rise of β that leaves enough effective chains. `gains` are at most 0."""
    gains = gains[np.isfinite(gains)]

    def allowed(rise: float) -> bool:
        weights = np.exp(rise * gains)
        return bool(weights.sum() ** 2 >= _EFFECTIVE_SHARE * len(gains) * (weights @ weights))

    if allowed(most):
        return most
    low, high = 1e-40, most
    for _ in range(14):
        low, high = (middle, high) if allowed(middle := math.sqrt(low * high)) else (low, middle)
    return low


def _clipped_covariance(rows: np.ndarray) -> np.ndarray:
    return np.cov(np.clip(rows, *np.percentile(rows[::4], _CLIPPED, axis=0)).T)


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + 1e-10 * np.diag(covariance.diagonal()))

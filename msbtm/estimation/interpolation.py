"""The log-density between the particles, from its values on them."""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import solve
from scipy.spatial import KDTree
from scipy.special import gammaln

from msbtm.estimation.audit import Sample
from msbtm.estimation.ridges import Chart, Ridges
from msbtm.model.bounds import Bounds
from msbtm.model.warp import Warp

_REGRESSED = 16_384
_HELD_OUT = 256
_NEIGHBOURS, _CLOSEST = 24, 6
# How far a trusted point's log-density may be below every particle's.
_MARGIN = 0.5
_SHARE = 0.2  # Of one particle's mass
_SHARE_TRUSTED = 0.993  # Of the particles, were each left out in turn
# How much being beyond an edge adds to a point's surprise, and how thin a direction of its neighbours still counts.
_LOPSIDED, _SHARPNESS = 8, 10
_SURROUNDED = 0.65  # On an edge that share is about 3/4.
_TRAINING_UPDATES, _TRAINING_BATCH, _LEARNING_RATE = 80, 2048, 0.06
_AT_ONCE = 4096


class Between:
    """An `Interpolant` in the warped coordinates. Beyond the bounds the density is 0."""

    def __init__(self, sample: Sample, periods: np.ndarray, hints: np.ndarray, bounds: Bounds, warp: Warp) -> None:
        self._bounds, self._warp = bounds, warp
        # Particles that coincide say nothing about how far the evidence reaches.
        distinct = np.sort(np.unique(sample.position, axis=0, return_index=True)[1])
        sample = Sample(*(part[distinct] for part in sample))
        self._inner = Interpolant(
            warp(sample.position), sample.log_density - self._gain(sample.position), periods, hints
        )
        self.error = self._inner.error

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, trusted), inside = self._inner(self._warp(points)), self._bounds.contains(points)
        return np.where(inside, values + self._gain(points), -np.inf), trusted | ~inside

    def _gain(self, x: np.ndarray) -> np.ndarray:
        return np.log(self._warp.slopes(x)).sum(axis=1)


class Interpolant:
    """A regression on ridge functions, plus an interpolation of its residuals among neighbours.

    At a particle it gives that particle's value. The first points must be a fair sample of all.
    """

    def __init__(self, x: np.ndarray, log_density: np.ndarray, periods: np.ndarray, hints: np.ndarray) -> None:
        self._chart = Chart.of(x[:_REGRESSED], periods)
        u, held = self._chart.standard(x), min(_HELD_OUT, len(x) // 8)
        fitted = slice(held, _REGRESSED)
        self._ridges = Ridges.through(self._chart, u[fitted], min(64 * (x.shape[1] + 1), 320, len(x) // 6), hints)
        if x.shape[1] > 2:
            self._ridges = _trained(self._ridges, u[fitted], log_density[fitted])
        self._weights = _robustly_regressed(self._ridges.values(u[fitted]), log_density[fitted])
        z, residuals = self._chart.inputs(u), log_density - self._trend(u)
        misses = _local(z[held:], residuals[held:])(z[:held]) - residuals[:held]
        self.error = float(np.abs(misses).mean())  # At particles that it was not shown
        dim, self._roughness = x.shape[1], max(4 * self.error, _MARGIN / 2)
        ball = dim / 2 * np.log(np.pi) - gammaln(dim / 2 + 1) - self._chart.log_volume
        self._log_share, self._residuals = np.log(_SHARE / len(x)) - ball, residuals
        self._residual, self._tree, self._values = _local(z, residuals), KDTree(z), log_density
        smooth = log_density - np.maximum(residuals - self._roughness, 0)
        self._most_surprise = np.quantile(smooth[:_AT_ONCE] + self._surroundings(z[:_AT_ONCE], 1)[0], _SHARE_TRUSTED)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density, and whether the particles give evidence for it."""
        parts = [self._at(part) for part in np.array_split(points, len(points) // _AT_ONCE + 1)]
        return np.concatenate([values for values, _ in parts]), np.concatenate([trusted for _, trusted in parts])

    def _at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = self._chart.standard(np.clip(points, -1e100, 1e100))
        z, values = self._chart.inputs(u), self._trend(u)
        gaps, neighbours = self._tree.query(z, k=_CLOSEST)
        gaps, nearest = gaps[:, 0], neighbours[:, 0]
        # A regression says nothing beyond the particles' own spacing.
        spacing = self._tree.query(self._tree.data[nearest], k=[_CLOSEST])[0][:, 0]
        emptiness, surrounded = self._surroundings(z, 0)
        near = np.isfinite(values) & (surrounded | (gaps <= 1.5 * spacing))
        if near.any():
            # A particle in a filament too thin to see has a high density, but only over its own share of the mass.
            own_share = self._log_share - len(self._chart.lengths) * np.log(gaps + 1e-300)
            highest = np.maximum(own_share, values + self._residuals[neighbours].min(axis=1) + self._roughness)
            values[near] = np.minimum(values[near] + self._residual(z[near]), highest[near])
            near &= surrounded | (values + emptiness <= self._most_surprise)
        return values, near & (values >= self._values.min() - _MARGIN)

    def _surroundings(self, z: np.ndarray, skipped: int) -> tuple[np.ndarray, np.ndarray]:
        """How empty or one-sided they are. Where the density is high, that is a surprise.

        Also whether the point is well among its neighbours, where a gap is only the chance of a random sample.
        """
        dim, count = len(self._chart.lengths), min(_NEIGHBOURS, len(self._values) - 1)
        gaps, neighbours = self._tree.query(z, k=list(range(1 + skipped, count + 1 + skipped)))
        offsets = self._tree.data[neighbours] - z[:, None]
        # The share of the neighbours' second moment that is their mean: near 0 among them, near 1 beyond an edge
        products = offsets @ offsets.swapaxes(1, 2) / (gaps[:, -1, None, None] ** 2 + 1e-300)
        lopsided = 1 - np.linalg.solve(np.eye(count) + _SHARPNESS * products, np.ones(count)).mean(axis=1)
        surrounded = (lopsided < _SURROUNDED) & (gaps[:, 0] < gaps[:, -1] / 2)
        return dim * np.log(gaps[:, 0] + 1e-300) + _LOPSIDED * lopsided, surrounded

    def _trend(self, u: np.ndarray) -> np.ndarray:
        parts = np.array_split(u, len(u) // _AT_ONCE + 1)
        return np.concatenate([self._ridges.values(part) @ self._weights[1:] for part in parts]) + self._weights[0]


def _local(z: np.ndarray, residuals: np.ndarray) -> RBFInterpolator:
    # The smoothing is only there for particles that coincide.
    return RBFInterpolator(z, residuals, neighbors=min(_NEIGHBOURS, len(z)), kernel="linear", smoothing=1e-9)


def _regressed(features: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """The constant, then the weights."""
    mean = features.mean(axis=0)
    centred = features - mean
    gram = centred.T @ centred / len(values)
    gram[np.diag_indices_from(gram)] += ridge * gram.diagonal() + 1e-30
    scale = gram.diagonal() ** -0.5
    weights = scale * solve(gram * np.outer(scale, scale), scale * (values @ centred) / len(values), assume_a="pos")
    return np.append(values.mean() - mean @ weights, weights)


def _robustly_regressed(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values far above the rest are drawn in, so that a thin filament does not lift its surroundings."""
    weights = _regressed(features, values, 1e-8)
    for _ in range(4):
        misses = values - features @ weights[1:] - weights[0]
        weights = _regressed(features, values - np.maximum(misses - 3 * np.median(np.abs(misses)), 0), 1e-8)
    return weights


def _trained(ridges: Ridges, u: np.ndarray, values: np.ndarray) -> Ridges:
    """Turn the units towards the density's own directions, which beyond the plane neighbours cannot make up for."""
    import optax

    optimiser, units = (
        optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _TRAINING_UPDATES)),
        (ridges.kernel, ridges.bias),
    )
    state, random = optimiser.init(units), np.random.default_rng(0)
    for _ in range(_TRAINING_UPDATES):
        rows = random.integers(len(u), size=_TRAINING_BATCH)
        features = ridges.values(u[rows])
        weights = _regressed(features, values[rows], 1e-4)
        misses = features @ weights[1:] + weights[0] - values[rows]
        if misses.std() < 1e-3:
            break
        pulls = ridges.slopes(u[rows])[0][:, ridges.plain :] * misses[:, None] * weights[1 + ridges.plain :]
        changes, state = optimiser.update((ridges.chart.inputs(u[rows]).T @ pulls, pulls.sum(axis=0)), state)
        ridges = ridges._replace(
            kernel=ridges.kernel + np.asarray(changes[0]), bias=ridges.bias + np.asarray(changes[1])
        )
    return ridges

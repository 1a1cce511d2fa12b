"""The log-density between the particles, from its values on them."""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.special import gammaln

from msbtm.estimation import policy
from msbtm.estimation.audit import Sample
from msbtm.estimation.basis import Basis, Chart, LogDensity, in_blocks, regressed
from msbtm.estimation.potential import DriftAt, WithPotential, with_potential
from msbtm.model.bounds import Bounds
from msbtm.model.warp import Warp


class Between:
    """A regression on a `Basis`, plus an interpolation of its residuals among neighbours, in the warped coordinates.

    `error` is its mean absolute error at particles that were held out.

    Args:
        sample: the particles. The first several thousand must be a fair sample of all.
        periods: each coordinate's period, or 0 if it is open.
        hints: directions along which the density is likely to vary, as columns, (d, any number).
        bounds: beyond these the density is 0.
        warp: the coordinates in which its tails are light.
        drift: the equation's, whose potential is then a feature.
    """

    def __init__(
        self,
        sample: Sample,
        periods: np.ndarray,
        hints: np.ndarray,
        bounds: Bounds,
        warp: Warp,
        drift: DriftAt | None = None,
    ) -> None:
        self._bounds, self._warp, self._dim = bounds, warp, len(periods)
        # Particles that coincide say nothing about how far the evidence reaches.
        distinct = np.sort(np.unique(sample.position, axis=0, return_index=True)[1])
        x, values = warp(sample.position[distinct]), (sample.log_density - self._log_slope(sample.position))[distinct]
        chart, held = Chart.of(x[: policy.REGRESSED_POINTS], periods), policy.held_out(len(x))
        u, fitted = chart.standard(x), slice(held, policy.REGRESSED_POINTS)
        basis = Basis.random(chart, u[fitted], policy.regression_units(self._dim, len(x)), hints)
        whole = with_potential(basis, x[: policy.REGRESSED_POINTS], drift)
        if self._dim > 2:
            rest = values[fitted]
            if isinstance(whole, WithPotential):  # The units turn towards what it leaves.
                table = whole.values(u[fitted])
                rest = rest - table[:, 0] * regressed(table, rest, policy.TRAINING_RIDGE)[0][0]
            basis = _trained(basis, u[fitted], rest)
            whole = whole._replace(inner=basis) if isinstance(whole, WithPotential) else basis
        self._regression = LogDensity(whole, *_robustly_regressed(whole.values(u[fitted]), values[fitted]))
        z, residuals = chart.inputs(u), values - in_blocks(self._regression.__call__, x)
        self.error = float(np.abs(_local(z[held:], residuals[held:])(z[:held]) - residuals[:held]).mean())
        self._residuals, self._residual_at, self._tree = residuals, _local(z, residuals), KDTree(z)

        self._lowest, self._roughness = values.min() - policy.BELOW_LOWEST, policy.roughness(self.error)
        log_ball = self._dim / 2 * np.log(np.pi) - gammaln(self._dim / 2 + 1) - chart.log_jacobian  # Of radius 1 in z
        self._log_peak = np.log(policy.PEAK_MASS / len(x)) - log_ball
        smooth = (values - np.maximum(residuals - self._roughness, 0))[: policy.SUBSAMPLE]
        emptiness = self._emptiness(z[: policy.SUBSAMPLE], skipped=1)[0]
        self._most_missing = np.quantile(smooth + emptiness, policy.TRUSTED_QUANTILE)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density at `points`, (n, d), and whether the particles give evidence for it."""
        (values, trusted), inside = in_blocks(self._at, self._warp(points)), self._bounds.contains(points)
        return np.where(inside, values + self._log_slope(points), -np.inf), trusted | ~inside

    def _log_slope(self, points: np.ndarray) -> np.ndarray:
        return np.log(self._warp.slopes(points)).sum(axis=1)

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same in the warped coordinates."""
        chart, x = self._regression.basis.chart, np.clip(x, -policy.FURTHEST, policy.FURTHEST)
        z, values = chart.inputs(chart.standard(x)), self._regression(x)
        gaps, closest = self._tree.query(z, k=policy.CLOSEST)
        spacing = self._tree.query(self._tree.data[closest[:, 0]], k=policy.CLOSEST)[0][:, -1]
        emptiness, surrounded = self._emptiness(z, skipped=0)
        near = np.isfinite(values) & (surrounded | (gaps[:, 0] <= policy.MOST_SPACINGS * spacing))
        if near.any():
            # A particle in a filament too thin to see has a high density, but only over its own share of the mass.
            peak = self._log_peak - self._dim * np.log(gaps[:, 0] + 1e-300)
            highest = np.maximum(peak, values + self._residuals[closest].min(axis=1) + self._roughness)
            values[near] = np.minimum(values[near] + self._residual_at(z[near]), highest[near])
        plausible = surrounded | (values + emptiness <= self._most_missing)
        return values, near & plausible & (values >= self._lowest)

    def _emptiness(self, z: np.ndarray, skipped: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-volume around each point that is free of particles, and whether the point is amid its neighbours.

        The volume is a ball's, and counts for more if the neighbours lie to one side. Times the density, it is the
        mass that should be there and is missing. Amid the neighbours, that is only sampling noise. A particle's own
        place is judged with one neighbour `skipped`: itself.
        """
        count = min(policy.NEIGHBOURS, self._tree.n - 1)
        gaps, neighbours = self._tree.query(z, k=list(range(1 + skipped, count + 1 + skipped)))
        offsets = self._tree.data[neighbours] - z[:, None]
        # How well a linear function of the offsets can equal 1: not at all amid the neighbours, fully beyond an edge
        products = offsets @ offsets.swapaxes(1, 2) / (gaps[:, -1, None, None] ** 2 + 1e-300)
        one_sided = 1 - np.linalg.solve(np.eye(count) + policy.SHARPNESS * products, np.ones(count)).mean(axis=1)
        surrounded = (one_sided < policy.SURROUNDED) & (gaps[:, 0] < policy.NEAREST_OVER_FURTHEST * gaps[:, -1])
        return self._dim * np.log(gaps[:, 0] + 1e-300) + policy.ONE_SIDED_WEIGHT * one_sided, surrounded


def _local(z: np.ndarray, residuals: np.ndarray) -> RBFInterpolator:
    # The smoothing is only there for particles that nearly coincide.
    return RBFInterpolator(z, residuals, neighbors=policy.NEIGHBOURS, kernel="linear", smoothing=1e-9)


def _robustly_regressed(features: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """A regression in which values far above it are clipped, so that a thin filament does not lift its surroundings."""
    clipped = values
    for _ in range(1 + policy.CLIPPING_ROUNDS):
        weights, constant = regressed(features, clipped, policy.REGRESSION_RIDGE)
        fit = features @ weights + constant
        clipped = np.minimum(values, fit + policy.OUTLIER_MEDIANS * np.median(np.abs(values - fit)))
    return weights, constant


def _trained(basis: Basis, u: np.ndarray, values: np.ndarray) -> Basis:
    """Turn the units towards the density's own directions, which beyond the plane neighbours cannot make up for."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(policy.LEARNING_RATE, policy.TRAINING_UPDATES))
    state, random = optimiser.init((basis.kernel, basis.bias)), np.random.default_rng(0)
    for _ in range(policy.TRAINING_UPDATES):
        rows = random.integers(len(u), size=policy.TRAINING_BATCH)
        features = basis.values(u[rows])
        weights, constant = regressed(features, values[rows], policy.TRAINING_RIDGE)
        errors = features @ weights + constant - values[rows]
        if errors.std() < policy.TRAINED_ERROR:
            break
        # The gradient of half the squared error, with respect to each unit's argument at each point
        gradient = (basis.derivatives(u[rows])[0] * errors[:, None] * weights)[:, basis.first_unit :]
        (kernel, bias), state = optimiser.update((basis.chart.inputs(u[rows]).T @ gradient, gradient.sum(0)), state)
        basis = basis._replace(kernel=basis.kernel + np.asarray(kernel), bias=basis.bias + np.asarray(bias))
    return basis

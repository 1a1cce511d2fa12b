"""Fit the model of the log-density to the positions of a sample, which one device holds whole.

Score matching gives the shape in one linear solve. That is blind to the total mass, and nearly
so to the *slow modes*: the combinations of features with the most variance for their mean square gradient, such as the
masses of separate peaks. Those come from `normalising.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.density.model import Basis, Features, FittedDensity
from msbtm.solver.density.normalising import Reference, logistic_regression
from msbtm.solver.hardware import Hardware
from msbtm.solver.layout import Layout
from msbtm.solver.matrices import solve_positive

MEAN_OVER_DEVIATION = (2 / np.pi) ** 0.5  # A centred Gaussian's mean absolute value, over its standard deviation


class Matching(NamedTuple):
    """The score-matching loss w·Gw + 2w·Δ of the weights w, on the sample's even points and on its odd ones."""

    basis: Basis
    u: Array  # The sample, in standard coordinates
    grams: Array  # G, for each half
    laplacians: Array  # Δ, for each half
    ridges: Array  # On each feature, as cross-validation prefers them
    floor: Array  # The least ridge on each feature that rounding allows

    def pooled(self, share_of_ridge: Any = 1) -> tuple[Array, Array]:
        """G with its ridges, and Δ, for the whole sample."""
        return self.grams.mean(axis=0) + jnp.diag(share_of_ridge * self.ridges + self.floor), self.laplacians.mean(
            axis=0
        )


class PositionFit(NamedTuple):
    """A density that was fitted to positions alone, and the estimated errors of its logarithm."""

    density: FittedDensity
    shape_error: Array  # The deviation of the error from point to point
    mass_error: Array  # The standard error of the constant


@dataclass(frozen=True)
class DensityFitter:
    """The sample's even points, its odd points and its first few thousand must each be a fair sample."""

    features: Features
    layout: Layout  # The sample's, on one device

    @classmethod
    def of(cls, features: Features, count: int, drift_values: int) -> "DensityFitter":
        """For a sample of so many points. The drift holds `drift_values` values for each point that it is given."""
        # The Gram matrix is quickest to sum in blocks of more points than fit the cache.
        held = 2 * policy.RAY_NODES * drift_values if features.drift else len(features.is_unit)
        block = features.hardware.block(len(features.is_unit) // 4, held)
        return cls(features, Layout.of(count, 1, block, features.hardware))

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that a compiled fit knows of this."""
        features, space = self.features, self.features.space
        return (
            tuple(space.periods),
            space.bounds,
            space.warp,
            space.sphere,
            features.units,
            features.steepest,
            features.drift,
            self.layout,
        )

    @property
    def few(self) -> slice:
        """The points that are enough for a mean or a covariance."""
        return slice(min(self.layout.total, policy.SUBSAMPLE))

    def padded(self, array: Array) -> Array:
        """With the rows that the layout adds, which repeat the first."""
        return jnp.concatenate([array, jnp.repeat(array[:1], self.layout.rows - len(array), axis=0)])

    def in_blocks(self, function: Callable[[Array], Any], x: Array) -> Any:
        """Apply a function of blocks to any number of points."""
        layout = Layout.of(len(x), 1, self.layout.block, self.layout.hardware)
        return jax.tree.map(lambda part: part[: len(x)], layout.map(function, replace(self, layout=layout).padded(x)))

    def _matching(self, x: Array, hints: Array, args: Args | None) -> Matching:
        """Lay the features out over the sample x, and sum the loss."""
        features, layout, x = self.features, self.layout, self.padded(x)
        basis = features.laid_out(layout, x, hints, args)
        u = features.standard(basis, x)
        halves = layout.mean(layout.by_parity(lambda real, u: features.matching_sums(basis, real, u)), u)
        grams, laplacians = (2 * part for part in halves)
        sizes, lengths = grams.mean(axis=0).diagonal(), features.squared_lengths(basis)
        floor = 4 * len(sizes) ** 0.5 * jnp.finfo(u.dtype).eps * sizes + 1e-10

        def held_out_loss(trial: tuple[Array, Array]) -> Array:
            """That of the fit to one half, on the other."""
            ridge, half = trial
            weights = solve_positive(grams[half] + jnp.diag(ridge * lengths + floor), -laplacians[half])
            return weights @ (grams[1 - half] @ weights + 2 * laplacians[1 - half])

        ridges = jnp.asarray(policy.DENSITY_RIDGES, u.dtype)
        losses = lax.map(held_out_loss, (ridges.repeat(2), np.resize([0, 1], 2 * len(ridges))))
        best = ridges[jnp.nanargmin(losses[::2] + losses[1::2])]
        return Matching(basis, u, grams, laplacians, policy.SHARE_OF_RIDGE * best * lengths, floor)

    def fit(self, x: Array, hints: Array, args: Args | None, is_even: Any, noise_left: Any) -> PositionFit:
        """The normalised density of the sample x. `hints` and `args` are for `Features.laid_out`.

        A sample that `is_even` began as Sobol points. `noise_left` is the share of independent points' sampling noise
        that a flow has not yet evened out. It scales the ridge, since cross-validation cannot see it.
        """
        matching = self._matching(x, hints, args)
        features, basis = self.features, matching.basis
        gram, laplacians = matching.pooled(noise_left)
        table = features.table(basis, matching.u[self.few])
        mean = table.mean(axis=1)
        modes = _slow_modes(features.hardware, centred := table - mean[:, None], matching.pooled()[0])
        columns = jnp.column_stack([solve_positive(gram, -laplacians), modes])
        change, mass_error = self._normalised(matching, columns, mean)
        weights = columns @ change.at[0].set(1)

        # Two fits that share neither points nor units differ by twice the error of the whole, outside the slow modes.
        def half_fit(half: Array) -> Array:
            own = ~features.is_unit | (np.arange(len(mean)) % 2 == half)
            gram = matching.grams[half] * jnp.outer(own, own) + jnp.diag(matching.ridges + matching.floor + ~own)
            return solve_positive(gram, -matching.laplacians[half] * own)

        difference = jnp.subtract(*lax.map(half_fit, np.arange(2))) @ centred
        slow = jnp.linalg.qr(_values(features.hardware, centred, modes))[0]
        difference -= slow @ (difference @ slow)
        # Each slow mode adds a variance of 1/n, and so does each number that was fitted outside the weights.
        sampling = ((policy.SLOW_MODES + features.unfitted_parameters) / len(x)) ** 0.5 * jnp.where(is_even, 0.5, 1)
        shape_error = jnp.hypot(robust_deviation(difference) / 2, sampling.astype(x.dtype))
        density = FittedDensity(basis, weights, change[0] - mean @ weights)
        return PositionFit(density, shape_error, mass_error)

    def _normalised(self, matching: Matching, columns: Array, mean: Array) -> tuple[Array, Array]:
        """The constant followed by the amount of each slow mode, and the constant's standard error.

        The first of the `columns` holds the weights, and the others the modes. `mean` is the features' mean.
        """
        layout, basis, count = self.layout, matching.basis, self.layout.total
        blocks = -(-policy.reference_points(count) // layout.block)
        drawn = blocks * layout.block
        sample = self.features.thickened(basis, matching.u)  # The reference has a density only in all of space.
        reference = Reference.covering(sample[self.few])
        draws = reference.draws(drawn)

        def on_block(u: Array) -> tuple[Array, Array]:
            flat, of_length = self.features.flattened(basis, u)
            values = _values(layout.hardware, self.features.table(basis, flat) - mean[:, None], columns)
            return values, reference.log_density(u) - of_length

        both = replace(layout, total=layout.rows + drawn, blocks=layout.blocks + blocks)
        table, log_reference = both.map(on_block, jnp.vstack([sample, draws]))
        signs = jnp.append(layout.real(), -self.features.within_one_turn(basis, draws).astype(draws.dtype))
        log_ratios, design = table[:, 0] - log_reference, table.T.at[0].set(1)
        guess = -_middle(log_ratios[:count])
        # The modes may move only as far as score matching cannot see. Its noise grows with the Fisher information.
        fisher = jnp.maximum(-columns[:, 0] @ matching.laplacians.mean(axis=0) / draws.shape[1], 1)
        prior = jnp.full(len(design), count / (2 * fisher), draws.dtype).at[0].set(1 / count)
        offsets = log_ratios + guess + np.log(count / drawn).item()
        change, mass_error = logistic_regression(design, offsets, signs, prior)
        return change.at[0].add(guess), mass_error


def robust_deviation(values: Array) -> Array:
    """A standard deviation that a few points in the tails do not decide."""
    return jnp.abs(values - _middle(values)).mean() / MEAN_OVER_DEVIATION


def _middle(values: Array) -> Array:
    """A mean in which far values count as nearer. It serves as a median, which would take a sort."""
    mean = values.mean()
    reach = 2 * jnp.abs(values - mean).mean()
    return values.clip(mean - reach, mean + reach).mean()


def _values(hardware: Hardware, table: Array, weights: Array) -> Array:
    """The product `table.T @ weights`, without transposing the table."""
    return hardware.transposed(hardware.over_rows(weights.T, table))


def _slow_modes(hardware: Hardware, centred: Array, gram: Array) -> Array:
    """As columns of weights, each with a mean square gradient of 1. They are found by subspace iteration."""
    root = jnp.linalg.cholesky(gram)

    def as_weights(directions: Array) -> Array:
        return solve_triangular(root, directions, trans="T", lower=True)

    def iterate(_: Any, directions: Array) -> Array:
        spread = centred @ _values(hardware, centred, as_weights(directions))
        return jnp.linalg.qr(solve_triangular(root, spread, lower=True))[0]

    first = np.random.default_rng(0).normal(size=(len(gram), policy.SLOW_MODES)).astype(gram.dtype)
    return as_weights(lax.fori_loop(0, policy.SLOW_MODES, iterate, first))

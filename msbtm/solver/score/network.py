"""The score network in the cloud's coordinates: its values, its features and their exact derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.special import ndtri

from msbtm.solver import policy
from msbtm.solver.layout import row_sums
from msbtm.solver.options import Network
from msbtm.solver.score import placement
from msbtm.solver.score.geometry import CloudShape, Geometry
from msbtm.solver.score.pairs import Pairs


class Readout(NamedTuple):
    """The output layer. It gives the score times the cloud's spread, so its weights are dimensionless."""

    constant: Array  # (scores,)
    linear: Array  # (inputs, scores), or no rows without linear terms
    units: Array  # (clusters + width, scores)
    equilibrium: Array  # The weight of the feature b/D: (), or (scores,) with a window
    pairs: Array  # (bumps,), or empty unless the coordinates are those of identical bodies


class ScoreParameters(NamedTuple):
    """All that defines the score at one time."""

    shape: CloudShape
    hidden: Any
    readout: Readout


class Weighting(NamedTuple):
    """The weights in the loss where there is a window.

    The loss for each component n of the output is then (window·n)² + 2 linear·n + 2 direction·∇n.
    """

    window: Array  # (n, scores)
    linear: Array
    direction: Array  # Along the component's own coordinate, or (n, scores, scores) for a full diffusion


class LossTerms(NamedTuple):
    """The equation's part in the score's loss, at each point."""

    equilibrium: Array  # (n, scores): b/D, which is the score at equilibrium and a useful feature before it
    slopes: Array  # (n, scores): each of its components' derivative along its own coordinate
    weighting: Weighting | None = None


def directions_of(theta: ScoreParameters, dim: int) -> np.ndarray:
    """The covectors along which the first layer's units vary, as columns. The parameters must be on the host."""
    directions = (np.asarray(theta.shape.whitening) @ theta.hidden["layer_0"]["kernel"])[:dim]
    return directions[:, directions.any(axis=0)]


class ScoreNetwork:
    """Evaluates the score's components along the diffusing coordinates. Methods take a block of points (n, dim)."""

    def __init__(self, options: Network, geometry: Geometry, diffusing: np.ndarray, pairs: Pairs | None = None) -> None:
        self.options, self.geometry, self.space, self.diffusing = options, geometry, geometry.space, diffusing
        self.pairs, self.bumps = pairs, policy.BUMPS if pairs else 0
        self.linear_terms = self.space.inputs if options.linear_terms else 0
        self.width = int(options.width)
        self.units = geometry.clusters + self.width
        self.hardware = hardware = geometry.hardware
        from msbtm.solver.score.modules import HiddenLayers, OutputLayer, Perceptron  # Late: `samples` needs no flax.

        hidden = HiddenLayers(self.width, options.depth, options.activation, hardware)
        self.module = Perceptron(hidden, OutputLayer(len(diffusing), hardware), self.linear_terms)
        # The inputs that move with a diffusing coordinate, and which score each belongs to.
        self._moving = np.flatnonzero(np.isin(self.space.owner, diffusing))
        self._belongs = self.space.membership[np.ix_(self._moving, diffusing)]

    def initial(self, seed: int, shape: CloudShape, spread_out: bool) -> ScoreParameters:
        """Random weights, drawn on the host. `spread_out` makes the first layer a good basis before any training."""
        random = np.random.default_rng([seed, 1])
        width, scores = self.width, len(self.diffusing)
        hidden = {}
        for layer in range(self.options.depth):
            fan_in = width if layer else self.space.inputs
            kernel, bias = random.normal(size=(fan_in, width)) / fan_in**0.5, np.zeros(width)
            if spread_out and not layer:
                steepness = random.uniform(1, policy.STEEPNESS[1], width)
                kernel *= steepness / np.linalg.norm(kernel, axis=0)
                bias = policy.BIAS_REACH * steepness * np.sign(kernel[0]) * ndtri((np.arange(width) + 0.5) / width)
            hidden[f"layer_{layer}"] = {"kernel": kernel, "bias": bias}
        units = random.normal(size=(self.units, scores)) / width**0.5
        readout = (np.zeros(scores), np.zeros((self.linear_terms, scores)), units, np.zeros(()), np.zeros(self.bumps))
        hidden, readout = jax.tree.map(lambda part: part.astype(shape.spread.dtype), (hidden, readout))
        return ScoreParameters(shape, hidden, Readout(*readout))

    def capped(self, hidden: Any) -> Any:
        """Limit each unit's steepness, keeping its place. Unlimited units end up fitting single particles."""
        cap = self.options.weight_cap
        if isinstance(cap, str):
            return hidden

        def limited(layer: dict[str, Array]) -> dict[str, Array]:
            factor = cap / jnp.maximum(jnp.linalg.norm(layer["kernel"], axis=0), cap)
            return {name: weights * factor for name, weights in layer.items()}

        return {name: limited(layer) for name, layer in hidden.items()}

    def redirected(self, hidden: Any, old: CloudShape, new: CloudShape) -> Any:
        """Turn the first layer's weights with the whitening, so that aimed units keep their directions in space."""
        if not (aimed := placement.aimed(self.width, self.space.dim)).any():
            return hidden
        layer = hidden["layer_0"]
        turned = solve_triangular(new.whitening, old.whitening @ layer["kernel"])
        turned *= jnp.linalg.norm(layer["kernel"], axis=0) / (jnp.linalg.norm(turned, axis=0) + 1e-30)
        return {**hidden, "layer_0": {**layer, "kernel": jnp.where(aimed, turned, layer["kernel"])}}

    def scale(self, theta: ScoreParameters) -> Array:
        """The lengths that make the score's components dimensionless."""
        return theta.shape.spread[self.diffusing]

    def unit_directions(self, theta: ScoreParameters) -> Array:
        """A row for each unit: its argument's gradient along the diffusing coordinates that have no period."""
        kernel = jnp.hstack([theta.shape.cluster_kernel, theta.hidden["layer_0"]["kernel"]])
        gradients = (theta.shape.whitening @ kernel)[self.diffusing].T
        return jnp.where(self.space.periodic[self.diffusing], 0, gradients * self.scale(theta))

    def features(self, theta: ScoreParameters, x: Array) -> tuple[Array, Array]:
        """The linear terms and the units, as rows. The units are the cluster shares, then the last layer's."""
        z, shares = self._inputs(theta, x)
        units = self._hidden(theta, z)[0]
        return z[: self.linear_terms], jnp.concatenate([shares, units]) if len(shares) else units

    def score(self, theta: ScoreParameters, x: Array) -> Array:
        """The score without the parts of b/D and of the pairs."""
        return self.hardware.transposed(self._applied(theta, *self._inputs(theta, x))[0])

    def jacobian(self, theta: ScoreParameters, x: Array) -> tuple[Array, Array]:
        """The value of `score`, and its derivatives as (direction, n, component)."""
        return self._along_diffusing(lambda x: self.score(theta, x), x)

    def with_slopes(self, theta: ScoreParameters, x: Array, loss_terms: LossTerms | None) -> tuple[Array, Array]:
        """The whole score, and each component's derivative along its own coordinate."""
        if self.options.depth > 1:
            score, jacobian = self.jacobian(theta, x)
            slopes = jnp.diagonal(jacobian, axis1=0, axis2=2)
        else:
            score, slopes = self._shallow_with_slopes(theta, x)
        if sphere := self.space.sphere:
            normal, outflow = sphere.normal(x)[:, self.diffusing], self._outflow(lambda x: self.score(theta, x), x)
            score, slopes = score - normal * row_sums(normal * score)[:, None], slopes - normal * outflow
        if self.pairs:
            value, slope = self.pairs.fields(theta.shape.spread, x, theta.readout.pairs)
            score, slopes = score + value[self.diffusing].T, slopes + slope[self.diffusing].T
        if loss_terms is None:
            return score, slopes
        return (
            score + theta.readout.equilibrium * loss_terms.equilibrium,
            slopes + theta.readout.equilibrium * loss_terms.slopes,
        )

    def matching_losses(self, theta: ScoreParameters, x: Array, loss_terms: LossTerms | None) -> Array:
        """The loss s² + 2∂s for each point and component, in the cloud's standard deviations."""
        score, slopes = self.with_slopes(theta, x, loss_terms)
        if loss_terms is None or loss_terms.weighting is None:
            return (score**2 + 2 * slopes) * self.scale(theta) ** 2
        window, linear, direction = loss_terms.weighting
        slopes = (
            direction * slopes
            if direction.ndim == 2
            else jnp.einsum("nkl,lnk->nk", direction, self.jacobian(theta, x)[1])
        )
        return ((window * score) ** 2 + 2 * (linear * score + slopes)) * self.scale(theta) ** 2

    def with_summed_slopes(self, theta: ScoreParameters, x: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The results of `features`, and their derivatives' weighted sum over the points as (features, scores)."""
        if self.options.depth > 1:
            (z, units), slopes = self._along_diffusing(lambda x: self.features(theta, x), x)
            return z, units, jnp.concatenate([(part @ weights).T for part in slopes])
        z, shares = self._inputs(theta, x)
        units, rates = self._hidden(theta, z)
        to_linear, to_units, to_clusters = self._input_weights(theta)
        tangents, hardware = weights[:, None], self.hardware
        if self.space.curved:
            tangents *= self.space.tangents(x)[:, self._moving]
        summed = [to_linear.T * tangents.sum(axis=0), to_units.T * hardware.over_particles(rates, tangents)]
        if self.geometry.clusters:
            mean_rise = to_clusters @ shares * tangents.T
            summed.insert(1, to_clusters.T * (shares @ tangents) - shares @ mean_rise.T)
            units = jnp.concatenate([shares, units])
        return z[: self.linear_terms], units, jnp.concatenate(summed) @ self._belongs.astype(x.dtype)

    def normal_slopes(self, theta: ScoreParameters, x: Array, weights: Array) -> Array:
        """What a sphere takes from the summed derivatives of 1 and the features, as (1 + features, scores).

        The `weights` have a row for each point, and a column for each score or one for all.
        """
        outflow = self._outflow(lambda x: jnp.vstack([jnp.ones_like(x[:, 0]), *self.features(theta, x)]), x)
        return outflow @ (self.space.sphere.normal(x)[:, self.diffusing] * weights)

    def _outflow(self, function: Any, x: Array) -> Array:
        """The divergence of φn, for the sphere's normal n and each value φ of a function of a block.

        The divergence of a field's tangent part is that of the field, less this for its normal component.
        """
        values, rises = jax.jvp(function, (x,), (self.space.sphere.normal(x),))
        return rises + self.space.sphere.dim * values

    def _shallow_with_slopes(self, theta: ScoreParameters, x: Array) -> tuple[Array, Array]:
        """The score and its slopes for one hidden layer, where the activation's slopes give all the derivatives."""
        z, shares = self._inputs(theta, x)
        score, rates = self._applied(theta, z, shares)
        readout, scale, belongs = theta.readout, self.scale(theta), self._belongs.astype(x.dtype)
        of_clusters, of_units = jnp.split((readout.units / scale).T, [self.geometry.clusters], axis=1)
        of_linear, (to_linear, to_units, to_clusters) = (readout.linear / scale).T, self._input_weights(theta)
        slopes = self.hardware.over_rates(to_units * (belongs @ of_units), rates)
        slopes += jnp.sum(to_linear * (belongs @ of_linear), axis=1, keepdims=True)
        if self.geometry.clusters:
            weights = jnp.concatenate([belongs @ of_clusters, to_clusters * (belongs @ of_clusters), to_clusters])
            own, rising, mean_rise = jnp.split(weights @ shares, 3)
            slopes += rising - mean_rise * own
        if self.space.curved:
            slopes = belongs.T @ (slopes * self.space.tangents(x).T[self._moving])
        return self.hardware.transposed(score), self.hardware.transposed(slopes)

    def _inputs(self, theta: ScoreParameters, x: Array) -> tuple[Array, Array]:
        """The whitened inputs, and the shares in the clusters."""
        z = self.geometry.whiten(theta.shape, x).T
        return z, self.geometry.shares(theta.shape, z) if self.geometry.clusters else z[:0]

    def _hidden(self, theta: ScoreParameters, z: Array) -> Any:
        return self.module.hidden.apply({"params": theta.hidden}, z)

    def _applied(self, theta: ScoreParameters, z: Array, shares: Array) -> Any:
        """The score with a row for each component, and the slopes of the last hidden layer's activation."""
        readout = {name: getattr(theta.readout, name) / self.scale(theta) for name in ("constant", "linear", "units")}
        return self.module.apply({"params": {"hidden": theta.hidden, "readout": readout}}, z, shares)

    def _input_weights(self, theta: ScoreParameters) -> tuple[Array, Array, Array]:
        """The slopes along each input of the linear terms, the units' arguments and the clusters' logits."""
        whitening = theta.shape.whitening[self._moving]
        return (
            whitening[:, : self.linear_terms],
            whitening @ theta.hidden["layer_0"]["kernel"],
            whitening @ theta.shape.cluster_kernel,
        )

    def _along_diffusing(self, function: Any, x: Array) -> tuple[Any, Any]:
        """A function of a block, and its derivatives along each diffusing coordinate, stacked."""
        directions = np.eye(self.space.dim, dtype=x.dtype)[self.diffusing]
        return jax.vmap(
            lambda direction: jax.jvp(function, (x,), (jnp.broadcast_to(direction, x.shape),)),
            out_axes=(None, 0),
        )(directions)

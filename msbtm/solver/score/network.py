"""The score network: its layers, its values and their exact derivatives."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.special import ndtri

from msbtm.solver.options import Network
from msbtm.solver.score import placement
from msbtm.solver.score.geometry import Geometry, Shape
from msbtm.solver.score.pairs import BUMPS, Pairs


class Readout(NamedTuple):
    """The output layer. It gives the score times the cloud's spread, so its weights have no units."""

    constant: Array  # (scores,)
    linear: Array  # (inputs, scores), or no rows without linear terms
    units: Array  # (clusters + width, scores)
    guide: Array  # (), or (scores,) where the flow is windowed
    pairs: Array  # (bumps,), or empty unless the coordinates are those of identical bodies


class Model(NamedTuple):
    """All that defines the score at one time."""

    shape: Shape
    hidden: Any
    readout: Readout


class Weighting(NamedTuple):
    """A windowed flow's loss for each component n of the output: (window·n)² + 2 pull·n + 2 direction·∇n."""

    window: Array  # (n, scores)
    pull: Array
    direction: Array  # Along the component's own coordinate, or (n, scores, scores) for a full diffusion


class Guide(NamedTuple):
    """The drift over the diffusion, which is the score at equilibrium and a useful feature before it."""

    value: Array  # (n, scores)
    slope: Array  # (n, scores): each component's derivative along its own coordinate
    weighting: Weighting | None = None


def directions_of(model: Model, dim: int) -> np.ndarray:
    """The covectors along which the first layer's units vary, as columns. For a model on the host."""
    directions = (np.asarray(model.shape.whitening) @ model.hidden["layer_0"]["kernel"])[:dim]
    return directions[:, directions.any(axis=0)]


class HiddenLayers(nn.Module):
    """Dense layers, up to but without the last activation."""

    width: int
    depth: int
    activation: str

    @nn.compact
    def __call__(self, z: Array) -> Array:
        for layer in range(self.depth):
            z = nn.Dense(self.width, name=f"layer_{layer}")(getattr(nn, self.activation)(z) if layer else z)
        return z


class ScoreNetwork:
    """The score's components along the diffusing coordinates. Methods take a block of points (n, dim)."""

    def __init__(self, options: Network, geometry: Geometry, diffusing: np.ndarray, pairs: Pairs | None = None) -> None:
        self.options, self.geometry, self.diffusing = options, geometry, diffusing
        self.pairs, self.bumps = pairs, BUMPS if pairs else 0
        self.linear_terms = geometry.inputs if options.linear_terms else 0
        self.width = int(options.width)
        self.units = geometry.clusters + self.width
        self._layers = HiddenLayers(self.width, options.depth, options.activation)
        self._activate = getattr(nn, options.activation)
        # The inputs that move with a diffusing coordinate, and which score each belongs to.
        self._moving = np.flatnonzero(np.isin(geometry.owner, diffusing))
        self._belongs = geometry.membership[np.ix_(self._moving, diffusing)]

    def initial(self, seed: int, shape: Shape, spread_out: bool) -> Model:
        """Random weights. `spread_out` makes the first layer a good basis as it stands, before training."""
        random = np.random.default_rng([seed, 1])
        width, scores = self.width, len(self.diffusing)
        hidden = {}
        for layer in range(self.options.depth):
            fan_in = width if layer else self.geometry.inputs
            kernel, bias = random.normal(size=(fan_in, width)) / fan_in**0.5, np.zeros(width)
            if spread_out and not layer:
                steepness = random.uniform(1, 3, width)
                kernel *= steepness / np.linalg.norm(kernel, axis=0)
                bias = 1.3 * steepness * np.sign(kernel[0]) * ndtri((np.arange(width) + 0.5) / width)
            hidden[f"layer_{layer}"] = {"kernel": kernel, "bias": bias}
        units = random.normal(size=(self.units, scores)) / width**0.5
        readout = (np.zeros(scores), np.zeros((self.linear_terms, scores)), units, np.zeros(()), np.zeros(self.bumps))
        hidden, readout = jax.tree.map(lambda part: part.astype(shape.spread.dtype), (hidden, readout))
        return Model(shape, hidden, Readout(*readout))

    def capped(self, hidden: Any) -> Any:
        """Limit each unit's steepness, keeping its place. Unlimited units end up fitting single particles."""
        cap = self.options.weight_cap
        if isinstance(cap, str):
            return hidden

        def limited(layer: dict[str, Array]) -> dict[str, Array]:
            factor = cap / jnp.maximum(jnp.linalg.norm(layer["kernel"], axis=0), cap)
            return {name: weights * factor for name, weights in layer.items()}

        return {name: limited(layer) for name, layer in hidden.items()}

    def redirected(self, hidden: Any, old: Shape, new: Shape) -> Any:
        """Keep the first layer's aimed units along their directions in space, as the whitening turns."""
        if not (aimed := placement.aimed(self.width, self.geometry.dim)).any():
            return hidden
        layer = hidden["layer_0"]
        turned = solve_triangular(new.whitening, old.whitening @ layer["kernel"])
        turned *= jnp.linalg.norm(layer["kernel"], axis=0) / (jnp.linalg.norm(turned, axis=0) + 1e-30)
        return {**hidden, "layer_0": {**layer, "kernel": jnp.where(aimed, turned, layer["kernel"])}}

    def unit(self, model: Model) -> Array:
        """The lengths that make the score's components dimensionless."""
        return model.shape.spread[self.diffusing]

    def unit_directions(self, model: Model) -> Array:
        """The gradient of each unit's argument, along the open coordinates, as a row of the readout."""
        gradients = (model.shape.whitening @ self._first_kernel(model))[self.diffusing].T
        return jnp.where(self.geometry.periodic[self.diffusing], 0, gradients * self.unit(model))

    def features(self, model: Model, x: Array) -> tuple[Array, Array]:
        """The linear terms, and the units: the shares in the clusters, then the last hidden layer."""
        z = self.geometry.whiten(model.shape, x)
        units = self._activate(self._layers.apply({"params": model.hidden}, z))
        if self.geometry.clusters:
            units = jnp.hstack([self.geometry.shares(model.shape, z.T).T, units])
        return z[:, : self.linear_terms], units

    def score(self, model: Model, x: Array) -> Array:
        """The score without the parts of the guide and the pairs."""
        return self._read(model, *self.features(model, x))

    def jacobian(self, model: Model, x: Array) -> tuple[Array, Array]:
        """`score`, and its derivatives as (direction, n, component)."""
        return self._along_diffusing(lambda x: self.score(model, x), x)

    def with_slopes(self, model: Model, x: Array, guide: Guide | None) -> tuple[Array, Array]:
        """The whole score, and each component's derivative along its own coordinate."""
        if self.options.depth > 1:
            score, jacobian = self.jacobian(model, x)
            slopes = jnp.diagonal(jacobian, axis1=0, axis2=2)
        else:
            score, slopes = self._shallow_with_slopes(model, x)
        if self.pairs:
            value, slope = self.pairs.fields(model.shape.spread, x, model.readout.pairs)
            score, slopes = score + value[self.diffusing].T, slopes + slope[self.diffusing].T
        if guide is None:
            return score, slopes
        return score + model.readout.guide * guide.value, slopes + model.readout.guide * guide.slope

    def matching_losses(self, model: Model, x: Array, guide: Guide | None) -> Array:
        """s² + 2∂s for each point and component, in the cloud's units."""
        score, slopes = self.with_slopes(model, x, guide)
        if guide is None or guide.weighting is None:
            return (score**2 + 2 * slopes) * self.unit(model) ** 2
        window, pull, direction = guide.weighting
        slopes = (
            direction * slopes
            if direction.ndim == 2
            else jnp.einsum("nkl,lnk->nk", direction, self.jacobian(model, x)[1])
        )
        return ((window * score) ** 2 + 2 * (pull * score + slopes)) * self.unit(model) ** 2

    def with_summed_slopes(self, model: Model, x: Array, weights: Array) -> tuple[Array, Array, Array]:
        """`features` with a row a feature, and their derivatives' weighted sum as (features, scores)."""
        if self.options.depth > 1:
            (z, units), slopes = self._along_diffusing(lambda x: self.features(model, x), x)
            return z.T, units.T, jnp.concatenate([jnp.einsum("n,knf->fk", weights, part) for part in slopes])
        z, units, rates = self._first_layer(model, x)
        to_linear, to_units, to_clusters = self._input_weights(model)
        tangents = weights[:, None]
        if self.geometry.curved:
            tangents *= self.geometry.tangents(x)[:, self._moving]
        summed = jnp.concatenate([to_linear.T * tangents.sum(axis=0), to_units.T * (rates @ tangents)])
        if self.geometry.clusters:
            shares = self.geometry.shares(model.shape, z)
            own = to_clusters.T * (shares @ tangents) - shares @ (to_clusters @ shares * tangents.T).T
            units, summed = (
                jnp.concatenate([shares, units]),
                jnp.concatenate([summed[: self.linear_terms], own, summed[self.linear_terms :]]),
            )
        return z[: self.linear_terms], units, summed @ self._belongs.astype(x.dtype)

    def _shallow_with_slopes(self, model: Model, x: Array) -> tuple[Array, Array]:
        z, units, rates = self._first_layer(model, x)
        readout, unit, belongs = model.readout, self.unit(model), self._belongs.astype(x.dtype)
        of_clusters, of_units = jnp.split((readout.units / unit).T, [self.geometry.clusters], axis=1)
        of_linear, (to_linear, to_units, to_clusters) = (readout.linear / unit).T, self._input_weights(model)
        score = (readout.constant / unit)[:, None] + of_linear @ z[: self.linear_terms] + of_units @ units
        slopes = (to_units * (belongs @ of_units)) @ rates
        slopes += jnp.sum(to_linear * (belongs @ of_linear), axis=1, keepdims=True)
        if self.geometry.clusters:
            weights = jnp.concatenate([of_clusters, to_clusters * (belongs @ of_clusters), to_clusters])
            read = weights @ self.geometry.shares(model.shape, z)
            own, rising, mean_rise = jnp.split(read, [len(unit), len(unit) + len(belongs)])
            score, slopes = score + own, slopes + rising - mean_rise * own[self._belongs.argmax(axis=1)]
        if self.geometry.curved:
            slopes = belongs.T @ (slopes * self.geometry.tangents(x).T[self._moving])
        return score.T, slopes.T

    def _first_layer(self, model: Model, x: Array) -> tuple[Array, Array, Array]:
        """The inputs, the units and their rates, with a row each. On a CPU that order halves the time of products.

        With one layer, all derivatives follow from those rates at no cost a dimension.
        """
        z, layer = self.geometry.whiten(model.shape, x).T, model.hidden["layer_0"]
        before = layer["kernel"].T @ z + layer["bias"][:, None]
        units, rates = jax.jvp(self._activate, (before,), (jnp.ones_like(before),))
        return z, units, rates

    def _first_kernel(self, model: Model) -> Array:
        return jnp.hstack([model.shape.cluster_kernel, model.hidden["layer_0"]["kernel"]])

    def _input_weights(self, model: Model) -> tuple[Array, Array, Array]:
        whitening = model.shape.whitening[self._moving]
        return (
            whitening[:, : self.linear_terms],
            whitening @ model.hidden["layer_0"]["kernel"],
            whitening @ model.shape.cluster_kernel,
        )

    def _read(self, model: Model, z: Array, units: Array) -> Array:
        readout = model.readout
        return (readout.constant + z @ readout.linear + units @ readout.units) / self.unit(model)

    def _along_diffusing(self, function: Any, x: Array) -> tuple[Any, Any]:
        directions = np.eye(self.geometry.dim, dtype=x.dtype)[self.diffusing]
        return jax.vmap(
            lambda direction: jax.jvp(function, (x,), (jnp.broadcast_to(direction, x.shape),)),
            out_axes=(None, 0),
        )(directions)

"""Choose the first layer's units, on the host.

In more than two dimensions a random direction seldom meets one along which the density has structure, and a noisy
gradient takes long to find one. But the drift makes that structure, and its Jacobian shows the directions without
noise.
"""

import functools

import jax
import numpy as np

from msbtm.compilation.functions import Compiled
from msbtm.model.equation import Equation
from msbtm.model.evaluation import Evaluation
from msbtm.model.terms import Args, Function
from msbtm.model.user_code import full_precision
from msbtm.solver import policy
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.space import Space

Layer = dict[str, np.ndarray]


def sources(width: int, dim: int) -> np.ndarray:
    """Where each unit's direction comes from: the "drift", an "axis", or a "chord" between two particles."""
    return np.resize(policy.unit_sources(dim), width)


def aimed(width: int, dim: int) -> np.ndarray:
    """Whether each unit is *aimed*: whether its direction comes from the equation, and not from the cloud."""
    return sources(width, dim) != "chord"


class Placer:
    """Places units to suit a sample of the cloud. The sample's first points must be a fair sample too."""

    def __init__(self, space: Space, activation: str, shape: CloudShape, x: np.ndarray, seed: list[int]) -> None:
        self._activation, self._space, self._whitening, self._x = (
            activation,
            space,
            np.asarray(shape.whitening, float),
            x[: policy.PLACING_POINTS],
        )
        self._z = (space.embed(self._x.astype(float)) - shape.centre) @ self._whitening
        self._random = np.random.default_rng(seed)

    def layer(self, width: int, equation: Equation, t: float) -> Layer:
        """The weights of a first layer. Each unit is the random candidate that those before it imitate worst."""
        wanted = sources(width, equation.dim)
        offered = np.tile(wanted, policy.CANDIDATES_PER_UNIT)
        directions = self._directions(offered)
        if (offered == "drift").any() and (suggested := _drift_directions(equation, t, self._x)).size:
            suggested /= self._space.warp.slopes(np.median(self._x, axis=0))
            drawn = suggested[self._random.integers(len(suggested), size=np.sum(offered == "drift"))]
            directions[:, offered == "drift"] = self._of_covectors(drawn)
        candidates = self._along(directions)
        chosen = _most_distinct(self._overlaps(candidates), offered, wanted)
        return {name: part[..., chosen].astype(self._x.dtype) for name, part in candidates.items()}

    def _directions(self, kinds: np.ndarray) -> np.ndarray:
        """A direction of each kind, as a column. Those of the drift are chords, until `layer` replaces them."""
        one, other = self._z[self._random.integers(len(self._z), size=(2, len(kinds)))]
        directions = (one - other + policy.CHORD_JITTER * self._random.normal(size=one.shape)).T
        axes = np.eye(self._space.dim)[np.arange(np.sum(kinds == "axis")) % self._space.dim]
        directions[:, kinds == "axis"] = self._of_covectors(axes)
        return directions

    def _along(self, directions: np.ndarray) -> Layer:
        """Units with these directions, which bend at places spread a little more widely than the particles."""
        count = directions.shape[1]
        directions = directions / np.linalg.norm(directions, axis=0)
        bends = np.sum(self._z[self._random.integers(len(self._z), size=count)].T * directions, axis=0)
        slopes = self._random.uniform(*policy.STEEPNESS, count)
        return {"kernel": directions * slopes, "bias": -slopes * (bends + 0.5 * self._random.normal(size=count))}

    def _of_covectors(self, covectors: np.ndarray) -> np.ndarray:
        """Covectors in space as directions of the whitened inputs.

        A periodic coordinate's part goes to a random direction in the plane of its circle.
        """
        space = self._space
        angles = self._random.uniform(0, 2 * np.pi, covectors.shape)[:, space.owner]
        mixing = np.where(np.arange(space.inputs) < space.dim, np.sin(angles), np.cos(angles))
        inputs = covectors[:, space.owner] * np.where(space.periodic, mixing, 1)
        return np.linalg.solve(self._whitening, inputs.T)

    def _overlaps(self, layer: Layer) -> np.ndarray:
        """The Gram matrix of the units' gradient fields, less what linear terms explain."""
        z = np.column_stack([np.ones(len(self._z)), self._z])
        units = _units(self._activation, layer, self._z)
        units -= (z @ np.linalg.solve(z.T @ z + policy.PLACING_RIDGE * np.eye(z.shape[1]), z.T @ units)).astype(
            np.float32
        )
        directions = layer["kernel"] / (np.linalg.norm(layer["kernel"], axis=0) + 1e-30)
        return units.T @ units / len(z) * (directions.T @ directions)


def _units(activation: str, layer: Layer, z: np.ndarray) -> np.ndarray:
    """The units' values at z. NumPy's activation is used if it has one, since JAX's would have to be compiled."""
    activate = getattr(np, activation, None) or getattr(jax.nn, activation)
    return np.array(activate((z @ layer["kernel"] + layer["bias"]).astype(np.float32)))


def _most_distinct(overlaps: np.ndarray, offered: np.ndarray, wanted: np.ndarray) -> list[int]:
    """The indices of the chosen candidates: the pivots of Cholesky's method, each from the `wanted` source."""
    sizes = np.sqrt(overlaps.diagonal() + 1e-12)
    overlaps, offered = overlaps / np.outer(sizes, sizes), offered.copy()
    left, rows, chosen = np.ones(len(sizes)), np.zeros((len(wanted), len(sizes))), []
    for number in range(len(rows)):
        pivot = int(np.argmax(np.where(offered == wanted[number], left * sizes, -1)))
        rows[number] = (overlaps[pivot] - rows[:number, pivot] @ rows[:number]) / np.sqrt(
            left[pivot] + policy.LEAST_NOVELTY
        )
        left, offered[pivot] = np.maximum(left - rows[number] ** 2, 0), ""
        chosen.append(pivot)
    return chosen


def _jacobians(own: Function, kernel: Function | None, args: Args, points: jax.Array, partners: jax.Array) -> jax.Array:
    def drift(point: jax.Array) -> jax.Array:
        pull = jax.vmap(kernel, (None, None, 0))(args, point, partners).mean(axis=0) if kernel else 0
        return own(args, point) - pull

    with full_precision():
        return jax.vmap(jax.jacfwd(drift))(points)


def _drift_directions(equation: Equation, t: float, x: np.ndarray) -> np.ndarray:
    """For each point, the covector along which the drift departs most from its mean linear part."""
    args, spread = Evaluation(equation, t, x).args(float(t)), x.std(axis=0, dtype=float)
    points = x[policy.PLACING_PARTNERS :][: np.clip(policy.JACOBIAN_VALUES // equation.dim**2, *policy.JACOBIAN_POINTS)]
    terms = equation.drift, equation.kernel
    compiled = Compiled(functools.partial(_jacobians, *terms), ("jacobians", *terms))
    jacobians = np.asarray(compiled(args, points, x[: policy.PLACING_PARTNERS]), float)
    if not len(jacobians := jacobians[np.isfinite(jacobians).all(axis=(1, 2))]):
        return np.zeros((0, equation.dim))
    root = spread[:, None] * np.linalg.cholesky(np.corrcoef(x.T) + policy.PLACING_RIDGE * np.eye(equation.dim))
    whitened = np.linalg.solve(root, jacobians @ root)
    _, sizes, directions = np.linalg.svd(whitened - whitened.mean(axis=0))
    return np.linalg.solve(
        root.T, directions[sizes[:, 0] > policy.NEGLIGIBLE_NONLINEARITY * np.abs(whitened).max(), 0].T
    ).T

"""A feature of the log-density that comes from the drift f, and holds couplings that no layer of units could.

Near a steady state the score is often close to a constant matrix times the drift: for a gradient flow, for Langevin's
equation with inertia, and with a current along the level sets. Score matching finds the best such matrix M. The
*potential* is the integral of Mf from the cloud's centre, along a straight line.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import hadamard

from msbtm.compilation.effort import Use
from msbtm.compilation.functions import Compiled
from msbtm.estimation import policy
from msbtm.estimation.basis import Basis, Chart, in_blocks, solve_positive
from msbtm.model.evaluation import Evaluation
from msbtm.model.terms import Args, Function
from msbtm.model.user_code import full_precision


class DriftAt(NamedTuple):
    """An equation's drift at one time, in open space."""

    terms: Evaluation
    time: float


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["args", "centre", "root", "matrix"], meta_fields=["drift"]
)
@dataclass(frozen=True)
class Potential:
    """A function of a chart's standard coordinates u, which stand for the point centre + u·root."""

    drift: Function
    args: Args
    centre: Any
    root: Any
    matrix: Any

    def at(self, u: jax.Array) -> jax.Array:
        nodes, weights = (part.astype(u.dtype) for part in np.polynomial.legendre.leggauss(policy.RAY_NODES))
        ray = self.centre + (nodes[:, None] + 1) / 2 * (u @ self.root)
        return weights / 2 @ jax.vmap(self.drift, (None, 0))(self.args, ray) @ self.matrix @ u

    def values(self, u: Any) -> Any:
        return self._on_the_host(_values, u) if isinstance(u, np.ndarray) else jax.vmap(self.at)(u)

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return self._on_the_host(_gradients, u)

    def _on_the_host(self, function: Any, u: np.ndarray) -> np.ndarray:
        """Where the drift is not finite, the feature is 0."""
        compiled = functools.partial(Compiled(function, ("potential", function.__name__), Use.MOST), self)
        return np.nan_to_num(_in_equal_blocks(compiled, u), posinf=0, neginf=0)


class WithPotential(NamedTuple):
    """A `Basis` with the potential before its other features."""

    inner: Basis
    potential: Potential

    @property
    def chart(self) -> Chart:
        return self.inner.chart

    @property
    def first_unit(self) -> int:
        return self.inner.first_unit + 1

    @property
    def directions(self) -> np.ndarray:
        return np.pad(self.inner.directions, ((0, 0), (1, 0)))

    def values(self, u: Any) -> Any:
        return u.__array_namespace__().concat([self.potential.values(u)[:, None], self.inner.values(u)], axis=1)

    def gradient(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights[0] * self.potential.gradient(u) + self.inner.gradient(u, weights[1:])

    def moments(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The potential's Laplacian is Hutchinson's estimate, by a difference of gradients."""
        (gram, laplacians), gradient = self.inner.moments(u), self.potential.gradient(u)
        # Orthogonal probes cancel the noise of its constant Hessian, which cross-validation would take for a signal.
        probes = hadamard(2 ** (u.shape[1] - 1).bit_length())[:, : u.shape[1]]
        signs = np.resize(np.vstack([probes, -probes]), u.shape)
        change = self.potential.gradient(u + policy.PROBE_LENGTH * signs) - gradient
        cross = np.sum(gradient.T @ self.inner.derivatives(u)[0] * self.inner.directions, axis=0) / len(u)
        square = np.sum(gradient**2) / len(u)
        pull = policy.POTENTIAL_RIDGE * square  # Towards the weight 1, which its matrix was fitted for
        return (
            np.block([[square + pull, cross], [cross[:, None], gram]]),
            np.append(np.sum(change * signs) / (policy.PROBE_LENGTH * len(u)) - pull, laplacians),
        )


def with_potential(basis: Basis, x: np.ndarray, drift: DriftAt | None) -> Basis | WithPotential:
    """For the points `x` of its chart. A drift with nothing but a linear part adds nothing to the basis."""
    if drift is None:
        return basis
    (terms, t), chart = drift, basis.chart
    function, root, u = terms.equation.drift, np.linalg.inv(chart.whitening), chart.standard(x)
    each = [
        _in_equal_blocks(functools.partial(terms.with_slopes, function, t, along=direction), x) for direction in root
    ]
    f, jacobian = each[0][0], np.stack([slopes.mean(axis=0) for _, slopes in each], axis=1)
    # The quadratic terms hold what is linear in f, so only the rest decides the matrix.
    linear = np.linalg.lstsq(u - u.mean(axis=0), f - f.mean(axis=0))[0]
    rest = f - f.mean(axis=0) - (u - u.mean(axis=0)) @ linear
    ridges = policy.NEGLIGIBLE * f.var(axis=0) + 1e-30
    if not np.isfinite(jacobian).all() or not (rest.var(axis=0) > ridges).any():
        return basis
    matrix = solve_positive(rest.T @ rest / len(x) + np.diag(ridges), linear.T - jacobian)
    parts = terms.args(np.float64(t)), chart.centre, root, matrix
    return WithPotential(basis, Potential(function, *jax.tree.map(np.asarray, parts)))


def _values(potential: Potential, u: jax.Array) -> jax.Array:
    with full_precision():
        return jax.vmap(potential.at)(u)


def _gradients(potential: Potential, u: jax.Array) -> jax.Array:
    with full_precision():
        return jax.vmap(jax.grad(potential.at))(u)


def _in_equal_blocks(function: Any, points: np.ndarray) -> Any:
    """So that one compiled program serves any number of points."""
    blocks = np.pad(points, ((0, -len(points) % policy.BLOCK), (0, 0)), "edge")
    return jax.tree.map(lambda part: part[: len(points)].astype(float), in_blocks(function, blocks))

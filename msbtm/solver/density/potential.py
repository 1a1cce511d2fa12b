"""A feature of the log-density that comes from the drift f, and holds couplings that no layer of units could.

Near a steady state the score is often close to a constant matrix M times the drift: for a gradient flow, for Langevin's
equation with inertia, and with a current along the level sets. Score matching finds the best such matrix. The
*potential* is the integral of Mf from the cloud's centre, along a straight line.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import hadamard

from msbtm.model.terms import Args, Function
from msbtm.solver import policy
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.matrices import solve_positive


class Potential(NamedTuple):
    """A function of the standard coordinates u, which stand for the point centre + u @ root."""

    args: Args
    centre: Array
    root: Array
    matrix: Any = None

    def drift_at(self, drift: Function, u: Array) -> Array:
        """At one point. The drift is called in the precision in which it was traced."""
        return drift(self.args, (self.centre + u @ self.root).astype(self.args.t.dtype)).astype(u.dtype)

    def values(self, drift: Function, u: Array) -> Array:
        """On a block of points. Where the drift is not finite, the feature is 0."""
        return _finite(jax.vmap(partial(self._at, drift))(u))

    def derivatives(self, drift: Function, u: Array) -> tuple[Array, Array]:
        """The gradients, and Hutchinson's estimate of the Laplacians. It takes a difference, to see kinks in f."""
        signs = probes(*u.shape).astype(u.dtype)
        both = jnp.vstack([u, u + policy.PROBE_LENGTH * signs])
        here, aside = jnp.split(_finite(jax.vmap(jax.grad(partial(self._at, drift)))(both)), 2)
        return here, jnp.sum((aside - here) * signs, axis=1) / policy.PROBE_LENGTH

    def _at(self, drift: Function, u: Array) -> Array:
        nodes, weights = (part.astype(u.dtype) for part in np.polynomial.legendre.leggauss(policy.RAY_NODES))
        return weights / 2 @ jax.vmap(partial(self.drift_at, drift))(jnp.outer((nodes + 1) / 2, u)) @ self.matrix @ u


def potential_for(drift: Function, args: Args, centre: Array, root: Array, layout: Layout, u: Array) -> Potential:
    """For the sample u. The matrix is 0 if the drift's derivative misleads, as that of a jump or of a table does."""
    potential = Potential(args, centre, root)
    at = partial(potential.drift_at, drift)
    level = at(u[0])  # Sums are taken about it, so that rounding cancels nothing.

    def sums(real: Array, u: Array) -> tuple[Array, ...]:
        move = policy.PROBE_LENGTH * jnp.roll(u, 1, axis=0)
        f, ahead, behind = jnp.split(jax.vmap(at)(jnp.vstack([u, u + move, u - move])), 3)
        jacobians = jax.vmap(jax.jacfwd(at))(u)
        unexplained = jnp.abs(ahead - behind - 2 * jnp.einsum("nkl,nl->nk", jacobians, move))
        f, *others = keep(real, (f - level, jacobians, unexplained, jnp.abs(ahead - behind)))
        return f.T @ f, f.T @ u, *map(column_sums, (f, *others))

    squares, linear, mean, jacobian, unexplained, change = layout.mean(sums, u)
    # The quadratic features hold what is linear in f, so only the rest decides the matrix.
    rest = squares - jnp.outer(mean, mean) - linear @ linear.T
    ridges = policy.NEGLIGIBLE_NONLINEARITY * squares.diagonal() + 1e-30
    matrix = solve_positive(rest + jnp.diag(ridges), linear - jacobian)
    usable = (unexplained <= policy.UNEXPLAINED_CHANGE * change + jnp.sqrt(ridges) * policy.PROBE_LENGTH).all()
    return potential._replace(matrix=jnp.where(usable & jnp.isfinite(matrix).all(), matrix, 0))


def probes(count: int, dim: int) -> np.ndarray:
    """Rows of signs whose mean outer product is the identity, to rounding if they are many.

    Being orthogonal, they add no noise to the trace of a constant matrix. Their order is shuffled, because a particle's
    place follows the digits of its index for as long as the cloud remembers its Sobol points.
    """
    rows = hadamard(2 ** (dim - 1).bit_length(), np.int8)[:, :dim]
    return np.random.default_rng(0).permutation(np.resize(np.vstack([rows, -rows]), (count, dim)))


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)

"""A soft division of the cloud, as by a mixture of Gaussians that share one covariance.

A point's shares in the clusters are features of the score. Between separate peaks the score is just such a softmax,
which sums of tanh units imitate badly in many dimensions. The division follows the particles without training.
"""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver import policy
from msbtm.solver.matrices import inverse_root


def refitted(masses: Array, moments: Array, particles: int) -> tuple[Array, Array]:
    """The clusters' new kernel and bias, by one step of expectation-maximisation.

    `masses` are the means of the shares, and `moments` the means of their products with the whitened inputs.
    """
    masses += 2 / particles  # An empty cluster returns to the centre, and starts again.
    centres = moments / masses[:, None]
    within = (1 + policy.CLUSTER_BLUR) * jnp.eye(moments.shape[1], dtype=moments.dtype) - centres.T @ moments
    inverse = inverse_root(within)
    kernel = inverse.T @ (inverse @ centres.T)
    return kernel, jnp.log(masses) - jnp.sum(kernel * centres.T, axis=0) / 2


def first(standard: np.ndarray, root: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The clusters' first kernel and bias, by k-means. `root` is the Cholesky factor of the points' correlation.

    The points are standardised but not whitened, since whitening would pull separate peaks together.
    """
    from scipy.cluster.vq import kmeans2  # Slow to import

    with warnings.catch_warnings(action="ignore"):  # SciPy warns of an empty cluster.
        centres = kmeans2(standard, count, policy.CLUSTER_ROUNDS, minit="++", rng=0)[0]
    return policy.CLUSTER_SHARPNESS * (centres @ root).T, -policy.CLUSTER_SHARPNESS / 2 * np.sum(centres**2, axis=1)

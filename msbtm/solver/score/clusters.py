"""A soft division of the cloud, as by a mixture of Gaussians that share one covariance.

A point's shares in the clusters are features of the score. Between separate peaks the score is just such a softmax,
which sums of tanh units imitate badly in many dimensions. The division follows the particles without training.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.solver import policy
from msbtm.solver.matrices import inverse_root


def shares(kernel: Array, bias: Array, z: Array) -> Array:
    """The whitened inputs and the result have a column a point."""
    return jax.nn.softmax(kernel.T @ z + bias[:, None], axis=0)


def refitted(masses: Array, moments: Array, particles: int) -> tuple[Array, Array]:
    """A step of expectation-maximisation, from the means of the shares and of their products with the inputs."""
    masses += 2 / particles  # An empty cluster returns to the centre, and starts again.
    centres = moments / masses[:, None]
    within = (1 + policy.CLUSTER_BLUR) * jnp.eye(moments.shape[1], dtype=moments.dtype) - centres.T @ moments
    inverse = inverse_root(within)
    kernel = inverse.T @ (inverse @ centres.T)
    return kernel, jnp.log(masses) - jnp.sum(kernel * centres.T, axis=0) / 2


def first(standard: np.ndarray, root: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From k-means before whitening, which would pull peaks together. `root` is that of the points' correlation."""
    from scipy.cluster.vq import kmeans2  # Slow to import

    with warnings.catch_warnings(action="ignore"):  # Of an empty cluster
        centres = kmeans2(standard, count, policy.CLUSTER_ROUNDS, minit="++", rng=0)[0]
    return policy.CLUSTER_SHARPNESS * (centres @ root).T, -policy.CLUSTER_SHARPNESS / 2 * np.sum(centres**2, axis=1)

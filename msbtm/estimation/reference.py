"""A Gaussian mixture that covers a cloud. Its mass is known, so other densities are normalised against it."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import ndtri, softmax

from msbtm.estimation import policy
from msbtm.estimation.basis import Chart
from msbtm.model import sobol


class Reference(NamedTuple):
    """A mixture in a chart's standard coordinates."""

    weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # The Cholesky factors of the covariances

    @classmethod
    def covering(cls, u: np.ndarray) -> "Reference":
        """A mixture fitted to the points `u`, with the whole cloud's Gaussian added for the tails, and widened."""
        whole, u, dim = cls._fitted(u, np.ones((1, len(u)))), u[: policy.MIXTURE_POINTS], u.shape[1]
        count = policy.components_for(dim, len(u))
        with warnings.catch_warnings(action="ignore"):  # An empty cluster does no harm.
            mixture = cls._fitted(u, np.eye(count)[kmeans2(u, count, iter=1, minit="++", rng=0)[1]].T)
        # scikit-learn's EM does not pool the covariances, and gives a worse constant from 8 dimensions on.
        for _ in range(policy.EM_STEPS):
            mixture = cls._fitted(u, softmax(mixture._log_terms(u), axis=0))
        _, centres, roots = map(np.concatenate, zip(whole, mixture, strict=True))
        weights = np.append(policy.TAIL_WEIGHT, (1 - policy.TAIL_WEIGHT) * mixture.weights)
        return cls(weights, centres, policy.widening(dim) * roots)

    def log_density(self, u: np.ndarray) -> np.ndarray:
        """Its values at the points `u`."""
        terms = self._log_terms(u)
        largest = terms.max(axis=0)
        return largest + np.log(np.exp(terms - largest).sum(axis=0))  # Several times quicker than SciPy's

    def draw(self, count: int, chart: Chart) -> np.ndarray:
        """`count` evenly spread points of the mixture, less those beyond the seam of a circle of the `chart`."""
        normals = ndtri((sobol.digits(self.centres.shape[1], 0, 0, count) + 0.5) / 2**sobol.BITS)
        ends = np.round(np.cumsum(self.weights)[:-1] * count).astype(int)
        parts = zip(self.centres, self.roots, np.split(normals, ends), strict=True)
        u = np.concatenate([centre + own @ root.T for centre, root, own in parts])
        return u[(np.abs(u[:, chart.circles]) < np.pi * chart.radii).all(axis=1)]

    @classmethod
    def _fitted(cls, u: np.ndarray, responsibilities: np.ndarray) -> "Reference":
        """EM's maximisation step. Each covariance is drawn towards the pooled one, as if by 2d more points."""
        dim, counts = u.shape[1], responsibilities.sum(axis=1) + 1e-9
        centres = responsibilities @ u / counts[:, None]
        offsets = np.ascontiguousarray(u.T) - centres[:, :, None]
        scatters = offsets * responsibilities[:, None] @ offsets.swapaxes(1, 2)
        pooled = scatters.sum(axis=0) / len(u) + policy.LEAST_VARIANCE * np.eye(dim)
        covariances = (scatters + 2 * dim * pooled) / (counts + 2 * dim)[:, None, None]
        return cls(counts / counts.sum(), centres, np.linalg.cholesky(covariances))

    def _log_terms(self, u: np.ndarray) -> np.ndarray:
        """The logarithm of each component's weight times its density, (components, n)."""
        columns, inverses = np.ascontiguousarray(u.T), np.linalg.inv(self.roots)
        constants = np.log(self.weights) + np.linalg.slogdet(inverses)[1] - u.shape[1] / 2 * np.log(2 * np.pi)
        offsets = (inverse @ (columns - at[:, None]) for inverse, at in zip(inverses, self.centres, strict=True))
        return constants[:, None] - np.stack([np.einsum("kn,kn->n", each, each) for each in offsets]) / 2

"""A Gaussian mixture that covers a cloud. Its mass is known, so other densities are normalised against it."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from msbtm.estimation.ridges import Chart

_FITTED_POINTS = 2048
_ROUNDS = 8
_MOST_COMPONENTS = 12


class Reference(NamedTuple):
    """In standard coordinates. The first component is the whole cloud's Gaussian, which guards the tails."""

    log_weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # Of the covariances

    @classmethod
    def covering(cls, u: np.ndarray) -> "Reference":
        whole, u, dim = np.cov(u.T, bias=True), u[:_FITTED_POINTS], u.shape[1]
        count = int(np.clip(len(u) // (5 * dim + 10), 1, _MOST_COMPONENTS))
        gaps, shares = np.full(len(u), np.inf), np.zeros((len(u), count))
        random, chosen = np.random.default_rng(0), 0
        for number in range(count):  # Seeds far from each other, as in k-means++
            squares = np.sum((u - u[chosen]) ** 2, axis=1)
            shares[squares < gaps] = np.eye(count)[number]
            gaps = np.minimum(gaps, squares)
            chosen = min(int(np.searchsorted(np.cumsum(gaps), random.random() * gaps.sum())), len(u) - 1)
        for _ in range(_ROUNDS):
            mixture = cls._fitted(u, shares)
            logs = mixture._parts(u)
            shares = np.exp(logs - logs.max(axis=1, keepdims=True))
            shares /= shares.sum(axis=1, keepdims=True)
        guard, widening = 0.1, 1 + 0.25 / dim**0.5
        root = np.linalg.cholesky(whole + 1e-9 * np.eye(dim))
        return cls(
            np.append(np.log(guard), mixture.log_weights + np.log(1 - guard)),
            np.vstack([np.zeros(dim), mixture.centres]),
            widening * np.concatenate([root[None], mixture.roots]),
        )

    @classmethod
    def _fitted(cls, u: np.ndarray, shares: np.ndarray) -> "Reference":
        """Each covariance is drawn towards the mean one, as if by 2d more points."""
        dim, counts = u.shape[1], shares.sum(axis=0) + 1e-9
        centres = shares.T @ u / counts[:, None]
        scatters = np.stack([(u - at).T * share @ (u - at) for at, share in zip(centres, shares.T, strict=True)])
        prior = 2 * dim * (scatters.sum(axis=0) / len(u) + 1e-6 * np.eye(dim))
        covariances = (scatters + prior) / (counts + 2 * dim)[:, None, None]
        return cls(np.log(counts / counts.sum()), centres, np.linalg.cholesky(covariances))

    def log_density(self, u: np.ndarray) -> np.ndarray:
        logs = self._parts(u).T
        largest = logs.max(axis=0)
        return largest + np.log(np.exp(logs - largest).sum(axis=0))

    def draw(self, count: int, chart: Chart) -> np.ndarray:
        """Evenly spread points, less those beyond the seam of a periodic coordinate."""
        from scipy.stats import qmc  # Slow to import

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            normals = ndtri(qmc.Sobol(self.centres.shape[1], rng=0).random(count) + 2.0**-31)
        ends = np.round(np.cumsum(np.exp(self.log_weights))[:-1] * count).astype(int)
        parts = zip(self.centres, self.roots, np.split(normals, ends), strict=True)
        u = np.concatenate([centre + own @ root.T for centre, root, own in parts])
        return u[(np.abs(u[:, chart.circles]) < np.pi * chart.radii).all(axis=1)]

    def _parts(self, u: np.ndarray) -> np.ndarray:
        columns, inverses = np.ascontiguousarray(u.T), np.linalg.inv(self.roots)
        constants = self.log_weights + np.linalg.slogdet(inverses)[1] - u.shape[1] / 2 * np.log(2 * np.pi)
        offsets = (inverse @ (columns - at[:, None]) for inverse, at in zip(inverses, self.centres, strict=True))
        return (constants[:, None] - np.stack([np.einsum("kn,kn->n", each, each) for each in offsets]) / 2).T

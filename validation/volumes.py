"""Finite volumes for several densities on a line, a circle or a radius, with any flux and source.

Nothing here comes from the solver. The measures below compare a run's last frame with such a grid.
"""

import numpy as np
from scipy.integrate import solve_ivp


class Volumes:
    """With a `dim` above 1 the coordinate is the radius. Densities are arrays (species, cells)."""

    def __init__(self, low, high, cells=400, dim=1, periodic=False):
        self.edges, self.periodic = np.linspace(low, high, cells + 1), periodic
        self.width, self.faces = (high - low) / cells, self.edges[1:]
        self.centres, self.sizes = self.faces - self.width / 2, np.diff(self.edges**dim) / dim
        self._areas = self.faces ** (dim - 1) * np.append(np.ones(cells - 1), periodic)

    def normalised(self, values):
        return values / (values @ self.sizes)

    def evolved(self, first, flux, end, source=lambda density: 0):
        """`flux(density, at_faces, slope)` is the current through each cell's upper face."""
        first = np.atleast_2d(first)

        def change(t, flat):
            density = flat.reshape(first.shape)
            beyond = np.roll(density, -1, axis=1)
            outflow = self._areas * flux(density, (density + beyond) / 2, (beyond - density) / self.width)
            return ((np.roll(outflow, 1, axis=1) - outflow) / self.sizes + source(density)).ravel()

        last = solve_ivp(change, (0, end), first.ravel(), "BDF", [end], rtol=1e-7, atol=1e-10).y
        return np.maximum(last.reshape(first.shape), 0)

    def mean(self, density, values):
        return float(self.normalised(density) * values @ self.sizes)

    def ratio(self, density, samples):
        """The samples' Wasserstein-1 distance from the density, over that of as many exact, independent ones."""
        x = np.linspace(self.edges[0], self.edges[-1], 20_001)
        cumulative = np.interp(x, self.edges, np.append(0, np.cumsum(self.normalised(density) * self.sizes)))

        def distance(points):
            gap = np.searchsorted(np.sort(points), x) / len(points) - cumulative
            return np.trapezoid(np.abs(gap - self.periodic * np.median(gap)), x)

        exact = np.interp(np.random.default_rng(0).random((40, len(samples))), cumulative, x)
        return distance(np.asarray(samples, float)) / np.mean([distance(row) for row in exact])


def in_errors(frame, **exact):
    """The furthest that any of these variables is from its exact value, in its stated errors."""
    gaps = (np.abs(frame[name].values - value) / frame[f"{name}_error"].values for name, value in exact.items())
    return float(np.max([np.max(each) for each in gaps]))

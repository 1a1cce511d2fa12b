"""One-dimensional equations solved on a grid. Nothing here comes from the solver."""

import numpy as np
from scipy.integrate import solve_ivp


class GridSolution:
    """Finite volumes with central fluxes, integrated by a stiff method. The functions take numpy arrays."""

    def __init__(self, drift, kernel, diffusion, density, bounds, times, periodic=False, cells=800):
        self.edges, self.times, self.periodic = np.linspace(*bounds, cells + 1), list(times), periodic
        width, faces = self.edges[1] - self.edges[0], self.edges[1:]
        self.centres = faces - width / 2
        pairs = kernel(faces[:, None], self.centres) if kernel else np.zeros((cells, cells))
        open_faces = np.append(np.ones(cells - 1), periodic)

        def change(t, mass):  # The columns of `mass` are separate states.
            beyond = np.roll(mass, -1, axis=0)
            speed = (drift(t, faces) + 0 * faces)[:, None] - pairs @ mass
            spreading = (diffusion(t, faces) + 0 * faces)[:, None] / width
            outflow = open_faces[:, None] * (speed * (mass + beyond) / 2 + spreading * (mass - beyond)) / width
            return np.roll(outflow, 1, axis=0) - outflow

        self.first = density(self.centres) / density(self.centres).sum()
        solution = solve_ivp(change, (0, times[-1]), self.first, "BDF", times, vectorized=True, rtol=1e-7, atol=1e-11)
        self.masses = solution.y.T

    def wasserstein(self, t, samples):
        x, cumulative = self.cumulative(t)
        gap = np.searchsorted(np.sort(np.ravel(samples)), x) / np.size(samples) - cumulative
        # On a circle mass may go either way round, which frees the cumulative's constant.
        return np.trapezoid(np.abs(gap - self.periodic * np.median(gap)), x)

    def sampling_error(self, t, count, repeats=40):
        """The mean Wasserstein-1 error of `count` exact, independent samples."""
        x, cumulative = self.cumulative(t)
        uniforms = np.random.default_rng(0).random((repeats, count))
        return np.mean([self.wasserstein(t, np.interp(row, cumulative, x)) for row in uniforms])

    def log_density(self, t, x):
        density = self.masses[self.times.index(t)] / np.diff(self.edges)
        return np.interp(x, self.centres, np.log(np.maximum(density, 1e-300)))

    def entropy(self, t):
        return -self.masses[self.times.index(t)] @ self.log_density(t, self.centres)

    def cumulative(self, t):
        x = np.linspace(self.edges[0], self.edges[-1], 20_001)
        return x, np.interp(x, self.edges, np.append(0, np.cumsum(np.maximum(self.masses[self.times.index(t)], 0))))

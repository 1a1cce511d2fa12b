"""How well the stated errors cover the true ones."""

import dataclasses

import jax.numpy as jnp
import numpy as np

_MOST_CIRCLES = 16  # Each takes two of a Problem's 32 observables.


def with_moments(case):
    """A generated equation's problem, with the first two moments of each periodic coordinate's cosine."""
    observables = {
        f"{power} {axis}": lambda x, axis=axis, power=power: jnp.cos(x[axis] - 1) ** power
        for axis in np.flatnonzero(case.circles)[:_MOST_CIRCLES].tolist()
        for power in (1, 2)
    }
    return dataclasses.replace(case.problem(), observables=observables)


def coverage(case, frames):
    """For each mean and second moment at the end: its error over the stated one, and that over exact samples'."""
    last, rows = frames.isel(time=-1), []
    for axis, (values, cumulative) in enumerate(case.truths):
        masses, x = np.diff(cumulative), (values[1:] + values[:-1]) / 2
        masses = masses / masses.sum()
        if not case.circles[axis]:
            found = [
                (last["mean"][axis], last.mean_error[axis], x),
                (last.covariance[axis, axis], last.covariance_error[axis, axis], (x - masses @ x) ** 2),
            ]
        else:
            own = [last.sel(observable=f"{power} {axis}") for power in (1, 2) if axis < _MOST_CIRCLES]
            found = [(each.expectation, each.expectation_error, x**power) for power, each in enumerate(own, 1)]
        for value, error, quantity in found:
            exact = masses @ quantity
            of_samples = np.sqrt(masses @ (quantity - exact) ** 2 / frames.sizes["particle"])
            rows.append([abs(float(value) - exact) / float(error), float(error) / of_samples])
    return np.array(rows)

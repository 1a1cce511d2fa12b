"""A frame's chief values with their error bars, for the summary."""

import math
from typing import Any

import numpy as np

from msbtm.model.equation import Equation
from msbtm.storage.frames import of_one_species

_MOST_COORDINATES = 6


def results_of(equation: Equation, values: dict[str, Any]) -> dict[str, list[float | None]]:
    """Give each value and its standard error, by label.

    JSON has no NaN, so an unknown error becomes None, and an unknown value is left out.
    """
    if not equation.species:
        return _of_one_cloud(equation, values)
    each = {name: _of_one_cloud(equation, of_one_species(values, at)) for at, name in enumerate(equation.species)}
    return {f"{name}: {label}": found for name, own in each.items() for label, found in own.items()}


def _of_one_cloud(equation: Equation, values: dict[str, Any]) -> dict[str, list[float | None]]:
    names = equation.names[:_MOST_COORDINATES]
    variances = {f"variance{suffix}": values[f"covariance{suffix}"].diagonal() for suffix in ("", "_error")}
    labels = {
        "mean": [f"mean of {name}" for name in names],
        "variance": [f"variance of {name}" for name in names],
        "expectation": [f"expectation of {name}" for name in equation.observables],
        "entropy": ["entropy"],
        "entropy_production": ["entropy production"],
        "mass": ["mass"],
        "exited": [f"exited by {name}" for name in equation.exit_names],
        "exit_rate": [f"exit rate by {name}" for name in equation.exit_names],
    }
    values, results = values | variances, {}
    for variable in labels.keys() & values.keys():
        pairs = (np.atleast_1d(values[variable + suffix]).tolist() for suffix in ("", "_error"))
        for label, value, error in zip(labels[variable], *pairs, strict=False):
            if math.isfinite(value):
                results[label] = [value, error if math.isfinite(error) else None]
    return {label: results[label] for each in labels.values() for label in each if label in results}

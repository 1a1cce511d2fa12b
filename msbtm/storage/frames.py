"""The variables of a frame, which is what a run stores at one output time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # This module must load without JAX.
    from msbtm.model.equation import Equation

_PARTICLES = ("time", "particle")
# The name of each variable in a store, with its dimensions and meaning.
VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "time": (("time",), "time"),
    "position": ((*_PARTICLES, "dim"), "position"),
    "score": ((*_PARTICLES, "dim"), "gradient of the log-density"),
    "log_density": (_PARTICLES, "logarithm of the density"),
    "sde_position": ((*_PARTICLES, "dim"), "position under the matching SDE"),
    "noise_free_position": ((*_PARTICLES, "dim"), "position without diffusion"),
    "check_position": (("time", "path", "dim"), "position of some of the companion's SDE paths"),
    "weight": (_PARTICLES, "each particle's part of the mass"),
    "exit_time": (_PARTICLES, "time of the particle's first exit; NaN until then"),
    "exit_position": ((*_PARTICLES, "dim"), "place of the particle's first exit"),
    "exit_index": (_PARTICLES, "number of that exit, from 0"),
    "mass": (("time",), "integral of the density"),
    "log_mass": (("time",), "logarithm of the mass"),
    "sde_mass": (("time",), "mass under the matching SDE"),
    "noise_free_mass": (("time",), "mass without diffusion"),
    "exited": (("time", "exit"), "mass that has left so far"),
    "exit_rate": (("time", "exit"), "mean rate at which mass has left since the frame before"),
    "mean": (("time", "dim"), "mean position"),
    "covariance": (("time", "dim", "dim2"), "covariance of the positions"),
    "expectation": (("time", "observable"), "mean of each observable"),
    "entropy": (("time",), "entropy"),
    "entropy_rate": (("time",), "rate of change of the entropy"),
    "entropy_production": (("time",), "total rate of entropy production; NaN unless D is invertible"),
    "total_current": (("time", "dim"), "probability current integrated over space, which is the mean velocity"),
    "density_error": (("time",), "estimated mean error of the log-density, at its last audit"),
    "felt_density_error": (("time",), "estimated relative error of the density that the terms feel"),
    "check_gap": (("time",), "distance from the SDE in the worst observable, in its standard deviations"),
    "check_ratio": (("time",), "the part of that beyond sampling noise, over the error of as many exact samples"),
    "check_resolution": (("time",), "smallest shift that the check would see, in standard deviations"),
    "noise": (("time",), "share of the diffusion that noise carries; 0 for a deterministic flow"),
    "loss": (("time",), "score-matching loss"),
    "held_out_loss": (("time",), "loss on one half of the particles of a fit to the other"),
    "overfit": (("time",), "held-out loss of the better half less the loss, relative to the loss"),
    "score_misfit": (("time",), "residual of Stein's identity on test functions unseen in training"),
    "width": (("time",), "hidden neurons of the network"),
    "ridge": (("time",), "ridge penalty of the output layer's solve"),
    "mesh_error": (("time",), "relative error of the mesh on a few particles; 0 without a mesh"),
    "step_size": (("time",), "last step before the frame"),
    "step_error": (("time",), "largest error estimate of a step since the frame before, in standard deviations"),
    "steps": (("time",), "steps so far"),
    "rejected_steps": (("time",), "rejected steps so far"),
    "updates": (("time",), "optimiser updates so far, after the first fit"),
}
WITH_ERRORS = ("mean", "covariance", "expectation", "entropy", "entropy_production", "mass", "exited", "exit_rate")
VARIABLES |= {f"{name}_error": (VARIABLES[name][0], f"standard error of `{name}`") for name in WITH_ERRORS}
# A run without a score lacks these variables.
OF_THE_SCORE = (
    *("score", "log_density", "entropy", "entropy_rate", "entropy_production", "total_current", "density_error"),
    *("loss", "held_out_loss", "overfit", "score_misfit", "width", "ridge", "updates"),
    *("entropy_error", "entropy_production_error", "felt_density_error"),
)
# Species share these variables. All others have a dimension over them.
_OF_THE_RUN = ("time", "steps", "rejected_steps", "step_size", "step_error", "noise", "width", "mesh_error")
_OF_THE_RUN += ("check_gap", "check_ratio", "check_resolution")  # type: ignore[assignment]


@dataclass(frozen=True)
class Frame:
    """One process's part of a frame: its own particles, and the values of the whole cloud."""

    first: int  # The index of this process's first particle in the whole cloud
    particles: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    record: dict[str, np.ndarray]  # The arrays that make this frame's row of the score history

    @property
    def time(self) -> float:
        return float(self.values["time"])


def of_the_run_once(values: dict[str, Any]) -> dict[str, Any]:
    """Keep one copy of each value that the species share."""
    return {name: np.max(value) if name in _OF_THE_RUN else value for name, value in values.items()}


def of_one_species(values: dict[str, Any], number: int) -> dict[str, Any]:
    """Return the values that a run of that species alone would have."""
    return {name: value if name in _OF_THE_RUN else value[number] for name, value in values.items()}


def dimensions_of(name: str, equation: "Equation") -> tuple[str, ...]:
    """Return a variable's dimensions. The score has a column only for each coordinate that diffuses."""
    own = VARIABLES[name][0]
    if name == "score" and len(equation.diffusing) < equation.dim:
        own = (*_PARTICLES, "diffusing_dim")
    before = 2 if "particle" in own else 1
    return (*own[:before], "species", *own[before:]) if equation.species and name not in _OF_THE_RUN else own


def coordinates_of(equation: "Equation") -> dict[str, list[str]]:
    """Return the labels along each dimension that has any, such as the names of the coordinates and the exits."""
    names, diffusing = list(equation.names), equation.diffusing.tolist()
    labels = {"dim": names, "dim2": names, "exit": [*equation.exit_names], "observable": [*equation.observables]}
    labels["species"] = list(equation.species)
    labels["diffusing_dim"] = [names[axis] for axis in diffusing] if len(diffusing) < len(names) else []
    return {dimension: texts for dimension, texts in labels.items() if texts}

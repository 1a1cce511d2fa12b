"""A row of the score history, which gives the flow at one frame, and the names of arrays on disk."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import Readout, ScoreParameters

# The names that differ between the code and the files. Those in files never change, so that old runs stay readable.
_ON_DISK = {
    "particles": "cloud",
    "baselines.positions": "cloud.baselines",
    "baselines.substeps": "substeps",
    "baselines.log_masses": "paths.log_masses",
    "missed_pulse": "paths.missed",
    "averages": "summary",
    "theta": "model",
    "trained": "weights",
    "equilibrium": "guide",
    "vector_squares": "guide_square",
    "vector_slopes": "guide_slope",
    "linear_part": "trend",
    "quadrature_gap": "surplus",
}


@functools.cache
def name_on_disk(path: Any) -> str:
    """The name in files of the array that has this path in a `Record` or a `State`."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    for ours, theirs in _ON_DISK.items():
        name = name.replace(ours, theirs)
    return name


class Record(NamedTuple):
    """One frame's row of the score history: all that is needed to evaluate its score again."""

    theta: ScoreParameters
    spread: Array
    averages: Array  # As in `State`

    def named(self) -> dict[str, Any]:
        """The arrays, by their names on disk."""
        return {name_on_disk(path): leaf for path, leaf in jax.tree.leaves_with_path(self)}

    @classmethod
    def of(cls, named: dict[str, Any]) -> "Record":
        """Rebuild a record from arrays that have their names on disk."""
        tree: dict[str, Any] = {}
        for (*path, last), array in ((name.split("."), array) for name, array in named.items()):
            functools.reduce(lambda branch, name: branch.setdefault(name, {}), path, tree)[last] = array
        theta, nothing = tree["model"], np.zeros(0, named["spread"].dtype)
        # Format version 1 had neither clusters nor pairs.
        shape = {"cluster_kernel": nothing.reshape(len(theta["shape"]["centre"]), 0), "cluster_bias": nothing}
        readout = {"pairs": nothing, "equilibrium": theta["readout"].pop("guide"), **theta["readout"]}
        parameters = ScoreParameters(CloudShape(**shape | theta["shape"]), theta["hidden"], Readout(**readout))
        return cls(parameters, named["spread"], named["summary"])

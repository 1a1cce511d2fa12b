"""What gives the flow at one time, as named arrays and back."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from msbtm.solver.score.geometry import Shape
from msbtm.solver.score.network import Model, Readout


class Record(NamedTuple):
    model: Model
    spread: Array
    summary: Array  # The mean field's, where it is compact

    def named(self) -> dict[str, Any]:
        leaves = jax.tree.leaves_with_path(self)
        return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}

    def shapes(self, widest: int) -> list[tuple[str, list[int]]]:
        """Of the named arrays, once a network of one layer has grown to that width."""
        more = widest - len(self.model.hidden["layer_0"]["bias"])
        axes = {"model.hidden.layer_0.kernel": 1, "model.hidden.layer_0.bias": 0, "model.readout.units": 0}
        return [
            (name, [size + more * (axis == axes.get(name)) for axis, size in enumerate(array.shape)])
            for name, array in self.named().items()
        ]

    @classmethod
    def of(cls, named: dict[str, Any]) -> "Record":
        tree: dict[str, Any] = {}
        for name, array in named.items():
            *parents, last = name.split(".")
            branch = tree
            for parent in parents:
                branch = branch.setdefault(parent, {})
            branch[last] = array
        model, nothing = tree["model"], np.zeros(0, tree["spread"].dtype)
        # Format version 1 had neither clusters nor pairs.
        model["shape"].setdefault("cluster_kernel", nothing.reshape(len(model["shape"]["centre"]), 0))
        model["shape"].setdefault("cluster_bias", nothing)
        model["readout"].setdefault("pairs", nothing)
        return cls(
            Model(Shape(**model["shape"]), model["hidden"], Readout(**model["readout"])),
            tree["spread"],
            tree["summary"],
        )

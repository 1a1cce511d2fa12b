"""What gives the flow at one time, as named arrays and back."""

from typing import Any, NamedTuple

import jax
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

    @classmethod
    def of(cls, named: dict[str, Any]) -> "Record":
        tree: dict[str, Any] = {}
        for name, array in named.items():
            *parents, last = name.split(".")
            branch = tree
            for parent in parents:
                branch = branch.setdefault(parent, {})
            branch[last] = array
        model = tree["model"]
        return cls(
            Model(Shape(**model["shape"]), model["hidden"], Readout(**model["readout"])),
            tree["spread"],
            tree["summary"],
        )

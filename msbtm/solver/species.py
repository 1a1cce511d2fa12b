"""Species: each has a state of its own, and the one solver is mapped over them along the axis `SPECIES`.

They meet in four places, each of which gathers along that axis: the mean field, the means of `statistics`, switching,
and the decisions that they take together, such as the size of a step.
"""

from collections.abc import Callable
from typing import Any

import jax

from msbtm.model.equation import Equation
from msbtm.solver.layout import SPECIES
from msbtm.solver.state import Baselines, Ensemble, State
from msbtm.solver.stepping.clock import Clock

# Which axis of each array is over the species, or None if they share it. It follows the particles' axis, so that
# sharding, checkpoints and stores divide an array of species as they do any other.
_AXES: Any = dict.fromkeys(("particles", "departures", "returns"), 1)
_AXES |= dict.fromkeys(("noise", "due", "missed_pulse", "comparison", "blur", "noise_share", "steps"))
_AXES |= {"baselines": Baselines._make([1, None, 0]), "companion": Ensemble(2, 0, None, None), "paths": 2}
_AXES["clock"] = Clock._make(0 if name == "quadrature_gap" else None for name in Clock._fields)


def axes_of(kind: Any) -> Any:
    """The species' axes in a `State`, or in the `Evidence` that is taken from one."""
    return kind._make(_AXES.get(name, 0) for name in kind._fields)


STATE_AXES = axes_of(State)


def for_each_species(equation: Equation, function: Callable[..., Any], inputs: Any, outputs: Any) -> Callable[..., Any]:
    """Map a function over the equation's species, if it has any. `inputs` and `outputs` are their axes."""
    return jax.vmap(function, inputs, outputs, axis_name=SPECIES) if equation.species else function

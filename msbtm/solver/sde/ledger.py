"""What the rest of a run reads from the ledger of its mass."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.equation import Equation
from msbtm.solver import policy
from msbtm.solver.state import Ledger


def has_run_out(equation: Equation, ledger: Ledger) -> Any:
    """Whether so little mass is left that the run should stop. The ledger may be a stack of all the species'.

    Growth can revive any mass above 0. Without growth, a tiny remainder would need ever more steps and tell ever less.
    """
    least = -np.inf if equation.growth else np.log(policy.LEAST_MASS)
    # Switching may refill a species.
    return (ledger.log_mass.max() if equation.switching else ledger.log_mass.min()) <= least


def felt(ledger: Ledger, numbers: Array, length: Any) -> Array:
    """The equation's `numbers` for a step of this length, with the current exit rates and mass at their head.

    `exit_rate` lags by one step. Its integral over time is still exact, however the steps' lengths vary.
    """
    rates = ledger.unfelt / jnp.maximum(jnp.maximum(length, ledger.span), jnp.finfo(numbers.dtype).tiny)
    return jnp.concatenate([rates, jnp.exp(ledger.log_mass)[None], numbers[len(rates) + 1 :]])

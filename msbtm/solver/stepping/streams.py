"""Independent streams of random numbers, all of which follow from the run's key and its count of steps."""

from enum import IntEnum

import jax
from jax import Array

from msbtm.solver.state import State
from msbtm.solver.stepping.clock import Step


class Stream(IntEnum):
    """What the numbers are for. A run's draws depend on these values."""

    TRAINING, BASELINES, COMPANION, NOISE, PULSES = 0, 1, 2, 4, 5


def key_of(state: State, number: Array | int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(state.key), number)


def drawing(step: Step, state: State, stream: Stream) -> Step:
    """The step, with the key that this stream has for it."""
    # Each key that is derived from another adds several kernels to compile, so one number names both.
    return step._replace(key=key_of(state, step.number * (max(Stream) + 1) + int(stream)))

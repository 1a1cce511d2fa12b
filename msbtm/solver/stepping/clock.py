"""Time, which is counted in whole ticks from the start of each interval, so that rounding never adds up."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

RUNNING, NOT_FINITE, COLLAPSED, UNSOLVED = range(4)
MAX_TICKS = 2**30


class Interval(NamedTuple):
    """The time from one frame or stop to the next, divided into ticks.

    An adaptive step takes many ticks. A fixed step is one tick, and the last is then shorter by `excess`.
    """

    start: Any
    tick: Any  # The length of one tick
    ticks: Any
    excess: Any
    # The terms see no time beyond these, so that neither end of the interval is on the far side of a jump.
    earliest: Any
    latest: Any
    ends_on_frame: Any = True  # If not, it ends on a stop: a jump or a pulse in the equation.

    @classmethod
    def between(cls, start: float, stop: float, step: float | str) -> "Interval":
        """Make an interval of Python's numbers. In one of no length the solver only evaluates the flow."""
        if stop == start:
            return cls(start, 0.0, 1, 0.0, start, stop)
        if isinstance(step, str):
            return cls(start, (stop - start) / MAX_TICKS, MAX_TICKS, 0.0, start, stop)
        ticks = max(1, math.ceil((stop - start) / step - 1e-6))
        tick = min(step, stop - start)
        return cls(start, tick, ticks, ticks * tick - (stop - start), start, stop)

    def as_arrays(self, dtype: np.dtype) -> "Interval":
        return Interval._make(map(dtype.type, self))._replace(
            ticks=np.int32(self.ticks), ends_on_frame=np.bool_(self.ends_on_frame)
        )

    def length(self, first: Array, ticks: Array) -> Array:
        """The time that `ticks` ticks take, once `first` ticks have passed."""
        return ticks.astype(self.tick.dtype) * self.tick - jnp.where(first + ticks == self.ticks, self.excess, 0)

    def time(self, tick: Any) -> Any:
        return self.start + tick * self.tick - (tick == self.ticks) * self.excess


class Step(NamedTuple):
    """One step in time, as the flow and the SDE are told of it."""

    start: Array  # t
    size: Array  # Δt
    limits: tuple[Any, Any]  # The terms see no time beyond these, so that no stage is on the far side of a jump.
    number: Array  # How many steps came before
    pace: Array  # From 0 to 1: the share of the learning rate to use, which falls as the cloud comes to rest
    key: Array

    def time_after(self, delay: Any) -> Array:
        return jnp.clip(self.start + delay, *self.limits)


class Clock(NamedTuple):
    """How far the cloud has come, and what the controller remembers to size the next step."""

    tick: Array  # The ticks that have passed in the present interval
    steps: Array
    rejected: Array
    status: Array  # RUNNING, or the reason why the run cannot go on
    proposal: Array  # The size to try next
    last: Array  # The last accepted step's size
    longest: Array
    recent: Array  # The last accepted step's error estimate, had it not been cut to fit
    error: Array  # The largest error estimate since the last frame, as a multiple of its tolerance
    stiffness: Array  # The fastest rate of decay that the next step must be stable for
    deformation: Array  # The last accepted step's speed, less that of the cloud as a whole
    # The part of the carried entropy's change so far that the trapezoid rule misses, from the rates at the steps' ends
    quadrature_gap: Array

    @classmethod
    def at_start(cls, dtype: np.dtype) -> "Clock":
        return cls(*(jnp.zeros((), jnp.int32) for _ in range(4)), *(jnp.zeros((), dtype) for _ in cls._fields[4:]))

"""The equation as a user writes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from msbtm.model.starts import Start


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The equation ∂ρ/∂t = −∇·(bρ − D∇ρ), with b(t, x) = f(t, x) − ∫K(x, y) ρ(y) dy.

    Functions take one point of shape (d,) and must be written with `jax.numpy`.

    Attributes:
        drift: f, as `(t, x) -> (d,)`. None means zero.
        kernel: K, as `(x, y) -> (d,)`, a `LinearKernel` or a `SeparableKernel`. None means zero.
        diffusion: D, as a number, a diagonal (d,), a matrix (d, d), or `(t, x) ->` any of these.
        initial: the density at the start. It sets the dimension d.
        period: one period for all coordinates, or one for each with None where there is none.
            Periodic coordinates are reported in [−period/2, period/2).
        names: a name for each coordinate, used in the store, in figures and to find a table's columns.
        observables: functions `x -> ()` by name, on which the run's check also compares the flow with the SDE.
    """

    diffusion: Any
    initial: Start
    drift: Callable[..., Any] | None = None
    kernel: Callable[..., Any] | None = None
    period: float | Sequence[float | None] | None = None
    names: Sequence[str] | None = None
    observables: Mapping[str, Callable[..., Any]] | None = None

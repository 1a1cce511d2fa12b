"""The equation as a user writes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from msbtm.model.starts import Start


@dataclass(frozen=True, kw_only=True)
class Species:
    """One of the populations in a `Problem`. What it leaves out, it takes from the Problem.

    Attributes:
        initial: its density at the start, over its mass.
        drift: as for a Problem.
        diffusion: as for a Problem.
        noise: as for a Problem.
        calculus: as for a Problem.
        exits: as for a Problem.
        reset: as for a Problem.
        growth: as for a Problem.
        mass: the integral of its density at the start. It may be 0 if `switching` leads to this species.
    """

    initial: Start | None = None
    drift: Callable[..., Any] | None = None
    diffusion: Any = None
    noise: Any = None
    calculus: str | None = None
    exits: Mapping[str, Callable[..., Any]] | None = None
    reset: Callable[..., Any] | Start | None = None
    growth: Callable[..., Any] | None = None
    mass: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The equation ∂ρ/∂t = −∇·(bρ − D∇ρ), with b(t, x) = f(t, x) − ∫K(x, y) ρ(y) dy.

    Given `noise` in place of `diffusion`, it is that of the SDE dx = b dt + σ dW.
    Functions take one point of shape (d,) and must be written with `jax.numpy`.
    `drift`, `diffusion`, `noise` and `growth` may take the keywords `density` for ρ(t, x), and `mass`.

    Attributes:
        initial: the density at the start. It sets the dimension d.
        drift: f, as `(t, x) -> (d,)`. None means zero.
        kernel: K, as `(x, y) -> (d,)` or `(t, x, y) -> (d,)`, a `LinearKernel` or a `SeparableKernel`.
            With `species`, such kernels by `(target, source)`.
        diffusion: D, as a number, a diagonal (d,), a matrix (d, d), or `(t, x) ->` any of these.
        noise: σ, as a number, a diagonal (d,), a matrix (d, m), or `(t, x) ->` any of these.
        calculus: how to read `noise`, "ito" or "stratonovich".
        statistics: `x ->` an array, whose mean over the cloud `drift`, `diffusion` and `noise` may take
            as a third argument.
        collisions: Landau's matrix A, as `(v, w) -> (d, d)`. It adds −∫A(v, w)(∇log ρ(v) − ∇log ρ(w)) ρ(w) dw
            to the velocity.
        bounds: for each coordinate None or (low, high), where either end may be None. Nothing crosses them.
        period: one period for all coordinates, or one for each with None where there is none.
            Periodic coordinates are reported in [−period/2, period/2).
        names: a name for each coordinate, used in the store, in figures and to find a table's columns.
        observables: functions `x -> ()` by name. Frames store their means as `expectation`, with error bars.
        breaks: the times at which a term jumps. Steps end on them, however close together they are.
        exits: absorbing surfaces by name, each `(t, x) -> ()` and positive inside. Mass leaves where one reaches 0.
            `drift`, `diffusion`, `noise` and `growth` may then take the keyword `exit_rate`, which has a rate for each.
        reset: `(t, x) -> (d,)`, where mass that leaves at x comes back at once. Or any start, from which its
            new position is drawn.
        growth: g, as `(t, x) -> ()`, which adds gρ to the equation. It may take the means of `statistics` too.
        sphere: the numbers of 2 to 8 coordinates that make up a unit vector. The drift is projected onto the sphere,
            D is the rotational diffusion, and densities are by area.
        species: up to 16 `Species` by name, each with a density of its own. Terms then get the means of `statistics`
            by species, and may take the keyword `masses`, which has them all.
        switching: by `(from, to)`, the rate at which one species turns into another, as a number or `(t, x) -> ()`.
    """

    initial: Start | None = None
    drift: Callable[..., Any] | None = None
    kernel: Callable[..., Any] | Mapping[tuple[str, str], Callable[..., Any]] | None = None
    diffusion: Any = None
    noise: Any = None
    calculus: str = "ito"
    statistics: Callable[..., Any] | None = None
    collisions: Callable[..., Any] | None = None
    bounds: Sequence[Any] | None = None
    period: float | Sequence[float | None] | None = None
    names: Sequence[str] | None = None
    observables: Mapping[str, Callable[..., Any]] | None = None
    breaks: Sequence[float] | None = None
    exits: Mapping[str, Callable[..., Any]] | None = None
    reset: Callable[..., Any] | Start | None = None
    growth: Callable[..., Any] | None = None
    sphere: Sequence[int] | None = None
    species: Mapping[str, Species] | None = None
    switching: Mapping[tuple[str, str], Any] | None = None

    def _extra_terms(self) -> tuple[Any, ...]:
        """The solver's terms that a subclass adds, as `docs/contributing.md` shows. This method is not public."""
        return ()

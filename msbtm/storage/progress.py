"""The host's share of a run's state, kept in checkpoints as JSON."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple


class StepEnd(NamedTuple):
    """A time at which a step must end. Steps show the terms no time between `before` and `after`."""

    time: float
    before: float
    after: float


@dataclass
class CheckRecord:
    """The worst that the comparisons with the companion have found, and where they stand."""

    gap: float = 0.0
    ratio: float = 0.0
    observable: str = ""
    time: float = 0.0
    resolution: float = 0.0
    doubt_from: float | None = None
    lost_from: float | None = None
    remedy: str = ""  # What to try against the cause of the doubt
    latest: dict[str, float] = field(default_factory=dict)  # The last comparison, as frames show it
    has_companion: bool = False  # A run of an earlier release gets one when it is resumed.
    noise_from: float | None = None  # The time of the switch


@dataclass
class RestRecord:
    """What the test for a steady state remembers, above all of the frame since which the density has not moved."""

    time: float = 0.0
    spread: list[float] = field(default_factory=list)
    quantiles: list[list[float]] = field(default_factory=list)
    frames: int = 0  # How many frames have come since that one
    steady: bool = False
    history: list[list[float]] = field(default_factory=list)  # Some frames since the start: the time, then the moments


@dataclass
class Progress:
    """Where a run stands among its frames, and what it has reported."""

    frame_time: float  # The last frame's time
    target_time: float  # The next frame's time
    cells: int  # The size of the mean field's mesh along each axis, or 0 for no mesh
    frames: int = 0
    records: int = 0  # Rows of score history
    noisy: bool = False  # Whether `flow.noise = "auto"` has switched to the SDE
    passed: StepEnd | None = None  # The last stop or frame, from which the clock counts
    stops: list[StepEnd] = field(default_factory=list)  # The stops still to come before the next frame
    exited: list[float] = field(default_factory=list)  # The mass that has left by each exit, up to the last frame
    exited_groups: list[list[float]] = field(default_factory=list)  # The same for each of the companion's groups
    results: dict[str, Any] = field(default_factory=dict)  # The last frame's results, with their error bars
    emptied: bool = False  # The mass has run out.
    warnings: dict[str, str] = field(default_factory=dict)
    audited: dict[str, Any] = field(default_factory=dict)  # The log-density's "error", and whether it is "fitted"
    check: CheckRecord = field(default_factory=CheckRecord)
    last_check: CheckRecord | None = None  # `check` with the final frame's own comparison, if that found fault
    rest: RestRecord = field(default_factory=RestRecord)

    @property
    def span(self) -> tuple[StepEnd, StepEnd]:
        """The stops or frames between which the run now steps."""
        frame, target = (StepEnd(t, t, t) for t in (self.frame_time, self.target_time))
        return self.passed or frame, self.stops[0] if self.stops else target

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Progress":
        """Read a checkpoint's JSON.

        Fields of an earlier version that are gone, or are in the state now, are ignored.
        """
        found = _known(cls, saved)
        found.check, found.rest = _known(CheckRecord, saved.get("check", {})), RestRecord(**saved.get("rest", {}))
        found.last_check = saved.get("last_check") and _known(CheckRecord, saved["last_check"])
        found.passed = saved.get("passed") and StepEnd(*saved["passed"])
        found.stops = [StepEnd(*each) for each in saved.get("stops", [])]
        return found


def _known(kind: Any, saved: dict[str, Any]) -> Any:
    return kind(**{each.name: saved[each.name] for each in fields(kind) if each.name in saved})

"""The host's share of a run's state, kept in checkpoints as JSON."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class StepEnd(NamedTuple):
    """A time at which a step must end. Steps show the terms no time between `before` and `after`."""

    time: float
    before: float
    after: float


@dataclass
class DensityRecord:
    """What the audits of the log-density remember."""

    time: float = 0.0  # Of the last frame
    diffusion_rate: float = 0.0  # mean(s·Ds) there
    exposure: float = 0.0  # Its integral since the start or the last anchoring
    next_audit: int = 0  # A step
    last_audit: int = 0
    mixing: float | None = None  # The whole integral, in a run whose first log-density was itself a fit
    error: float = 0.0
    anchored: bool = False
    anchor_step: int = 0
    anchor_time: float = 0.0
    # Where audits are too costly to keep up: by how much the squared error and the entropy stray in a step
    error_growth: float = 0.0
    entropy_drift: float = 0.0
    # At the last anchoring: the entropy rate, and by how much the carried rate exceeded it and the fit's own
    rate: float = 0.0
    rate_excess: float = 0.0
    fit_excess: float = 0.0
    quadrature_gap: float = 0.0  # The clock's
    # The fit's rate less the true one, integrated over a span of time
    bias_sum: float = 0.0
    bias_span: float = 0.0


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
    remedy: str = ""  # For the cause of the doubt
    next_step: int = 0  # Of the next comparison
    latest: dict[str, float] = field(default_factory=dict)  # The variables that frames show until then
    has_companion: bool = False  # A run of an earlier release gets one when it is resumed.
    was_worse: bool = False  # Whether the flow was clearly the worse of the two at the last comparison
    noise_from: float | None = None  # The time at which the companion took over


@dataclass
class RestRecord:
    """The frame since which the density has not moved."""

    time: float = 0.0
    spread: list[float] = field(default_factory=list)
    quantiles: list[list[float]] = field(default_factory=list)
    frames: int = 0  # Since then
    steady: bool = False
    history: list[list[float]] = field(default_factory=list)  # Some frames since the start: the time, then the moments


@dataclass
class Progress:
    frame_time: float  # Of the last frame
    target_time: float  # Of the next one
    cells: int
    frames: int = 0
    records: int = 0  # Rows of score history
    noisy: bool = False  # Whether `flow.noise = "auto"` has given noise a share
    passed: StepEnd | None = None  # The last stop or frame, from which the clock counts
    stops: list[StepEnd] = field(default_factory=list)  # Those still to come before the next frame
    # For each diffusing coordinate, the share of the cloud's variance that noise has still to add to part ties
    blur_left: list[float] = field(default_factory=list)
    exited: list[float] = field(default_factory=list)  # By each exit, up to the last frame
    exited_groups: list[list[float]] = field(default_factory=list)  # The same for each of the companion's
    results: dict[str, Any] = field(default_factory=dict)  # The last frame's, with their error bars
    emptied: bool = False  # The mass has run out.
    warnings: dict[str, str] = field(default_factory=dict)
    density: DensityRecord = field(default_factory=DensityRecord)
    check: CheckRecord = field(default_factory=CheckRecord)
    last_check: CheckRecord | None = None  # With the last frame's own comparison, if that found fault
    rest: RestRecord = field(default_factory=RestRecord)

    @property
    def span(self) -> tuple[StepEnd, StepEnd]:
        """The stops or frames between which the run now steps."""
        frame, target = (StepEnd(t, t, t) for t in (self.frame_time, self.target_time))
        return self.passed or frame, self.stops[0] if self.stops else target

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Progress":
        # Version 2's network grew, and version 3 chose the share of noise by reviews of the score.
        saved = {name: saved[name] for name in saved if name not in ("width", "strain", "last_review", "evidence")}
        if "surplus" in saved.get("density", {}):
            saved["density"]["quadrature_gap"] = saved["density"].pop("surplus")
        # Version 1 made no audits, so its log-density may have drifted by any amount.
        density = DensityRecord(**saved.get("density", {"time": saved["frame_time"], "exposure": 1e30}))
        saved["last_check"] = saved.get("last_check") and CheckRecord(**saved["last_check"])
        check, rest = CheckRecord(**saved.get("check", {})), RestRecord(**saved.get("rest", {}))
        passed, stops = (
            saved.get("passed") and StepEnd(*saved["passed"]),
            [StepEnd(*each) for each in saved.get("stops", [])],
        )
        return cls(**{**saved, "density": density, "check": check, "rest": rest, "passed": passed, "stops": stops})

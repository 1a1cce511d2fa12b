"""Where a run stands among its frames."""

from dataclasses import dataclass, field


@dataclass
class Progress:
    """The host's share of the state, kept in checkpoints as JSON."""

    frame_time: float  # Of the last frame
    target_time: float  # Of the next one
    cells: int
    frames: int = 0
    records: int = 0  # Rows of score history
    warnings: dict[str, str] = field(default_factory=dict)

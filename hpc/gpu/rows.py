"""One finding of the trial."""

import math
from dataclasses import dataclass, field

PASSED, FAILED, SKIPPED, MEASURED = "passed", "failed", "skipped", "measured"


@dataclass(frozen=True)
class Row:
    """A comparison has a `limit`. A timing has a `bound`, the least that the hardware allows, and cannot fail."""

    subject: str
    quantity: str
    state: str
    value: float | None = None
    unit: str = ""
    limit: float | None = None
    bound: float | None = None
    note: str = ""
    details: dict = field(default_factory=dict)  # For the JSON file alone


def compared(subject, quantity, value, limit, note=""):
    if not math.isfinite(value := float(value)):
        return Row(subject, quantity, FAILED, limit=limit, note=f"It is {value}.")
    return Row(subject, quantity, PASSED if value <= limit else FAILED, value, limit=limit, note=note)


def measured(subject, quantity, value, unit, **more):
    return Row(subject, quantity, MEASURED, float(value), unit, **more)


def failed(subject, reason, **details):
    return Row(subject, "", FAILED, note=reason, details=details)


def skipped(subject, reason):
    return Row(subject, "", SKIPPED, note=reason)

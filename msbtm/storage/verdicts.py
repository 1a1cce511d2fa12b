"""Qualify the verdict of the check against the SDE by a run's warnings, for runs of any release."""

from collections.abc import Sequence
from typing import Any


def beside(verdict: dict[str, Any], doubts: Sequence[str], failed: bool = False) -> dict[str, Any]:
    """Turn 'agrees' into 'in doubt' if the run has warnings or failed, since the check sees only some errors."""
    if verdict.get("state") != "agrees" or not (doubts or failed):
        return verdict
    text = (
        f"The answer is in doubt: see {'why the run failed' if failed else 'the warnings'}. The check against "
        f"{verdict['paths']:,} SDE paths cannot settle that, since it sees only a shift of the positions by over "
        f"{verdict['resolution']:.2g} standard deviations."
    )
    return {**verdict, "state": "in doubt", "text": text}

"""The failures that users see. Each message names the cause and the remedy."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The problem, a setting or a file is unusable. The command line exits with status 2."""


class RunError(RuntimeError):
    """A run diverged or could not read or write. The command line exits with status 1.

    Attributes:
        frames: from `solve`, the frames before the failure, or None if there are none.
    """

    frames: Any = None


class AccuracyWarning(UserWarning):
    """The run went on, but its answer should not be trusted without a check."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt name, or else all of them."""
    choices = sorted(choices)
    nearest = difflib.get_close_matches(name, choices, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."

"""What a user asks for: a built-in's name or a TOML file, with `--set` on top."""

import datetime
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msbtm.errors import InputError
from msbtm.settings.schema import Flat, flatten, require_known
from msbtm.text import read_text

MAX_SETTINGS_BYTES = 2**20

_HINTS = (
    (r"[“”‘’]", "Replace the curly quotation marks with straight ones."),
    (r"[\u00a0\u200b\u202f\u3000]", "It holds an invisible or non-breaking space. Type the line again."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r'=\s*"[^"]*\\', "Write paths with / or put them in single quotes."),
    (r"=\s*(True|False)\b", "Write true and false in lower case."),
    (r"=\s*-?(\.\d|\d+\.(\s|$))", "Write a digit on each side of a decimal point."),
    (r"=\s*[A-Za-z]", "Put text in quotation marks."),
    ("", "Write name = value, and start notes with #."),
)


@dataclass(frozen=True)
class Study:
    """What a settings file and the command line ask for, before defaults are filled in."""

    given: Flat
    base: Path  # The folder from which a model file is found
    sweep: dict[str, list[Any]] = field(default_factory=dict)
    fit: Any = None  # The table for `msbtm fit`, unchecked


def read_study(source: str, assignments: Sequence[str] = (), to_fit: bool = False) -> Study:
    """Read a study and apply the `--set` assignments. `source` is a TOML file, or a value of the `problem` setting."""
    path, changes = Path(source), parse_assignments(assignments)
    table: dict[str, Any]
    if source.lower().endswith(".py"):
        raise InputError(f"Name the function that builds the problem, as in {source}:build.")
    if not (path.is_file() or source.lower().endswith(".toml")):
        if path.is_dir() and (path.name != source or (path / "config.toml").exists()):
            raise InputError(f"{source} is a folder. Name a TOML file, or continue a run with `msbtm resume`.")
        table, base = {"problem": source}, Path.cwd()
    else:
        table, base = read_toml(path), path.absolute().parent
    sweep, fit = table.pop("sweep", {}), table.pop("fit", None)
    if fit is not None and not to_fit:
        raise InputError(f"{source} has a [fit] table. Give it to `msbtm fit`, or remove that table.")
    if not isinstance(sweep, dict):
        raise InputError("`sweep` must be a table of lists, as in [sweep] seed = [0, 1, 2].")
    sweep = flatten(sweep)
    sweep |= {name.removeprefix("sweep."): changes.pop(name) for name in list(changes) if name.startswith("sweep.")}
    given = {**flatten(table), **changes}
    # A value from the command line is meant for every task.
    sweep = {name: values for name, values in sweep.items() if name not in changes}
    for name in (*given, *sweep):
        require_known(name)
    for name, values in sweep.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"In [sweep], {name} must be a list of at least one value, not {values!r:.60}.")
        if any(value in values[:at] for at, value in enumerate(values[:10_000])):
            raise InputError(f"In [sweep], {name} lists a value twice. Remove one.")
        if name == "problem" or name.startswith("slurm."):
            raise InputError(f"{name} cannot be swept. Make a separate study for each value.")
    if not isinstance(given.get("problem"), str) or not given["problem"]:
        raise InputError(
            f'{source} names no problem. Add problem = "harmonic" or problem = "model.py:build" at its top.'
        )
    return Study(given, base, sweep, fit)


def read_toml(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is over the 1 MiB limit for settings. Keep data in files that the model reads.")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Flatten its lists.") from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = next(hint for pattern, hint in _HINTS if re.search(pattern, line))
        if re.search("overwrite|twice", str(error)):
            hint = "Give each setting and each table once, and use either `table.name` or `[table]` for it."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def parse_assignments(assignments: Sequence[str]) -> Flat:
    """The settings in a list of NAME=VALUE. A value is read as TOML, or else loosely as a number, a list or text."""
    changes: Flat = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name:
            raise InputError(f"--set takes NAME=VALUE, as in --set time.end=10, not '{assignment}'.")
        try:
            value = tomllib.loads(f"value = {text}")["value"] if "\n" not in text else text
        except (ValueError, RecursionError):
            value = _loosely(text)
        changes.update(flatten({name: text if isinstance(value, datetime.date | datetime.time) else value}))
    return changes


def _loosely(text: str) -> Any:
    """Read a value that is not TOML: one whose quotation marks the shell removed, or one in Python's spelling."""
    if text.startswith("[") and text.endswith("]") and "[" not in text[1:]:
        return [_loosely(part.strip()) for part in text[1:-1].split(",") if part.strip()]
    if re.fullmatch(r"[+-]?\d{1,18}", text):
        return int(text)
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return float(text)
    return {"True": True, "False": False}.get(text, text)

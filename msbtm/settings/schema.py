"""A run's settings: their names, limits and defaults."""

import datetime
import math
import typing
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from msbtm.errors import InputError, suggest
from msbtm.settings.frame_times import MAX_FRAMES, default_every, frame_count
from msbtm.solver.options import RECIPES, Auto, Options, Positive, Section

MAX_FIXED_STEPS = 10**9
_FEWEST_PATHS = 256

Flat = dict[str, Any]  # Settings by their dotted names


class Output(Section):
    every: Positive | Auto = "auto"
    history: bool = True
    particles: Annotated[int, Field(ge=16, le=10**9)] | Literal["all"] = "all"


class Checkpoint(Section):
    every: Annotated[float, Field(ge=0)] = 300.0


class Slurm(Section):
    partition: str = ""
    account: str = ""
    nodes: Annotated[int, Field(ge=1, le=10_000)] = 1
    tasks_per_node: Annotated[int, Field(ge=1, le=1024)] = 1
    gpus: Annotated[int, Field(ge=0, le=64)] = 0
    cpus: Annotated[int, Field(ge=0, le=4096)] = 0
    memory: str = ""
    time: str | Annotated[int, Field(ge=1)] = ""
    runs_per_job: Annotated[int, Field(ge=1, le=10_000)] = 1
    throttle: Annotated[int, Field(ge=0)] = 0
    grace: Annotated[int, Field(ge=1, le=65_535)] = 120
    max_requeues: Annotated[int, Field(ge=0, le=10_000)] = 20
    setup: list[str] = []
    options: list[str] = []


class Settings(Options):
    problem: str = ""
    parameters: dict[str, Any] = {}
    output: Output = Output()
    checkpoint: Checkpoint = Checkpoint()
    slurm: Slurm = Slurm()

    @property
    def every(self) -> float:
        """The gap between frames, with "auto" worked out."""
        every = self.output.every
        return default_every(self.time.start, self.time.end, self.time.step) if every == "auto" else every

    @property
    def frames(self) -> int:
        return frame_count(self.time.start, self.time.end, self.every)

    @property
    def kept_particles(self) -> int:
        """How many particles a frame holds."""
        return self.particles if self.output.particles == "all" else min(self.output.particles, self.particles)

    @property
    def needs_pilots(self) -> bool:
        """Whether pilot runs have yet to choose the number of particles for the `tolerance`."""
        return self.tolerance != "none" and "particles" not in self.model_fields_set

    def flat(self) -> Flat:
        return flatten(self.model_dump(exclude={"particles"} if self.needs_pilots else None))


def _fields(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _fields(field.annotation, f"{prefix}{name}.")
        elif name != "parameters":
            yield prefix + name, field.rebuild_annotation()


FIELDS = dict(_fields(Settings))


def flatten(table: Mapping[str, Any], prefix: str = "") -> Flat:
    """Dotted names for nested tables. A parameter's value stays whole, even if it is a table."""
    flat: Flat = {}
    for key, value in table.items():
        name = f"{prefix}{key}"
        nested = isinstance(value, Mapping) and not name.startswith("parameters.")
        for leaf, leaf_value in (flatten(value, f"{name}.") if nested else {name: value}).items():
            if leaf in flat:
                raise InputError(f"The setting '{leaf}' is given twice. Remove one.")
            flat[leaf] = leaf_value
    return flat


def nest(flat: Flat) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, value in flat.items():
        section, dot, key = name.partition(".")
        if dot:
            table.setdefault(section, {})[key] = value
        else:
            table[name] = value
    return table


def require_known(name: str) -> None:
    if name in FIELDS or name.startswith("parameters."):
        return
    if inside := [known for known in (*FIELDS, "parameters.NAME") if known.startswith(f"{name}.")]:
        raise InputError(f"'{name}' is a table of settings. Set one of: {', '.join(inside)}.")
    section, _, last = name.rpartition(".")
    # A right name in the wrong table is likelier than a typing error: TOML files it under the last header.
    same_end = [known for known in FIELDS if known.rpartition(".")[2] == last]
    if same_end:
        hint = f"Did you mean '{same_end[0]}'?" + (" Put it above the first [table]." if last in same_end else "")
    else:
        hint = suggest(name, [*FIELDS, f"parameters.{last}"] if section else FIELDS)
    if hint.startswith("Choose"):
        hint = f"For a parameter of the problem write 'parameters.{last}'. docs/settings.md lists the settings."
    raise InputError(f"There is no setting '{name}'. {hint}")


def resolve(given: Flat, defaults: Flat | None = None, paper: Flat | None = None) -> Settings:
    """The checked settings. `given` overrides a problem's `paper` and `defaults`, and those override the recipe's."""
    for name in given:
        require_known(name)
    recipe = given.get("recipe", "fast")
    by_recipe = RECIPES.get(recipe, {}) if isinstance(recipe, str) else {}
    flat = {**by_recipe, **(defaults or {}), **((paper or {}) if recipe == "paper" else {}), **given}
    flat = {name: _tidied(name, value) for name, value in flat.items()}
    try:
        settings = Settings.model_validate(nest(flat))
    except ValidationError as error:
        place = error.errors()[0]["loc"]
        name = str(place[0]) if place[0] in FIELDS else f"{place[0]}.{place[1]}"
        raise InputError(f"{name} must be {allowed(FIELDS[name])}, not {flat[name]!r:.80}.") from None
    _require_consistent(settings)
    return settings.model_copy(update={"output": settings.output.model_copy(update={"every": settings.every})})


def _tidied(name: str, value: Any) -> Any:
    """Accept what plainly means the same: numpy's numbers, tuples, 1e6 for a count, one name for a list."""
    value = value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple) else value
    if name.startswith("parameters."):
        return value
    if isinstance(value, str) and typing.get_origin(FIELDS[name]) is list:
        value = [part.strip() for part in value.split(",") if part.strip()] if name == "baselines" else [value]
    if name == "baselines" and isinstance(value, list) and all(isinstance(part, str) for part in value):
        return sorted(set(value), reverse=True)
    if name.startswith("slurm.") and (isinstance(value, datetime.time) or (FIELDS[name] is str and type(value) is int)):
        return str(value)
    whole = isinstance(value, float) and math.isfinite(value) and value == int(value) and abs(value) < 1e15
    return int(value) if whole else value


def allowed(annotation: Any) -> str:
    """The values that a setting takes, in words."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        bounds = [bound for note in arguments[1:] for bound in getattr(note, "metadata", [note])]
        low, above, high, below = (
            next((getattr(bound, kind) for bound in bounds if hasattr(bound, kind)), None)
            for kind in ("ge", "gt", "le", "lt")
        )
        high = below - 1 if below is not None else high
        extent = f" from {low:,} to {high:,}" if high is not None else f" of at least {low}" if low is not None else ""
        return allowed(arguments[0]) + (f" above {above}" if above is not None else extent)
    if origin is Literal:
        return " or ".join(f'"{choice}"' for choice in arguments)
    if origin is list:
        nested = typing.get_origin(arguments[0]) is Annotated
        return "a list of [first step, tolerance] pairs" if nested else f"a list, each item {allowed(arguments[0])}"
    if arguments:
        return " or ".join(map(allowed, arguments))
    return {int: "a whole number", float: "a number", bool: "true or false", str: "text"}[annotation]


def _require_consistent(settings: Settings) -> None:
    time = settings.time
    if time.end <= time.start:
        raise InputError(f"time.end must be above time.start ({time.start:g}), not {time.end:g}.")
    length = time.end - time.start
    if not math.isfinite(length) or length / settings.every > MAX_FRAMES:
        raise InputError(
            f"output.every must be at least {length / MAX_FRAMES:.3g}, not {settings.every:g}: "
            f"a run has at most {MAX_FRAMES:,} frames."
        )
    if min(length, settings.every) < 1e-9 * abs(time.start):
        raise InputError(f"time.start ({time.start:g}) is too large to tell the frames apart. Start nearer to 0.")
    for name, step in (("time.step", time.step), ("time.baseline_step", time.baseline_step)):
        if not isinstance(step, str) and length / step > MAX_FIXED_STEPS:
            raise InputError(
                f"{name} must be at least {length / MAX_FIXED_STEPS:.3g}, not {step:g}: "
                f"a run has at most {MAX_FIXED_STEPS:,} steps."
            )
    if settings.check.paths != "auto" and 0 < settings.check.paths < _FEWEST_PATHS:
        raise InputError(f"check.paths must be at least {_FEWEST_PATHS}, or 0 to turn the check off.")
    if settings.tolerance != "none" and (
        not settings.check.paths or (settings.needs_pilots and settings.check.paths != "auto")
    ):
        raise InputError("`tolerance` needs error bars that shrink with more particles. Remove check.paths.")
    if not settings.has_score and (settings.flow.noise not in ("auto", 1) or settings.output.history):
        raise InputError(
            f'recipe = "samples" has no score, so {"output.history" if settings.output.history else "flow.noise"} '
            'cannot be set. Remove it, or use recipe = "fast".'
        )
    if settings.slurm.gpus % settings.slurm.tasks_per_node:
        raise InputError(f"slurm.tasks_per_node must divide slurm.gpus ({settings.slurm.gpus}).")
    if settings.training.output_layer == "trained" and settings.training.max_updates == 0:
        raise InputError("training.max_updates must be at least 1 when the output layer is trained.")

"""A study made ready to run: its equation built and checked, and every setting resolved."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msbtm.errors import InputError, suggest
from msbtm.model.builtin import BUILTINS, build_problem, default_parameters
from msbtm.model.equation import Equation, equation_of
from msbtm.model.fingerprint import differences, fingerprint_of, numbers_of
from msbtm.runner.admission import with_given_particles
from msbtm.settings.changes import FIRST_DEFAULTS, refuse_changes, setting_changes
from msbtm.settings.schema import Flat, Settings, resolve
from msbtm.storage.files import read_json, replacing, write_json
from msbtm.storage.folder import Folder
from msbtm.storage.model_file import COPY, ModelFile

# The `problem` setting of a run whose Problem was passed to `solve`
FROM_PYTHON = "(given in Python)"
# A fingerprint recognises an equation. Its files lie among the model's own, so they have names that no user would
# choose. Format version 2 had only `_FIRST_FINGERPRINT`.
_FINGERPRINT, _NUMBERS = Path(COPY, "msbtm-fingerprint.json"), Path(COPY, "msbtm-fingerprint.npy")
_FIRST_FINGERPRINT = Path(COPY, "fingerprint.json")
# How far an equation's numbers may differ from the fingerprint's. A model file gets more room, since each machine may
# compute its numbers anew, and its text is compared anyway.
_TOLERANCE, _TOLERANCE_OF_A_FILE = 1e-6, 1e-3


@dataclass(frozen=True)
class Job:
    """A job is all that a run needs: its settings, its equation, and the model's file if it has one."""

    settings: Settings
    equation: Equation
    model: ModelFile | None
    model_matches: Folder | None = None  # A folder whose copy of the model is already known to match

    @classmethod
    def of(cls, given: Flat, base: Path, inherited: Flat | None = None) -> "Job":
        """Build a job from the user's settings. `inherited` holds defaults from a run that exists already."""
        defaults, paper = problem_defaults(given)
        first = resolve(given, {**defaults, **(inherited or {})}, paper)
        model = None if first.problem in BUILTINS else ModelFile.named(first.problem, base)
        source = model.loaded() if model else contextlib.nullcontext(BUILTINS[first.problem].build)
        with jax.enable_x64(first.precision == "float64"), source as build:
            equation = equation_of(build_problem(build, first.parameters))
            # A default is recorded only if TOML gives it back as it was, so no tuples or arrays.
            defaults |= {
                f"parameters.{name}": value for name, value in default_parameters(build).items() if _plain(value)
            }
        defaults |= with_given_particles(equation, {"particles": first.particles} if "particles" in given else {})
        return cls(resolve(given, {**defaults, **(inherited or {})}, paper), equation, model)

    @classmethod
    def kept_in(cls, folder: Folder, changes: Flat | None = None) -> "Job":
        """Rebuild the job of a run's folder, from the folder's own copy of the model."""
        if folder.settings().problem == FROM_PYTHON:
            raise InputError(no_model(folder.path))
        job = cls.of({**folder.settings().flat(), **(changes or {})}, folder.path)
        job.require_model_of(folder)
        return replace(job, model_matches=folder)

    def require_model_of(self, folder: Folder) -> None:
        """Check a job that was built from the folder's copy of the model, which may read outside files that changed."""
        if lines := self.model_changes(folder, self.settings.problem):
            listed = "".join(f"  {line}\n" for line in lines)
            raise InputError(f"The model reads a file that has changed:\n{listed}Restore it from {folder.path / COPY}.")
        self._require_equation_of(folder)

    def settled_in(self, folder: Folder) -> Settings:
        """Start the folder, or check that it holds this run. Returns the settings as the folder names them."""
        if not folder.is_run:
            folder.require_free()
            problem = self.model.copy_to(folder.path) if self.model else self.settings.problem
            if problem not in BUILTINS:
                self._write_fingerprint(folder)
            folder.write_settings(settings := self.settings.model_copy(update={"problem": problem}))
            return settings
        kept, compared = folder.settings(), folder == self.model_matches
        lines = [] if compared else self.model_changes(folder, kept.problem)
        refuse_changes(
            folder.path, lines + setting_changes(kept.flat(), self.settings.flat()), kept.problem == FROM_PYTHON
        )
        if not compared:
            self._require_equation_of(folder)
        return self.settings.model_copy(update={"problem": kept.problem})

    def model_changes(self, folder: Folder, problem: str) -> list[str]:
        """List how this job's model differs from the folder's, whose `problem` setting is given."""
        if self.model:
            return self.model.changes_from(folder.path, problem)
        if problem == self.settings.problem == FROM_PYTHON:
            if not (kept := read_json(folder.path / _FINGERPRINT) or read_json(folder.path / _FIRST_FINGERPRINT)):
                return [f"{_FINGERPRINT} is missing, so the equation cannot be recognised"]
            return [f"the equation differs in: {part}" for part in self._differences(folder, kept, _TOLERANCE)]
        return [] if problem == self.settings.problem else [f"problem: {problem} -> {self.settings.problem}"]

    def _require_equation_of(self, folder: Folder) -> None:
        """Compare the equation with the folder's fingerprint, since the same files may give another equation."""
        if not (self.model and (kept := read_json(folder.path / _FINGERPRINT))):
            return
        if self.settings.parameters != folder.settings().parameters:
            return  # A changed parameter is refused elsewhere, with a message that names it.
        if parts := self._differences(folder, kept, _TOLERANCE_OF_A_FILE):
            raise InputError(
                f"The model's files are those of {folder.path}, but the equation differs in: {', '.join(parts)}. "
                "Restore what else it reads, such as the environment. If it draws random numbers, give them a seed "
                "and use a new --out folder."
            )

    def _write_fingerprint(self, folder: Folder) -> None:
        with replacing(folder.path / _NUMBERS) as file:
            np.save(file, numbers_of(self.equation))
        # A model file's start may be drawn anew each time, since a resumed run has its own particles.
        span = [self.settings.time.start, self.settings.time.end]
        write_json(folder.path / _FINGERPRINT, fingerprint_of(self.equation, span, with_start=self.model is None))

    def _differences(self, folder: Folder, kept: dict[str, Any], tolerance: float) -> list[str]:
        try:
            numbers = np.load(folder.path / _NUMBERS) if "operations" in kept else None
        except (OSError, ValueError, EOFError):
            raise InputError(
                f"{folder.path / _NUMBERS} is missing or damaged, so the equation cannot be recognised. Restore it."
            ) from None
        with jax.enable_x64(self.settings.precision == "float64"):
            return differences(kept, numbers, self.equation, tolerance)


def no_model(path: Path) -> str:
    return (
        f"{path} was written by msbtm.solve, so it holds no model. "
        "Call msbtm.solve again with the same Problem and `out`, and use what it returns."
    )


def problem_defaults(given: Flat) -> tuple[Flat, Flat]:
    """Give a built-in problem's default settings, and its changes to the paper's recipe. Others have none."""
    if (problem := given["problem"]) in BUILTINS:
        chosen_by_pilots = ["particles"] * (given.get("tolerance", "none") != "none")
        size = {name: value for name, value in BUILTINS[problem].size.items() if name not in chosen_by_pilots}
        return size, BUILTINS[problem].paper
    if problem == FROM_PYTHON:
        raise InputError("These are the settings of a run of msbtm.solve. Set problem to FILE.py:FUNCTION.")
    if ":" not in problem:
        raise InputError(
            f"'{problem}' is neither a built-in problem, a TOML file nor FILE.py:FUNCTION. {suggest(problem, BUILTINS)}"
        )
    return {}, {}


def inherited_from(folder: Folder) -> Flat:
    """Give the settings that a resumed or extended run must take from its folder, in place of the defaults.

    By default the gap between frames follows the end time, but it must stay when a run is extended. So must a default
    that has changed since the run began, and the sizes that were chosen for a `tolerance`.
    """
    if not folder.is_run:
        return {}
    kept = folder.settings().flat()
    outdated = {name: value for name, value in FIRST_DEFAULTS.items() if kept[name] == value}
    chosen = ("particles", "time.tolerance") if kept["tolerance"] != "none" and "particles" in kept else ()
    return {name: kept[name] for name in ("output.every", *chosen)} | outdated


def _plain(value: Any) -> bool:
    """Tell whether TOML gives this value back as it was."""
    return type(value) in (bool, int, float, str) or (type(value) is list and all(map(_plain, value)))

"""A fit that a study file describes, kept in a folder.

Each *start* is one first guess, and keeps its runs in a subfolder. So a fit can resume, and its starts can be shared
out among jobs.
"""

import contextlib
import functools
import hashlib
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from msbtm.errors import InputError
from msbtm.fitting.observations import Observations
from msbtm.library.fitting import Fitting
from msbtm.model.builtin import BUILTINS, build_problem
from msbtm.runner.watchers import Watcher
from msbtm.settings.reading import Study
from msbtm.settings.schema import resolve
from msbtm.solver.options import Section
from msbtm.storage.files import FORMAT_VERSION, PARTIAL, read_json, require_readable, write_json, write_whole
from msbtm.storage.folder import Folder
from msbtm.storage.litter import is_litter
from msbtm.storage.model_file import ModelFile

MOST_STARTS = 1000


class _Data(Section):
    """One entry of a study's [[fit.data]]."""

    file: str
    time: float | None = None
    exit: str | None = None
    parameters: dict[str, Any] = {}  # noqa: RUF012  pydantic copies it.


class _Observations(Section):
    """A study's [fit.observations], which has the arguments of `msbtm.Observations`."""

    file: str
    time: str | int = "time"
    exit: str | int | None = None
    labels: dict[str, str] | None = None
    conditions: list[str] | dict[str, str | int] = []  # noqa: RUF012
    where: dict[str, Any] | None = None


class _FitTable(Section):
    """A study's [fit] table."""

    starts: list[dict[str, Any]]
    data: list[_Data] = []  # noqa: RUF012
    observations: _Observations | None = None
    outliers: float = 0.0
    bounds: dict[str, Any] = {}  # noqa: RUF012
    observed: list[str] | dict[str, str | int] | None = None


class FitFolder:
    def __init__(self, study: Study, folder: Folder) -> None:
        """Checks the study and its data, and begins the folder or checks that it holds this fit."""
        self._study, self._table, self.folder = study, _checked(study), folder
        self.resources, self.starts = resolve(study.given).slurm, len(self._table.starts)
        problem = study.given["problem"]
        self._model = None if problem in BUILTINS else ModelFile.named(problem, study.base)
        with self._fitting(0):
            pass
        self._claim()

    def result(self, start: int) -> dict[str, Any]:
        """Read that start's result, which is empty until it has ended."""
        return read_json(self._place(start) / "result.json")

    def run(self, start: int, watcher: Watcher) -> None:
        """Fit from that start, and write its result and its figure."""
        with self._fitting(start) as fitting:
            self._claim()  # The files have been read again, and may have changed since the start before.
            found = fitting.result(None, watcher, self._place(start) / "runs")
        found.figure.savefig(picture := io.BytesIO(), format="png", dpi=160)
        write_whole(self._place(start) / "fit.png", picture.getvalue())
        errors = {name: _or_null(each) for name, each in found.standard_errors.items()}
        result = {"start": start, "parameters": found.parameters, "standard_errors": errors, "text": repr(found)}
        result["intervals"] = {name: _or_null(each) for name, each in found.intervals.items()}
        result |= {"labels": found.correlations.parameter.values, "correlations": _or_null(found.correlations.values)}
        result |= {name: getattr(found, name) for name in ("chi_square", "degrees_of_freedom", "p_value", "converged")}
        plain = json.dumps(result | {"warnings": found.warnings}, default=lambda array: array.tolist())
        write_json(self._place(start) / "result.json", json.loads(plain))

    def locked(self, start: int) -> contextlib.AbstractContextManager[None]:
        return Folder.at(self._place(start) / "writer").locked()

    def best(self) -> dict[str, Any]:
        """Find the best result among the starts that have ended, and write it as the folder's own."""
        if not (ended := list(filter(None, map(self.result, range(self.starts))))):
            return {}
        best = min(ended, key=lambda each: (not each["converged"], each["chi_square"]))
        write_whole(self.folder.path / "fit.png", (self._place(best["start"]) / "fit.png").read_bytes())
        write_json(self.folder.path / "result.json", best | {"starts_ended": len(ended)})
        return best

    def _place(self, start: int) -> Path:
        return self.folder.path / f"start-{start:04d}"

    @contextlib.contextmanager
    def _fitting(self, start: int) -> Iterator[Fitting]:
        """Read the data and load the model for that start. The model stays loaded within the context."""
        given, table, guess = self._study.given, self._table, self._table.starts[start]
        fixed = {name.partition(".")[2]: value for name, value in given.items() if name.startswith("parameters.")}
        settings = {name: given[name] for name in given if not name.startswith(("problem", "parameters.", "slurm."))}
        conditions: dict[str, Any] = {}
        for each in table.data:
            tables = conditions.setdefault(json.dumps(each.parameters, sort_keys=True), (each.parameters, {}))[1]
            if (key := each.time if each.exit is None else each.exit) in tables:
                raise InputError(f"Two entries of [[fit.data]] are for {key!r} in one condition. Join their files.")
            tables[key] = self._study.base / each.file
        data: Any = list(conditions.values())
        if long := table.observations:
            data = Observations(self._study.base / long.file, **long.model_dump(exclude={"file"}))
        with self._model.loaded() if self._model else contextlib.nullcontext(BUILTINS[given["problem"]].build) as build:
            with_fixed = functools.partial(_with_fixed, build, fixed)
            yield Fitting(with_fixed, guess, data, table.bounds, table.observed, table.outliers, settings)

    def _digest(self) -> str:
        """Hash all that decides the result: the study without its Slurm settings, the data and the model's files."""
        study, sources = self._study, filter(None, [*self._table.data, self._table.observations])
        files = [study.base / each.file for each in sources] + sorted(self._model.needs if self._model else [])
        asked = [{name: value for name, value in study.given.items() if not name.startswith("slurm.")}, study.fit]
        digest = hashlib.sha256(json.dumps(asked, sort_keys=True, default=str).encode())
        for file in files:
            digest.update(file.read_bytes())
        return digest.hexdigest()

    def _claim(self) -> None:
        """Mark an empty folder as this fit's, or check that it is this fit's already."""
        path, digest = self.folder.path, self._digest()
        if not (kept := read_json(path / "fit.json")):
            names = [each.name for each in path.glob("*") if not is_litter(each.name) and PARTIAL not in each.name]
            if set(names) - {"fit.json"}:
                raise InputError(f"{path} already holds something else. Give a new or empty folder as --out.")
            write_json(path / "fit.json", kept := {"format_version": FORMAT_VERSION, "study": digest})
        require_readable(kept.get("format_version"), path)
        if kept.get("study") != digest:
            raise InputError(f"{path} was started with another study, model or data. Use a new --out folder.")


def _or_null(values: Any) -> Any:
    """Replace infinity and NaN, which JSON lacks, by None."""
    return np.where(np.isfinite(values), values, np.array(None))


def _with_fixed(build: Any, fixed: dict[str, Any], /, **parameters: Any) -> Any:
    return build_problem(build, fixed | parameters)


def _checked(study: Study) -> _FitTable:
    if study.fit is None or study.sweep:
        raise InputError("A study to fit needs a [fit] table with `starts` and its data, and no [sweep].")
    try:
        table = _FitTable.model_validate(study.fit)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, ("fit", *first["loc"])))
        raise InputError(f"{place}: {first['msg']}. docs/fitting.md shows the table's form.") from None
    if not 1 <= len(table.starts) <= MOST_STARTS or any(each.keys() != table.starts[0].keys() for each in table.starts):
        raise InputError(f"fit.starts must list 1 to {MOST_STARTS} first guesses, each of the same parameters.")
    if bool(table.data) == bool(table.observations):
        raise InputError("Give the fit either [fit.observations] or [[fit.data]].")
    if any((each.time is None) == (each.exit is None) for each in table.data):
        raise InputError("Each [[fit.data]] needs a `file`, and either a `time` or an `exit`.")
    return table

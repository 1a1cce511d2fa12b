"""`msbtm.fit`: an equation's parameters from data, with their standard errors."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray
from matplotlib.figure import Figure
from scipy.special import chdtrc

from msbtm.errors import AccuracyWarning, InputError, suggest
from msbtm.fitting.data import Condition, conditions_in, observations_of
from msbtm.fitting.picture import picture
from msbtm.fitting.search import Estimate, Search
from msbtm.fitting.trials import Trials
from msbtm.library.solving import chosen_devices, solve
from msbtm.model.arrays import finite_array
from msbtm.model.builtin import build_problem
from msbtm.model.equation import equation_of
from msbtm.model.problem import Problem
from msbtm.runner.admission import assemble, with_given_particles
from msbtm.runner.team import choose_devices
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import Watcher, library_watcher
from msbtm.settings.schema import Flat, flatten, resolve

MOST_PARAMETERS = 64
_PARTICLES = 4096, 65_536  # By default as many as the largest table has rows, between these
_POOR_FIT = 1e-3  # A p-value
_UNUSED = ("problem", "parameters", "checkpoint", "slurm", "time.steady")


@dataclass(frozen=True, repr=False)
class Fit:
    """What `msbtm.fit` returns.

    Attributes:
        parameters: the estimates, by name.
        standard_errors: theirs, which include the runs' own error. Infinite where the data cannot tell.
        correlations: of the estimates, along `parameter` and `parameter2`.
        chi_square: the measure of fit. For the right equation it is about `degrees_of_freedom`.
        degrees_of_freedom: the number of features compared, less that of the parameters.
        p_value: the chance of so large a `chi_square` for the right equation.
        converged: whether the search arrived at an optimum.
        warnings: every doubt, of the fit and of the run at the optimum.
        frames: that run, with its check. With several conditions, a list of them.
        figure: a matplotlib figure of the data over the model.
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    correlations: xarray.DataArray
    chi_square: float
    degrees_of_freedom: int
    p_value: float
    converged: bool
    warnings: list[str]
    frames: Any = field(compare=False)
    figure: Figure = field(compare=False)

    def __repr__(self) -> str:
        values, errors = (np.hstack(list(each.values())) for each in (self.parameters, self.standard_errors))
        rows = zip(self.correlations.parameter.values, values, errors, strict=True)
        lines = [f"{name} = {value:.5g} ± {error:.2g}" for name, value, error in rows]
        quality = f"χ² = {self.chi_square:.1f} on {self.degrees_of_freedom} degrees of freedom, p = {self.p_value:.2g}"
        return "\n".join([*lines, quality, *(f"Warning: {each}" for each in self.warnings)])


def fit(
    build: Callable[..., Problem],
    parameters: Mapping[str, Any],
    *,
    data: Any,
    bounds: Mapping[str, Any] | None = None,
    observed: Sequence[str] | None = None,
    particles: int | None = None,
    devices: int | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate an equation's parameters from snapshots of a population, or from exit times.

    Args:
        build: a model function, whose keyword arguments are the parameters and which returns a `Problem`.
        parameters: a first guess of each one to fit, as a number or an array. The others keep their defaults.
        data: `{time: table}` for snapshots, each an array (n, d), a DataFrame or a file's path. Or `{exit: times}`
            for trials that were each followed until they left. For several conditions, a list of pairs: the
            parameters that a condition fixes, and its data.
        bounds: `(low, high)` by name, where either may be None.
        observed: the coordinates that the tables have. By default all, or those that name their columns.
        particles: by default as many as the largest table has rows, from 4096 to 65,536.
        devices: how many of JAX's devices to use. The default is all of this process's.
        settings: any of the runs', as in `{"time.start": 1.0}`.
        progress: show the runs made so far, on a terminal or in Jupyter.

    Raises:
        InputError: if the data, a bound or the equation at the first guess is unusable.
        RunError: if the run fails at the first guess, or all around a later one.

    Warns:
        AccuracyWarning: if the fit did not converge, the data cannot tell some parameters apart, an estimate is on a
            bound, the equation does not describe the data, or the run at the optimum is in doubt.
    """
    given = flatten(settings or {}) | ({} if particles is None else {"particles": particles})
    if unused := [name for name in given if name.startswith(_UNUSED)]:
        raise InputError(f"'{unused[0]}' would have no effect in `fit`. Remove it.")
    found = Fitting(build, parameters, data, bounds, observed, given).result(devices, library_watcher(progress), None)
    for doubt in found.warnings:
        library_watcher(False).doubt(doubt)
    return found


class Fitting:
    """A fit whose input has been checked."""

    def __init__(self, build: Any, parameters: Any, data: Any, bounds: Any, observed: Any, given: Flat) -> None:
        if not callable(build):
            raise InputError("`fit` needs a function of the parameters that returns the Problem.")
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError('Give a first guess of each parameter to fit, as in {"alpha": 0.1}.')
        self._build, self._guess = (
            build,
            {name: finite_array(value, f"The guess of '{name}'") for name, value in parameters.items()},
        )
        self._labels = [
            name + (str(list(at)) if at else "")
            for name, value in self._guess.items()
            for at in np.ndindex(value.shape)
        ]
        if len(self._labels) > MOST_PARAMETERS:
            raise InputError(f"There are {len(self._labels)} parameters, and the limit is {MOST_PARAMETERS}. Fix some.")
        self._first = np.concatenate([value.ravel() for value in self._guess.values()])
        self._low, self._high = self._limits(bounds or {})
        checked = resolve(
            {"time.end": np.finfo(np.float32).max.item()} | given | {"output.every": "auto", "time.step": "auto"}
        )
        self._x64, self._conditions = checked.precision == "float64", list[Condition]()
        span, self._several = (checked.time.start, given.get("time.end", np.inf)), not isinstance(data, Mapping)
        for fixed, tables in conditions_in(data):
            if both := fixed.keys() & self._guess.keys():
                raise InputError(f"'{min(both)}' is both fitted and fixed by a condition. Remove it from one.")
            with jax.enable_x64(self._x64):
                equation = equation_of(build_problem(build, self._named(self._first) | fixed))
            self._conditions.append(Condition(fixed, observations_of(tables, equation, span, observed)))
        self.observations = [each for condition in self._conditions for each in condition.observations]
        particles = int(np.clip(max(each.count for each in self.observations), *_PARTICLES))
        self._given = {"particles": particles} | with_given_particles(equation, given) | given

    def devices_of_a_run(self) -> int:
        """As many as `msbtm run` would take: every GPU, or as many cores as the particles repay."""
        trials, first = Trials(self._build, self._conditions, self._given, [], Watcher(), None), self._conditions[0]
        with jax.enable_x64(self._x64):
            equation = equation_of(trials.problem(first, self._named(self._first)))
            return len(choose_devices(assemble(equation, resolve(trials.settings(first))), None))

    @one_blas_thread()
    def result(self, devices: int | None, watcher: Watcher, store: Path | None) -> Fit:
        """It closes the watcher. `store` is a folder in which each run's result is kept, and looked for."""
        trials = Trials(self._build, self._conditions, self._given, chosen_devices(devices), watcher, store)

        def tell(chi_square: float) -> None:
            trials.note = f"χ² = {chi_square:,.1f}"

        with jax.enable_x64(self._x64), contextlib.closing(watcher):
            watcher.preparing()
            trials.moments(self._named(self._first))  # What is wrong with the first guess is said in its own words.
            search = Search(
                lambda values, seed: trials.attempted(self._named(values), seed),
                self.observations,
                self._low,
                self._high,
                tell,
            )
            estimate = search.from_(self._first)
            best = self._named(estimate.values)
            watcher.advanced(0, 0, 1, 0, "checking the optimum")
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                runs = [
                    solve(trials.problem(each, best), devices=devices, settings=trials.settings(each), progress=False)
                    for each in self._conditions
                ]
            clouds = [trials.clouds(each, best) for each in self._conditions]
        errors = np.sqrt(estimate.covariance.diagonal())
        with np.errstate(invalid="ignore", divide="ignore"):
            correlations = np.where(
                np.add.outer(*[estimate.untold] * 2), np.nan, estimate.covariance / np.outer(errors, errors)
            )
        p_value = float(chdtrc(max(estimate.degrees_of_freedom, 1), estimate.chi_square))
        doubts = self._doubts(estimate, p_value) + [f"At the optimum: {each}" for run in runs for each in run.warnings]
        return Fit(
            best,
            self._named(np.where(estimate.untold, np.inf, errors)),
            xarray.DataArray(correlations, {"parameter": self._labels, "parameter2": self._labels}),
            estimate.chi_square,
            estimate.degrees_of_freedom,
            p_value,
            estimate.converged,
            doubts,
            runs if self._several else runs[0],
            picture(self._conditions, clouds, runs),
        )

    def _doubts(self, estimate: Estimate, p_value: float) -> list[str]:
        def listed(chosen: np.ndarray) -> str:
            return ", ".join(np.array(self._labels)[chosen])

        on_a_bound = np.isclose(estimate.values, self._low, 1e-9, 0) | np.isclose(estimate.values, self._high, 1e-9, 0)
        doubts = {
            "The fit did not converge, so its estimates mean little. Try another first guess, or `bounds`.": (
                not estimate.converged
            ),
            f"The data cannot tell these parameters, or cannot tell them apart: {listed(estimate.untold)}. "
            "Fix some of them, or add data.": estimate.untold.any(),
            f"On a bound, so that the standard errors are only rough: {listed(on_a_bound)}.": on_a_bound.any(),
            f"The equation does not describe the data (p = {p_value:.1g}), or this is only a local optimum. "
            "The standard errors assume that it does. See the picture, and try another first guess.": p_value
            < _POOR_FIT,
        }
        return [doubt for doubt, found in doubts.items() if found]

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        parts = np.split(values, np.cumsum([each.size for each in self._guess.values()])[:-1])
        pairs = zip(self._guess.items(), parts, strict=True)
        return {name: part.reshape(like.shape).copy() if like.ndim else part.item() for (name, like), part in pairs}

    def _limits(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(bounds, Mapping):
            raise InputError('`bounds` must give (low, high) by name, as in {"diffusion": (0, None)}.')
        for name in bounds.keys() - self._guess.keys():
            raise InputError(f"`bounds` has '{name}', which is not fitted. {suggest(str(name), self._guess)}")
        limits = []
        for name, guess in self._guess.items():
            try:
                pair = zip(bounds.get(name, (None, None)), (-np.inf, np.inf), strict=True)
                low, high = (
                    np.broadcast_to(np.array(far if end is None else end, float), guess.shape) for end, far in pair
                )
            except (TypeError, ValueError):
                raise InputError(f"The bounds of '{name}' must be (low, high), where either may be None.") from None
            if not ((low <= guess) & (guess <= high) & (low < high)).all():
                raise InputError(f"The guess of '{name}' must lie within its bounds, and low below high.")
            limits.append([low.ravel(), high.ravel()])
        low, high = np.hstack(limits)
        return low, high

"""`msbtm.fit`: an equation's parameters from data, with their standard errors."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from msbtm.errors import InputError, suggest
from msbtm.fitting.data import Condition, Reader, allow_outliers, conditions_in
from msbtm.fitting.family import Family
from msbtm.fitting.misfit import Misfit
from msbtm.fitting.search import Estimate, search
from msbtm.fitting.trials import Trials
from msbtm.library.fit_result import Fit
from msbtm.library.solving import chosen_devices, solved
from msbtm.model.arrays import finite_array
from msbtm.model.builtin import build_problem
from msbtm.model.equation import equation_of
from msbtm.model.problem import Problem
from msbtm.runner.admission import with_given_particles
from msbtm.runner.batches import Run
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import Watcher, library_watcher
from msbtm.settings.schema import Flat, flatten, resolve

MOST_PARAMETERS = 64
# By default a run has as many particles as the largest table has rows, within these limits.
_FEWEST_PARTICLES, _MOST_PARTICLES = 1024, 65_536
_PARTICLES_IN_ALL = 4096  # The fewest in the runs of all the conditions together
# The steps' bias is about half their tolerance, in standard deviations. So a tolerance of 0.4/√rows keeps it to a fifth
# of the data's standard error.
_STEP_BIAS, _COARSEST_TOLERANCE = 0.4, 0.01
_POOR_FIT = 1e-3  # A p-value below this gets a warning.
_UNUSED = ("problem", "parameters", "checkpoint", "slurm", "time.steady", "tolerance")  # Settings that `fit` refuses
# The search's runs are samples of the SDE. They take these settings, and ignore those of the score.
_SEARCHING = {"recipe": "samples", "flow.noise": 1.0, "check.paths": 0, "baselines": []}
_OF_THE_SCORE = ("network", "training", "output", "time.integrator")


def fit(
    build: Callable[..., Problem],
    parameters: Mapping[str, Any],
    *,
    data: Any,
    bounds: Mapping[str, Any] | None = None,
    observed: Sequence[str] | Mapping[str, str | int] | None = None,
    outliers: float = 0.0,
    particles: int | None = None,
    devices: int | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate an equation's parameters from snapshots of a population, or from exit times.

    Args:
        build: a model function, whose keyword arguments are the parameters and which returns a `Problem`.
        parameters: a first guess of each one to fit, as a number or an array. The others keep their defaults.
        data: `msbtm.Observations`, which is one long table. Or `{time: table}` for snapshots, each an array (n, d),
            a DataFrame or a file's path. Or `{exit: times}` for trials that were each followed until they left. For
            several conditions, a list of pairs: the parameters that a condition fixes, and its data.
        bounds: `(low, high)` by name, where either may be None.
        observed: the coordinates that the tables have, or `{coordinate: column}`. By default all, or those that name
            their columns.
        outliers: the share of the rows that are not the model's, but uniform over the range of the data.
        particles: in each run. By default as many as the largest table has rows, up to 65,536, and at least 4096
            in all the conditions and 1024 in each.
        devices: how many of JAX's devices to use. The default is all of this process's.
        settings: any of the runs', as in `{"time.start": 1.0}`.
        progress: show the runs made so far, on a terminal or in Jupyter.

    Raises:
        InputError: if the data, a bound or the equation at the first guess is unusable.
        RunError: if the run fails at the first guess, or all around a later one.

    Warns:
        AccuracyWarning: if the fit did not converge, the data cannot tell some parameters apart, an estimate is on a
            bound, an interval is a profile, the equation does not describe the data or cannot produce some rows, or
            the run at the optimum is in doubt.
    """
    given = flatten(settings or {}) | ({} if particles is None else {"particles": particles})
    if unused := [name for name in given if name.startswith(_UNUSED)]:
        raise InputError(f"'{unused[0]}' would have no effect in `fit`. Remove it.")
    fitting = Fitting(build, parameters, data, bounds, observed, outliers, given)
    found = fitting.result(devices, library_watcher(progress), None, progress)
    for doubt in found.warnings:
        library_watcher(False).doubt(doubt)
    return found


class Fitting:
    """A fit whose input has been checked."""

    def __init__(
        self, build: Any, parameters: Any, data: Any, bounds: Any, observed: Any, outliers: Any, given: Flat
    ) -> None:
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
        self._reader = Reader((checked.time.start, given.get("time.end", np.inf)), observed)
        for fixed, own in conditions_in(data):
            if both := fixed.keys() & self._guess.keys():
                raise InputError(f"'{min(both)}' is both fitted and fixed by a condition. Remove it from one.")
            with jax.enable_x64(self._x64):
                equation = equation_of(build_problem(build, self._named(self._first) | fixed))
            self._conditions.append(Condition(fixed, self._reader.observations(own, equation)))
        self._several = isinstance(data, list | tuple) or bool(self._conditions[0].parameters)
        self._observations = [each for condition in self._conditions for each in condition.observations]
        allow_outliers(self._observations, outliers)
        rows = max(_PARTICLES_IN_ALL / len(self._conditions), *(each.count for each in self._observations))
        particles = int(np.clip(rows, _FEWEST_PARTICLES, _MOST_PARTICLES))
        self._given = {"particles": particles} | with_given_particles(equation, given) | given
        self._has_outliers = bool(outliers)

    @one_blas_thread()
    def result(self, devices: int | None, watcher: Watcher, store: Path | None, progress: bool = False) -> Fit:
        """Run the fit, and close the watcher. `store` is a folder that keeps each run's result for a later try."""
        conditions, families = self._conditions, [self._family(each) for each in self._conditions]
        chosen = chosen_devices(devices)
        trials = Trials(conditions, families, self._named, chosen, len(self._first), watcher, store)
        with jax.enable_x64(self._x64), contextlib.closing(watcher):
            watcher.preparing()
            misfit = Misfit(trials.predictions, self._observations)
            estimate = search(misfit, self._first, self._low, self._high, trials.anchor_at)
            runs, of_runs = trials.inspected(estimate.values)
        best, errors = self._named(estimate.values), estimate.errors
        import xarray  # It has loaded while the runs compiled.

        low, high = map(self._named, errors.intervals)
        p_value = float(chdtrc(max(estimate.degrees_of_freedom, 1), estimate.chi_square))
        doubts = [*self._reader.doubts, *self._doubts(estimate, p_value), *self._impossible_rows(runs)]

        def frames() -> Any:
            asked = zip((own.equation for own in families), map(self._settings, conditions), strict=True)
            found = [solved(equation, None, given, chosen, None, progress) for equation, given in asked]
            return found if self._several else found[0]

        return Fit(
            best,
            self._named(errors.standard),
            xarray.DataArray(errors.correlations, {"parameter": self._labels, "parameter2": self._labels}),
            estimate.chi_square,
            estimate.degrees_of_freedom,
            p_value,
            estimate.converged,
            doubts + [f"At the optimum: {each}" for each in of_runs],
            frames,
            functools.partial(_picture, conditions, runs),
            {name: (low[name], high[name]) for name in best},
        )

    def _settings(self, condition: Condition) -> Flat:
        start, last = self._given.get("time.start", 0), condition.fine_times[-1]
        return {"time.end": last if last > start else start + 1} | self._given

    def _family(self, condition: Condition) -> Family:
        own = {name: value for name, value in self._settings(condition).items() if not name.startswith(_OF_THE_SCORE)}
        tolerance = min(_STEP_BIAS / sum(each.count for each in self._observations) ** 0.5, _COARSEST_TOLERANCE)
        return Family(self._build, condition.parameters, resolve({"time.tolerance": tolerance} | own | _SEARCHING))

    def _doubts(self, estimate: Estimate, p_value: float) -> list[str]:
        def listed(chosen: np.ndarray) -> str:
            return ", ".join(np.array(self._labels)[chosen])

        on_a_bound = (estimate.values == self._low) | (estimate.values == self._high)
        untold = np.isinf(estimate.errors.standard)
        curved = estimate.errors.curved & ~untold
        doubts = {
            "The fit did not converge, so its estimates mean little. Try another first guess, or `bounds`.": (
                not estimate.converged
            ),
            f"The data cannot tell these parameters, or cannot tell them apart: {listed(untold)}. "
            "Fix some of them, or add data.": untold.any(),
            f"The valley of χ² is too curved for a standard error of {listed(curved)}. "
            "Use the `intervals`, which are profiles.": curved.any(),
            f"On a bound, so that the standard errors are only rough: {listed(on_a_bound)}.": on_a_bound.any(),
            f"The equation does not describe the data (p = {p_value:.1g}), or this is only a local optimum. "
            "The standard errors assume that it does. See the picture, and try another first guess.": p_value
            < _POOR_FIT,
        }
        return [doubt for doubt, found in doubts.items() if found]

    def _impossible_rows(self, runs: list[Run]) -> list[str]:
        """Warn of the rows that the fitted model cannot produce, unless the user has allowed for outliers."""
        found: dict[str, list[int]] = {}
        for condition, run in zip(self._conditions, [] if self._has_outliers else runs, strict=False):
            for each in condition.observations:
                for source, numbers in each.rows.named(each.impossible(run)):
                    found.setdefault(source, []).extend(numbers.tolist())
        return [
            f"{source}: the fitted equation cannot produce row {', '.join(map(str, sorted(numbers)[:10]))}"
            f"{f' and {len(numbers) - 10} more' * (len(numbers) > 10)}, which may have spoilt the fit. "
            "Correct or remove such rows, or give `outliers`."
            for source, numbers in found.items()
        ]

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        """Split a flat vector into the parameters, by name and in the shapes of their guesses."""
        parts = np.split(values, np.cumsum([each.size for each in self._guess.values()])[:-1])
        pairs = zip(self._guess.items(), parts, strict=True)
        return {name: part.reshape(like.shape).copy() if like.ndim else part.item() for (name, like), part in pairs}

    def _limits(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Check the user's `bounds`, and flatten them into a vector of lows and one of highs."""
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


def _picture(conditions: list[Condition], runs: list[Run]) -> Any:
    from msbtm.fitting.picture import picture  # Late, because matplotlib takes a while to import.

    return picture(conditions, runs)

"""One condition's equation, at any values of the fitted parameters.

Checking a Problem and tracing its terms takes longer than a small run. So that is done only at a few points, the
*anchors*. In between, a model function that JAX can trace gives just the equation's numbers.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.model.builtin import build_problem
from msbtm.model.equation import Equation, equation_of
from msbtm.model.evaluation import Evaluation
from msbtm.model.parametrised import Parametrised
from msbtm.model.probes import POINTS
from msbtm.model.problem import Problem
from msbtm.model.sampling import Draws
from msbtm.model.starts import Gaussian, Mixture
from msbtm.runner.admission import assemble
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.settings.schema import Settings
from msbtm.solver.assembly import Assembly


class Family:
    def __init__(self, build: Callable[..., Problem], fixed: Mapping[str, Any], settings: Settings) -> None:
        self._build, self._fixed, self._settings = build, fixed, settings
        self._traced: Parametrised | None = None
        self._anchor: Assembly | None = None
        self.cells = 0

    def problem(self, parameters: Mapping[str, Any]) -> Problem:
        return build_problem(self._build, {**parameters, **self._fixed})

    def anchor_at(self, parameters: Mapping[str, Any], devices: Sequence[Any]) -> None:
        """Raises InputError or RunError where the equation has no answer."""
        first, given = self._anchor is None, equation_of(self.problem(parameters))
        self._anchor = self._admitted(given)
        # A bound that an exit hides may come to light at other values.
        if first and self._anchor.equation.bounds == given.bounds:
            with contextlib.suppress(InputError):
                self._traced = Parametrised(self._build, {**parameters, **self._fixed}, self._anchor.equation, None)
        if self._traced and not _agree(given, self.at(parameters).equation, self._anchor):
            self._traced = None
        if self._anchor.first_cells():  # A run refines its mesh as it needs, which runs in a batch cannot do.
            simulation = Simulation(self._anchor, devices, self._settings.every, Watcher(), inspects=False)
            simulation.begin()
            while not simulation.finished:
                simulation.cycle()
            self.cells = simulation.progress.cells

    def at(self, parameters: Mapping[str, Any]) -> Assembly:
        problem, anchor = self.problem(parameters), self._anchor
        if not (self._traced and anchor):
            return self._admitted(equation_of(problem))
        numbers = np.asarray(self._traced.numbers(parameters), float)
        moves = isinstance(problem.initial, Gaussian | Mixture) and not anchor.equation.bounds
        equation = replace(
            self._traced.equation,
            numbers=numbers,
            log_density=None,
            landmarks=np.union1d(anchor.equation.landmarks, np.outer([-1, 1], numbers[np.isfinite(numbers)])),
            start=problem.initial if moves else anchor.equation.start,
        )
        return replace(anchor, equation=equation)

    def _admitted(self, equation: Equation) -> Assembly:
        """Every change of the traits would compile a program. Some matter only to a score, and any warp will do."""
        assembly = assemble(equation, self._settings)
        warp = (self._anchor or assembly).traits.warp
        return replace(assembly, traits=replace(assembly.traits, affine=False, drift_jumps=False, bodies=(), warp=warp))


def _agree(one: Equation, other: Equation, anchor: Assembly) -> bool:
    """Traced, the model function works in the run's precision, whose range its intermediate results may leave."""
    time, x = anchor.options.time, anchor.equation.draw(Draws(POINTS))
    t = np.linspace(time.start, time.end, POINTS)

    def terms(equation: Equation) -> list[np.ndarray]:
        at = Evaluation(equation, time.start, x)
        growth = [at.values(equation.growth, t, x)] if equation.growth else []
        return [at.whole_drift(t, x), at.diffusion_diagonals(t, x), at.exit_values(t, x), *growth]

    pairs = (np.nan_to_num(pair, posinf=0, neginf=0) for pair in zip(terms(one), terms(other), strict=True))
    return all((np.abs(own - traced) <= 1e-3 * np.abs(own).max(axis=0)).all() for own, traced in pairs)

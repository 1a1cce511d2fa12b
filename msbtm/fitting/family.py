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
    """A family gives the solver's `Assembly` for one condition, at any values of the fitted parameters."""

    def __init__(self, build: Callable[..., Problem], fixed: Mapping[str, Any], settings: Settings) -> None:
        self._build, self._fixed, self._settings = build, fixed, settings
        self._traced: Parametrised | None = None
        self._anchor: Assembly | None = None
        self._cells = 0
        self.equation: Equation  # The latest anchor's. Later changes to the user's functions do not affect it.

    def problem(self, parameters: Mapping[str, Any]) -> Problem:
        return build_problem(self._build, {**parameters, **self._fixed})

    def anchor_at(self, parameters: Mapping[str, Any], devices: Sequence[Any]) -> None:
        """Check and trace the equation in full. Raises InputError or RunError if it has no answer there."""
        first, given = self._anchor is None, equation_of(self.problem(parameters))
        self.equation, self._anchor = given, self._admitted(given)
        if first and _has_fixed_form(given, self._anchor):
            with contextlib.suppress(InputError):
                self._traced = Parametrised(self._build, {**parameters, **self._fixed}, self._anchor.equation, None)
        if self._traced and not _agree(given, self.at(parameters).equation, self._anchor):
            self._traced = None
        if self._anchor.first_cells():  # Runs in a batch cannot refine their mesh, so a lone run finds its size.
            simulation = Simulation(self._anchor, devices, self._settings.every, Watcher(), inspects=False)
            simulation.begin()
            for _ in simulation.frames():
                pass
            self._cells = simulation.progress.cells

    def cells(self, assembly: Assembly) -> int:
        """Give the mesh's cells along a side: the anchor's, unless the kernel has another form in this assembly."""
        first, anchor = assembly.first_cells(), self._anchor
        alike = anchor and first == anchor.first_cells() and assembly.traits.reads == anchor.traits.reads
        return self._cells if first and alike else first

    def at(self, parameters: Mapping[str, Any]) -> Assembly:
        """Assemble the equation at these parameters. If it was traced, only the anchor's numbers are replaced."""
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
            start=problem.initial if problem.initial and moves else anchor.equation.start,
        )
        return replace(anchor, equation=equation)

    def _admitted(self, equation: Equation) -> Assembly:
        """Check and assemble an equation, with fixed values for the traits that do not affect the samples' law.

        Each change of a trait would compile a new program. Three of them matter only to a score, which a fit's runs
        lack, and the warp only sets the coordinates in which the particles are sorted.
        """
        assembly = assemble(equation, self._settings)
        warp = (self._anchor or assembly).traits.warp
        return replace(assembly, traits=replace(assembly.traits, affine=False, drift_jumps=False, bodies=(), warp=warp))


def _has_fixed_form(given: Equation, anchor: Assembly) -> bool:
    """Tell whether the solver's parts stay the same at all values of the equation's numbers.

    The way of summing pairs does not, since at some values a kernel may be smooth, or a function of x − y. Nor does a
    bound that an exit hides, since the exit may move past it. Species have starts and masses of their own.
    """
    cells = anchor.first_cells()
    return not (cells or anchor.sums_pairs(cells) or given.species) and anchor.equation.bounds == given.bounds


def _agree(one: Equation, other: Equation, anchor: Assembly) -> bool:
    """Tell whether the traced equation has the same terms as the one that was built in full.

    They may differ because a traced model function computes in the run's precision, where its intermediate results may
    overflow.
    """
    time, x = anchor.options.time, anchor.equation.draw(Draws(POINTS))
    t = np.linspace(time.start, time.end, POINTS)

    def terms(equation: Equation) -> list[np.ndarray]:
        at = Evaluation(equation, time.start, x)
        growth = [at.values(equation.growth, t, x)] if equation.growth else []
        return [at.whole_drift(t, x), at.diffusion_diagonals(t, x), at.exit_values(t, x), *growth]

    pairs = (np.nan_to_num(pair, posinf=0, neginf=0) for pair in zip(terms(one), terms(other), strict=True))
    return all((np.abs(own - traced) <= 1e-3 * np.abs(own).max(axis=0)).all() for own, traced in pairs)

"""Record a run's flow at every step, for weighted paths to follow.

Frames may lie too far apart to give the score and the mean field in between. So the run is made again, in memory.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from msbtm.errors import InputError
from msbtm.model.evaluation import Evaluation
from msbtm.model.probes import POINTS, drift_has_slopes
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.options import CheckOptions, Network, Time, Training
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import ScoreParameters
from msbtm.solver.weighted_paths import Guide

_MOST_BYTES = 4 * 2**30


class Snapshot(NamedTuple):
    """The flow at the end of a step."""

    time: float
    limits: tuple[float, float]  # The step's terms saw no time beyond these.
    numbers: np.ndarray
    shape: CloudShape
    theta: ScoreParameters
    rate: float  # The fastest rate at which diffusion evens out a coordinate
    sources: tuple[np.ndarray, np.ndarray] | None  # The positions and velocities, for a mean field


class Place(NamedTuple):
    """A time, and the step that holds it."""

    time: float
    step: int


class Course:
    """A run that is made again, with a `Snapshot` of each step."""

    def __init__(self, assembly: Assembly, devices: Sequence[Any], every: float) -> None:
        _require_covered(assembly)
        self.assembly = dataclasses.replace(_affordable(assembly), needs_every_score=True)
        self._simulation = Simulation(self.assembly, devices, every, Watcher(), inspects=False)
        self._snapshots: list[Snapshot] = []
        self._scored: list[int] = []  # The steps whose scores guide the paths
        self._bytes, self._joinable = 0, False

    @property
    def cells(self) -> int:
        return self._simulation.progress.cells

    def reach(self, end: float, watcher: Watcher) -> None:
        """Take the steps up to the frame at that time."""
        simulation, start = self._simulation, self.assembly.options.time.start
        if not self._snapshots:
            simulation.begin()
        elif self._snapshots[-1].time >= end:
            return
        for _ in simulation.frames(budget=1):
            if not self._snapshots or simulation.time > self._snapshots[-1].time:
                self._keep(simulation.time >= end)
            if simulation.time >= end:
                break
            watcher.advanced(start, simulation.time, end, simulation.steps)

    def legs(self, end: float, refinement: int, stages: int) -> list[tuple[list[Place], bool]]:
        """Divide the time up to `end` into legs.

        Each is the places at which paths stop, and whether it begins a stage.

        No leg holds a jump in time. Each of the `stages` has about as much diffusion as the others. It also has an even
        number of strides, because coarse paths take two at once to measure the time step's bias.
        """
        steps = [each for each in self._snapshots if each.time <= end]
        lengths = np.diff([each.time for each in steps])
        exposures = lengths * [each.rate for each in steps[1:]]
        stage_of = (stages * (np.cumsum(exposures) - exposures) / (exposures.sum() + 1e-300)).astype(int)
        legs: list[tuple[list[Place], bool]] = []
        stage = 0
        for number, (before, after) in enumerate(itertools.pairwise(steps), 1):
            if begins := stage_of[number - 1] > stage and len(legs[-1][0]) % 2 == 1:
                stage = stage_of[number - 1]
            if not legs or begins or after.limits[0] > max(before.limits[1], before.limits[0]):
                legs.append(([Place(before.time, number)], bool(begins)))
            count = int(np.ceil(exposures[number - 1] / policy.PATH_EXPOSURE + 1e-9)) << refinement
            legs[-1][0].extend(Place(t, number) for t in np.linspace(before.time, after.time, count + 1)[1:])
        return legs

    def guide(self, place: Place) -> Guide:
        """The flow at a place, interpolated between the snapshots around it."""
        assembly, (t, step) = self.assembly, place
        before, after = self._snapshots[step - 1 : step + 1]
        at = int(np.searchsorted(self._scored, step))
        earlier, later = (self._snapshots[each] for each in self._scored[at - 1 : at + 1])
        share, blend = (
            (t - first.time) / (last.time - first.time) for first, last in ((before, after), (earlier, later))
        )
        sources = None
        if after.sources:  # The flow moves the same density as any noise in the step, and it can be followed back.
            sources = assembly.space.move(
                after.sources[0], np.asarray(t - after.time, assembly.dtype) * after.sources[1]
            )
        guide = Guide(
            np.clip(t, *after.limits),
            after.numbers,
            jax.tree.map(lambda one, other: one + share * (other - one), before.shape, after.shape),
            jax.tree.map(lambda *both: np.stack(both), earlier.theta, later.theta),
            np.array([1 - blend, blend]),
            sources,
        )
        return jax.tree.map(lambda part: np.asarray(part, assembly.dtype), guide)

    def _keep(self, last: bool) -> None:
        """Take a snapshot of the step that has just ended."""
        simulation, assembly, kept = self._simulation, self.assembly, self._snapshots
        equation, t, (cloud, fit) = assembly.equation, simulation.time, jax.tree.map(np.array, simulation.state[:2])
        limits, (now, noise) = simulation.limits, jax.device_get((simulation.state.clock, simulation.state.noise))
        whole_interval = bool(kept) and limits == (kept[-1].time, t) and t == simulation.progress.frame_time
        proposal = min(now.proposal, noise.proposal or np.inf)
        # Steps that only the frames have cut short are joined again.
        if whole_interval and self._joinable and t - kept[-2].time <= proposal:
            limits = kept.pop().limits[0], t
            self._scored = [each for each in self._scored if each < len(kept)]
        self._joinable = whole_interval and not last
        few, seen = np.resize(assembly.chosen(POINTS), POINTS), float(np.clip(t, *simulation.limits))
        x = cloud.position[few].astype(float)
        terms = Evaluation(equation, seen, x)
        diffusion = terms.diffusion_diagonals(seen, x)
        rate = float(np.max(np.mean(diffusion[:, equation.diffusing] * cloud.motion.score[few] ** 2, axis=0)))
        # A score for each short step would be rough in time, which the paths' own steps would have to resolve.
        since = self._scored[-1] if kept else 0
        scored = last or not kept or len(kept) - since >= policy.GUIDE_STEPS
        if scored or rate * (t - kept[since].time) > policy.GUIDE_STEPS * policy.PATH_EXPOSURE:
            self._scored.append(len(kept))
        if len(kept).bit_count() <= 1 or last:  # The cloud may have come upon what the start did not show.
            _require_smooth(assembly, drift_has_slopes(terms, seen, x), diffusion)
        rows = assembly.layout(assembly.options.particles, 1).rows
        sources = None
        if equation.kernel or equation.statistics or equation.extra_terms:
            own = (part[: assembly.options.particles] for part in (cloud.position, cloud.motion.velocity))
            position, velocity = (np.pad(part, ((0, rows - len(part)), (0, 0))) for part in own)
            sources = position, velocity
        theta = _gaussian(fit.theta, assembly) if equation.exits else fit.theta
        kept.append(Snapshot(t, limits, np.array(simulation.state.numbers), fit.shape, theta, rate, sources))
        self._bytes += sum(np.asarray(part).nbytes for part in jax.tree.leaves(kept[-1]))
        if self._bytes > _MOST_BYTES:
            raise InputError(
                f"The paths need the flow at every step, which beyond t = {t:.6g} takes over "
                f"{_MOST_BYTES >> 30} GiB. Ask for an earlier time, or run with fewer particles."
            )


def _gaussian(theta: ScoreParameters, assembly: Assembly) -> ScoreParameters:
    """The score of the Gaussian with the cloud's moments.

    The true score has a pole at an exit, across which no stride could integrate.
    """
    shape, diffusing, readout = theta.shape, assembly.equation.diffusing, jax.tree.map(np.zeros_like, theta.readout)
    linear = -shape.whitening[diffusing].T * shape.spread[diffusing] * ~assembly.space.periodic[diffusing]
    return theta._replace(readout=readout._replace(linear=linear[: len(readout.linear)]))


def _affordable(assembly: Assembly) -> Assembly:
    """The assembly with which to make the run again: at most a small cloud, with a solved and whitened score.

    A run that is like that already stays as it is, so that its compiled program serves again.
    """
    options = assembly.options
    if options.particles <= policy.SMALL_CLOUD and assembly.can_be_windowed:
        return assembly
    usual = {"network": Network(), "training": Training(), "check": CheckOptions(paths=0), "baselines": []}
    usual |= {"time": Time(start=options.time.start, end=options.time.end)}
    usual |= {"particles": min(options.particles, policy.SMALL_CLOUD)}
    return dataclasses.replace(assembly, options=options.model_copy(update=usual))


def _require_covered(assembly: Assembly) -> None:
    """Refuse an equation that weighted paths cannot follow."""
    equation, traits = assembly.equation, assembly.traits
    if equation.species or equation.sphere or equation.feels_density:
        raise _refusal("it has `species`, a `sphere`, or a term that takes `density`")
    if equation.log_density is None:
        raise _refusal("the start's density is unknown", "Give the start a log-density")
    if equation.collisions or any(term.needs_score for term in equation.extra_terms):
        raise _refusal("collisions, or another term, depend on the score")
    if equation.resets:
        raise _refusal("the reset is a source, which a path back in time would never meet")
    if traits.fading_edges or traits.sticky_edges:
        raise _refusal("the diffusion vanishes on an edge, where the score has a pole")


def _require_smooth(assembly: Assembly, has_slopes: bool, diffusion: np.ndarray) -> None:
    if not has_slopes:
        raise _refusal(
            "the drift jumps, so its divergence is unknown", "Make it continuous, as by tanh(x / 0.03) for sign(x)"
        )
    if (assembly.equation.bounds.bounded & ~diffusion.any(axis=0)).any():
        raise _refusal("a coordinate has a bound but no noise")


def _refusal(cause: str, remedy: str = "") -> InputError:
    otherwise = f"{remedy}, or ask" if remedy else "Ask"
    return InputError(f"Weighted paths cannot follow this run: {cause}. {otherwise} for the density with no tolerance.")

"""Send batches of weighted paths along a run's course, which is its flow at every step."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from scipy.special import logsumexp

from msbtm.analysis.sources import Source
from msbtm.analysis.weights import GROUP, TWIST_NODES, resampled
from msbtm.errors import InputError
from msbtm.model.evaluation import with_summed_slopes
from msbtm.runner.course import Course, Place
from msbtm.runner.watchers import Watcher
from msbtm.solver import policy
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.program import REPLICATED, SHARDED
from msbtm.solver.weighted_paths import Stride, Walkers, WeightedPaths

_LEAST_BATCH = 4096  # The paths on one device. With fewer, it would mostly wait for Python.


class Walk:
    """A walk sends paths between a run's start and one of its frames, `size` at a time.

    A *stride* is one time step of a path. Each path has a coarse twin with the same noise and strides twice as long,
    which shows the time step's bias. So every result has two rows: the fine paths, then the coarse ones.
    """

    def __init__(self, course: Course, end: float, devices: Sequence[Any], seed: int) -> None:
        self.assembly = assembly = course.assembly
        self._course, self._end, self._random = course, end, np.random.default_rng([seed, 5])
        self.strides = sum(len(places) - 1 for places, _ in course.legs(end, 0, 1))  # A path's, before refinement
        axes, mesh = len(assembly.traits.reads), mesh_of(devices)
        cells = course.cells and policy.mesh_size(policy.MESH_WIDENING * course.cells, axes)
        self.size = len(devices) * _LEAST_BATCH * (1 if assembly.platform == "cpu" else GROUP // 4)
        self._layout, self._sharding = assembly.layout(self.size, len(devices)), NamedSharding(mesh, SHARDED)
        step, inputs = WeightedPaths(assembly.kernel(1, cells), self._layout).step, (SHARDED, REPLICATED, REPLICATED)
        use, key = assembly.use_of_steps(cells), ("paths", assembly.structure, cells)
        self._step = mapped(step, mesh, inputs, SHARDED, assembly.platform, use, key)

    def forwards(self, x: np.ndarray, refinement: int) -> tuple[np.ndarray, np.ndarray]:
        """Follow the SDE from these points at the start. Return the paths' ends and their log-weights."""
        ends, log_weights = np.stack([x, x]), np.stack([self._start_density(x)] * 2)
        for places, _ in self._course.legs(self._end, refinement, 1):
            ends, log_weights = self._along(places, 1, ends, log_weights)
        return ends, log_weights

    def backwards(self, x: np.ndarray, refinement: int, stages: int = 1) -> np.ndarray:
        """Follow paths from these points back to the start, and return their log-weights.

        With several `stages` each group is resampled between them, and gives a single log-weight.
        """
        ends, log_weights = np.stack([x, x]), np.zeros((2, len(x)))
        for places, resamples in reversed(self._course.legs(self._end, refinement, stages)):
            ends, log_weights = self._along(places[::-1], -1, ends, log_weights)
            if resamples:
                ends, log_weights = self._resampled(places[0], ends, log_weights)
        log_weights = _or_lost(log_weights + [self._start_density(each) for each in ends])
        if stages == 1:
            return log_weights
        return logsumexp(log_weights.reshape(2, -1, GROUP), axis=2) - np.log(GROUP)

    def _along(self, places: list[Place], sense: int, x: np.ndarray, log_weights: np.ndarray) -> Any:
        """Carry both rows of paths through these places in turn. `sense` is 1 forwards in time, and −1 backwards."""
        key, last = self._random.integers(2**32, size=2, dtype=np.uint32), len(places) - 1
        lengths, walkers = np.abs(np.diff([each.time for each in places])), [self._standing(each) for each in x]
        seen: list[Any] = []  # The time at which the terms were evaluated, for each place so far

        def stride(first: int, stop: int) -> Stride:
            own = np.pad(lengths[first:stop], (0, 2 - (stop - first)))
            length, amounts = (part.astype(x.dtype) for part in (own.sum(), np.sqrt(own / (own.sum() or 1))))
            return Stride(
                length, seen[first], x.dtype.type(sense), key, np.array([first, first + 1], np.int32), amounts
            )

        # Two strides have no length. The first evaluates the terms, and the last completes Heun's correction.
        for at, place in itertools.chain(enumerate(places), [(last + 1, places[-1])]):
            guide, stop = self._course.guide(place), min(at, last)
            seen.append(guide.time)
            walkers[0] = self._step(walkers[0], stride(max(at - 1, 0), stop), guide)
            if at % 2 == 0 or at >= last:
                first = stop if at > last else max(at - 2 + at % 2, 0)
                walkers[1] = self._step(walkers[1], stride(first, stop), guide)
                jax.block_until_ready(walkers)  # Otherwise JAX's queue would hold every step's cloud in memory.
        ends, rises = (np.stack([np.asarray(each[part])[: self.size] for each in walkers]) for part in (0, 1))
        return ends, log_weights + rises

    def _resampled(self, place: Place, x: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Resample each group by its weights times a rough density. Return the new positions and log-weights.

        Each coarse path moves to its fine twin's position, and keeps the ratio of their weights. A pair is drawn by the
        sum of both weights, because an exit may have taken one twin and not the other. Dropping such pairs would look
        like a bias of the time step.
        """
        twists = np.stack([self._rough_log_density(place, each) for each in x])
        twisted = _or_lost(log_weights + twists)
        of_pairs, leader = np.logaddexp(*twisted), np.isneginf(twisted[0]).astype(int)
        members, means = resampled(of_pairs.reshape(-1, GROUP), self._random)
        chosen = (members + GROUP * np.arange(len(members))[:, None]).ravel()
        own = np.repeat(means, GROUP) - twists[leader[chosen], chosen]
        return np.stack([x[leader[chosen], chosen]] * 2), own + (twisted - of_pairs)[:, chosen]

    def _rough_log_density(self, place: Place, x: np.ndarray) -> np.ndarray:
        """Estimate the log-density up to a constant, by integrating the score from the cloud's centre."""
        space, guide = self.assembly.space, self._course.guide(place)
        centre = space.warp.undone(guide.shape.centre[: space.dim]) * (space.periods == 0)
        still = Stride(
            x.dtype.type(0),
            guide.time,
            x.dtype.type(0),
            np.zeros(2, np.uint32),
            np.zeros(2, np.int32),
            np.zeros(2, x.dtype),
        )
        total = np.zeros(len(x))
        for node, weight in zip(*np.polynomial.legendre.leggauss(TWIST_NODES), strict=True):
            score = self._step(self._standing(centre + (node + 1) / 2 * (x - centre)), still, guide).score
            total += (
                weight / 2 * np.sum(np.asarray(score)[: len(x)] * (x - centre)[:, self.assembly.equation.diffusing], 1)
            )
        return total

    def _standing(self, x: np.ndarray) -> Walkers:
        """Put paths at these points on the devices, with a log-weight of 0."""
        equation, rows = self.assembly.equation, self._layout.rows * self._layout.devices
        scores, dim = (len(equation.diffusing),), (equation.dim,)
        shapes = (), scores, (), dim, scores * (1 + equation.full_diffusion), dim
        position = np.resize(x.astype(self.assembly.dtype), (rows, equation.dim))
        walkers = Walkers._make([position, *(np.zeros((rows, *shape), position.dtype) for shape in shapes)])
        return jax.device_put(walkers, self._sharding)

    def _start_density(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(with_summed_slopes(self.assembly.equation.log_density, x)[0], float)


@contextmanager
def walk_to(source: Source, frame: int, watcher: Watcher) -> Iterator[Walk]:
    """Prepare a walk to that frame, on all of this process's devices. The watcher is closed afterwards."""
    if source.lacks_model:
        raise InputError(f"Weighted paths need the equation. {source.lacks_model}")
    devices, end = jax.local_devices(), float(source.frames.time[frame])
    with jax.enable_x64(source.settings.precision == "float64"), closing(watcher), np.errstate(all="ignore"):
        watcher.preparing()
        # The source gets the course back only once it is complete, so an interrupted one is never reused.
        course, source.course = source.course, None
        count = source.summary.get("devices", {}).get("count", 1)
        course = course or Course(source.assembly(), devices[:count], source.settings.every)
        course.reach(end, watcher)
        source.course = course
        yield Walk(course, end, devices, source.settings.seed)


def _or_lost(log_weights: np.ndarray) -> np.ndarray:
    """Count a path whose log-weight is not finite as lost."""
    return np.nan_to_num(log_weights, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

"""The times between two frames at which steps must end, so that none passes over a jump or a pulse in the equation.

The step's control sees the terms only at a few times in each step. So before each frame they are sampled densely
along the time axis. Jumps are located by bisection, and what lies between them is divided until each part is close
to a cubic, which no step within it can miss.
"""

import functools
import heapq
import itertools
from collections.abc import Callable

import numpy as np

from msbtm.model.equation import Equation
from msbtm.runner import team
from msbtm.solver import policy
from msbtm.solver.program import Program
from msbtm.solver.state import State
from msbtm.solver.stepping.clock import Interval
from msbtm.storage.progress import StepEnd

# For an array of times, `drive.sampled`
Sampling = Callable[[np.ndarray], np.ndarray]


def stops_of(program: Program, state: State, start: float, end: float) -> list[StepEnd]:
    """`stops_between`, on some of a run's particles. Every process gets the first one's."""
    assembly, time = program.assembly, program.assembly.sized.time
    if not _changes_in_time(assembly.equation):
        return []
    sample = functools.partial(_sampled, program, state)
    stops = stops_between(assembly.equation, sample, start, end, assembly.dtype, float(time.tolerance), time.step)
    return [StepEnd(*row) for row in team.from_first_exactly(np.array(stops)).reshape(-1, 3).tolist()]


def interval_between(passed: StepEnd, ahead: StepEnd, step: float | str) -> Interval:
    """Its steps show the terms no time on the far side of a jump at either end."""
    return Interval.between(passed.time, ahead.time, step)._replace(
        earliest=passed.after, latest=max(ahead.before, passed.after)
    )


def changes_ahead(program: Program, state: State, now: float) -> bool:
    """Whether the equation will yet move a cloud that has taken until now to come to rest."""
    assembly, time = program.assembly, program.assembly.options.time
    if now >= time.end or not _changes_in_time(assembly.equation):
        return False
    rows = _sampled(program, state, np.linspace(now, time.end, policy.SCAN_CALL, dtype=assembly.dtype))
    shift = np.linalg.norm(rows - rows[0], axis=1).max() * (now - time.start)
    return bool(shift > float(assembly.sized.time.tolerance) or stops_of(program, state, now, time.end))


def _changes_in_time(equation: Equation) -> bool:
    return equation.timed or len(equation.breaks) > 0


def _sampled(program: Program, state: State, times: np.ndarray) -> np.ndarray:
    calls = np.pad(times, (0, -len(times) % policy.SCAN_CALL), "edge").reshape(-1, policy.SCAN_CALL)
    return team.from_first(np.concatenate([program.drive(state, each) for each in calls]))[: len(times)]


def stops_between(
    equation: Equation, sample: Sampling, start: float, end: float, dtype: np.dtype, tolerance: float, step: float | str
) -> list[StepEnd]:
    """In order. Those at `start` and at `end` are jumps there."""
    scan = _Scan(sample, start, end, dtype)
    jumps = scan.declared(equation.breaks)
    if not equation.timed:
        return jumps
    times = scan.times(equation.landmarks, jumps)
    rows = scan.rows(times)
    jumps = _merged(jumps + scan.jumps(times, rows, jumps, tolerance))
    sides = np.setdiff1d([side for jump in jumps for side in jump[1:]], times)
    if len(sides := sides[(sides > times[0]) & (sides < times[-1])]):
        order = np.argsort(times := np.append(times, sides))
        times, rows = times[order], np.vstack([rows, scan.rows(sides)])[order]
    firsts = np.searchsorted(times, [times[0], *(jump.after for jump in jumps)])
    lasts = np.searchsorted(times, [*(jump.before for jump in jumps), times[-1]], "right") - 1
    parts = _divided(times, rows, list(zip(firsts, lasts, strict=True)), policy.SCAN_SHARE * tolerance)
    # A fixed step is left alone wherever it is short enough.
    ends = {at for part in parts if isinstance(step, str) or np.ptp(times[[*part]]) < step for at in part}
    inner = times[sorted(ends - {*firsts, *lasts})].tolist()
    return sorted([*jumps, *(StepEnd(t, t, t) for t in inner)])


class _Scan:
    """Times are Python's floats, with values that the run's precision holds exactly."""

    def __init__(self, sample: Sampling, start: float, end: float, dtype: np.dtype) -> None:
        self._sample, self._start, self._end, self._dtype = sample, start, end, dtype
        self._eps = float(np.finfo(dtype).eps)
        self._near = 1e-9 * (end - start)  # A break this close to an end is at that end.

    def rows(self, times: np.ndarray) -> np.ndarray:
        return self._sample(times.astype(self._dtype)).astype(float)

    def declared(self, breaks: np.ndarray) -> list[StepEnd]:
        """Each is given a few roundings of room, since the user's own test of the time rounds too."""
        times = breaks[slice(*np.searchsorted(breaks, [self._start - self._near, self._end + self._near]))]
        sides = (self._rounded(times + side * 2 * self._spacing(times)).tolist() for side in (-1, 1))
        return _merged(list(map(StepEnd, map(self._snapped, times.tolist()), *sides)))

    def times(self, landmarks: np.ndarray, jumps: list[StepEnd]) -> np.ndarray:
        """An even grid would be blind to a drive whose period divides its spacing, so it is jittered.

        No two times are then more than 1/2700 of the interval apart.
        """
        places = np.arange(policy.SCAN_TIMES - 1, dtype=float)
        places[1:-1] += np.random.default_rng(0).uniform(-0.25, 0.25, len(places) - 2)
        grid = self._start + (self._end - self._start) * places / places[-1]
        marks = landmarks[np.searchsorted(landmarks, grid[0]) : np.searchsorted(landmarks, grid[-1], "right")]
        marks = self._rounded(marks[:: len(marks) // policy.SCAN_TIMES + 1])
        near = [marks + side * self._spacing(marks) for side in (-1, 0, 1)]
        times = self._rounded(np.concatenate([grid, *near, [side for jump in jumps for side in jump[1:]]]))
        return np.unique(np.clip(times, *self._rounded(grid[[0, -1]])))

    def jumps(self, times: np.ndarray, rows: np.ndarray, known: list[StepEnd], tolerance: float) -> list[StepEnd]:
        """Halve each cell whose change stands out from its neighbours'. Only across a jump does it never shrink."""
        if len(times) < 4:
            return []
        widths, changes = np.diff(times)[:, None], np.diff(rows[:, :-1], axis=0)
        slopes = np.vstack([changes[2] / widths[2], changes / widths, changes[-3] / widths[-3]])
        usual = np.clip(slopes[1:-1], np.minimum(slopes[:-2], slopes[2:]), np.maximum(slopes[:-2], slopes[2:]))
        sizes = np.linalg.norm(changes - usual * widths, axis=1)
        rounding = (
            policy.SCAN_ROUNDINGS * self._eps * (rows[1:, -1] + np.abs(times[1:]) * np.linalg.norm(usual, axis=1))
        )
        suspect = sizes > np.maximum(2 * rounding, tolerance / (self._end - self._start))
        for jump in known:
            suspect[np.searchsorted(times, jump.before) : np.searchsorted(times, jump.after)] = False
        cells, found = np.flatnonzero(suspect), list[StepEnd]()
        low, high, at_low, at_high, sizes = times[cells], times[cells + 1], rows[cells], rows[cells + 1], sizes[cells]
        known_rows: dict[float, np.ndarray] = {}
        while len(low):
            middle = self._rounded((low + high) / 2)
            sharp = np.linalg.norm(at_high - at_low, axis=1) > sizes / 2
            ended = (middle <= low) | (middle >= high) | (high - low <= self._eps * (self._end - self._start))
            found += map(self._jump, low[sharp & ended].tolist(), high[sharp & ended].tolist())
            low, middle, high, at_low, at_high, sizes = (
                each[sharp & ~ended] for each in (low, middle, high, at_low, at_high, sizes)
            )
            if len(low):
                if not known_rows.keys() >= set(middle):
                    known_rows = self._halvings(low, high)
                at_middle = np.array([known_rows[t] for t in middle])
                left = np.linalg.norm(at_middle - at_low, axis=1) > np.linalg.norm(at_high - at_middle, axis=1)
                low, at_low = np.where(left, low, middle), np.where(left[:, None], at_low, at_middle)
                high, at_high = np.where(left, middle, high), np.where(left[:, None], at_middle, at_high)
        return found

    def _halvings(self, low: np.ndarray, high: np.ndarray) -> dict[float, np.ndarray]:
        """The rows at the middles of these cells, and at those of their halves, as far as one call has room."""
        middles: list[np.ndarray] = []
        while not middles or 2 * len(low) <= policy.SCAN_CALL:
            middles.append(self._rounded((low + high) / 2))
            low, high = np.append(low, middles[-1]), np.append(middles[-1], high)
        return dict(zip(times := np.concatenate(middles), self.rows(times), strict=True))

    def _jump(self, before: float, after: float) -> StepEnd:
        """Of two neighbouring numbers, the one with fewer digits is what the user wrote."""
        ends = self._rounded(np.array([self._start, self._end]))
        if before == ends[0] or after == ends[1]:
            return StepEnd(self._start if before == ends[0] else self._end, before, after)
        return StepEnd(float(min((str(self._dtype.type(side)) for side in (before, after)), key=len)), before, after)

    def _snapped(self, t: float) -> float:
        return self._start if t < self._start + self._near else self._end if t > self._end - self._near else t

    def _spacing(self, times: np.ndarray) -> np.ndarray:
        """To the next number that the precision holds. Next to 0 the interval's length sets it."""
        return np.spacing(np.maximum(np.abs(times), (self._end - self._start) / 4).astype(self._dtype)).astype(float)

    def _rounded(self, times: np.ndarray) -> np.ndarray:
        return times.astype(self._dtype).astype(float)


def _merged(jumps: list[StepEnd]) -> list[StepEnd]:
    """Jumps whose sides overlap are one."""
    merged: list[StepEnd] = []
    for jump in sorted(jumps):
        if merged and jump.before < merged[-1].after:
            merged[-1] = merged[-1]._replace(after=max(jump.after, merged[-1].after))
        else:
            merged.append(jump)
    return merged


def _divided(
    times: np.ndarray, rows: np.ndarray, parts: list[tuple[int, int]], allowed: float
) -> list[tuple[int, int]]:
    """Halve the worst of these ranges of samples, until what their cubics miss is small in all."""

    def judged(first: int, last: int) -> tuple[float, int, int]:
        return -_missed(times[first : last + 1], rows[first : last + 1]), first, last

    heap = sorted(itertools.starmap(judged, (part for part in parts if part[0] < part[1])))
    total = -sum(each[0] for each in heap)
    while heap and total > allowed and heap[0][0] < 0:
        worst, first, last = heapq.heappop(heap)
        halves = judged(first, (first + last) // 2), judged((first + last) // 2, last)
        total += worst - halves[0][0] - halves[1][0]
        for half in halves:
            heapq.heappush(heap, half)
    return [each[1:] for each in heap]


def _missed(times: np.ndarray, rows: np.ndarray) -> float:
    """The largest displacement, in standard deviations, that the departure from a cubic would cause."""
    if len(times) < 3:
        return 0.0
    widths, length = np.gradient(times)[:, None], times[-1] - times[0]
    # A few samples are no evidence for a cubic, since one passes through any four.
    powers = np.vander(2 * (times - times[0]) / length - 1, min(len(times) // 3, 3) + 1)
    weights = np.linalg.lstsq(powers.T @ (powers * widths), powers.T @ (rows[:, :-1] * widths))[0]
    rest = rows[:, :-1] - powers @ weights
    # The cubic takes in the mean of a train of pulses, but a step mostly lands between them.
    rest -= np.median(rest, axis=0)
    missed = np.linalg.norm(np.cumsum(rest * widths, axis=0), axis=1).max()
    return max(float(missed - policy.SCAN_ROUNDINGS * np.finfo(np.float32).eps * rows[:, -1].mean() * length), 0.0)

"""The times between two frames at which steps must end, so that none passes over a jump or a pulse in the equation.

The control of the step size sees the terms only at a few times in each step. So before each frame they are sampled
densely along the time axis. Jumps are located by zooming in on them, and what lies between them is halved until each
part is close to a cubic, which no step within it can miss.
"""

import functools
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from msbtm.model.equation import Equation
from msbtm.runner import team
from msbtm.solver import policy
from msbtm.solver.program import Program
from msbtm.solver.state import State
from msbtm.solver.stepping.clock import Interval
from msbtm.storage.progress import StepEnd

# Gives a row for each time, as `drive.sampled` does: some projections of the terms, and in the last column their size,
# which sets their rounding error.
Sampling = Callable[[np.ndarray], np.ndarray]
Part = tuple[int, int]  # The indices of the first and the last sample in a stretch of time


def stops_of(program: Program, state: State, start: float, end: float) -> list[StepEnd]:
    """Find a run's stops from the terms at a few of its particles. All processes get those that the first finds."""
    assembly, time = program.assembly, program.assembly.sized.time
    if not _changes_in_time(assembly.equation):
        return []
    sample = functools.partial(_sampled, program, state)
    stops = stops_between(assembly.equation, sample, start, end, assembly.dtype, float(time.tolerance), time.step)
    return [StepEnd(*row) for row in team.from_first_exactly(np.array(stops)).reshape(-1, 3).tolist()]


def interval_between(passed: StepEnd, ahead: StepEnd, step: float | str) -> Interval:
    """Make the interval between two stops. Its steps never evaluate the terms beyond a jump at either end."""
    return Interval.between(passed.time, ahead.time, step)._replace(
        earliest=passed.after, latest=max(ahead.before, passed.after)
    )


def changes_ahead(program: Program, state: State, now: float) -> bool:
    """Tell whether the terms will still change enough to move a cloud that has come to rest.

    The time that the cloud took to settle stands for its response time, which turns a change of rate into a distance.
    """
    assembly, time = program.assembly, program.assembly.options.time
    if now >= time.end or not _changes_in_time(assembly.equation):
        return False
    rows = _sampled(program, state, np.linspace(now, time.end, policy.SCAN_CALL, dtype=assembly.dtype))
    shift = np.linalg.norm(rows - rows[0], axis=1).max() * (now - time.start)
    return bool(shift > float(assembly.sized.time.tolerance) or stops_of(program, state, now, time.end))


def _changes_in_time(equation: Equation) -> bool:
    return equation.timed or len(equation.breaks) > 0


def _sampled(program: Program, state: State, times: np.ndarray) -> np.ndarray:
    """Sample the terms in calls of one size, so that a single compiled program serves."""
    calls = np.pad(times, (0, -len(times) % policy.SCAN_CALL), "edge").reshape(-1, policy.SCAN_CALL)
    return team.from_first(np.concatenate([program.drive(state, each) for each in calls]))[: len(times)]


def stops_between(
    equation: Equation, sample: Sampling, start: float, end: float, dtype: np.dtype, tolerance: float, step: float | str
) -> list[StepEnd]:
    """Find the stops from `start` to `end`, in order. A stop at either of those times stands for a jump there."""
    jumps = _at_breaks(equation.breaks, start, end, dtype)
    if not equation.timed:
        return _merged(jumps)
    times = _sample_times(equation.landmarks, start, end, dtype)
    rows = sample(times).astype(float)
    for before, after in _jump_sides(sample, times, rows, end - start, tolerance):
        time = start if before == times[0] else end if after == times[-1] else _as_written(before, after)
        jumps.append(StepEnd(time, float(before), float(after)))
    jumps, times = _merged(jumps), times.astype(float)
    firsts = np.searchsorted(times, [-np.inf, *(jump.after for jump in jumps)])
    lasts = np.searchsorted(times, [*(jump.before for jump in jumps), np.inf], "right") - 1
    parts = _halved(times, rows, zip(firsts, lasts, strict=True), policy.SCAN_SHARE * tolerance)
    # A fixed step is left alone wherever it is shorter than the part.
    ends = {at for part in parts if isinstance(step, str) or np.ptp(times[[*part]]) < step for at in part}
    return sorted(jumps + [StepEnd(t, t, t) for t in times[list(ends - {*firsts, *lasts})].tolist()])


def _at_breaks(breaks: np.ndarray, start: float, end: float, dtype: np.dtype) -> list[StepEnd]:
    """Make a jump of each of the user's `breaks`, a few roundings wide, since their own test of the time rounds too."""
    near = 1e-9 * (end - start)  # A break this close to an end is at that end.
    times = breaks[slice(*np.searchsorted(breaks, [start - near, end + near]))]
    before, _, after = _around(times.astype(dtype), 2, end - start).tolist()
    snapped = np.select([times < start + near, times > end - near], [start, end], times)
    return list(map(StepEnd, snapped.tolist(), before, after))


def _sample_times(landmarks: np.ndarray, start: float, end: float, dtype: np.dtype) -> np.ndarray:
    """Choose where to sample, in the run's precision: on a grid, and around each number that is written in the terms.

    An even grid would be blind to a drive whose period divides its spacing, so it is jittered. No two neighbours are
    then more than 1/2700 of the interval apart.
    """
    grid, spacing = np.linspace(start, end, policy.SCAN_TIMES - 1, retstep=True)
    grid[1:-1] += spacing * np.random.default_rng(0).uniform(-0.25, 0.25, len(grid) - 2)
    marks = landmarks[(landmarks >= start) & (landmarks <= end)].astype(dtype)
    around_marks = _around(marks[:: len(marks) // policy.SCAN_TIMES + 1], 1, end - start)
    return np.unique(np.append(grid, around_marks).clip(start, end).astype(dtype))


def _jump_sides(sample: Sampling, times: np.ndarray, rows: np.ndarray, length: float, tolerance: float) -> np.ndarray:
    """Locate the jumps. Each gets a row, with the two times on its sides.

    A gap between two samples is suspect if the terms change across it unlike in the gaps beside it. It is cut into
    pieces, and narrowed to the piece with the largest change. Only across a jump does that change never shrink.
    """
    from scipy.ndimage import median_filter  # Late, since only an equation that reads the time needs it.

    widths, changes = np.diff(times)[:, None], np.diff(rows[:, :-1], axis=0)
    usual_slopes = median_filter(changes / widths, (3, 1), mode="mirror")
    sizes = np.linalg.norm(changes - usual_slopes * widths, axis=1)
    # Both the terms and the time that they read are rounded.
    rounding = np.finfo(times.dtype).eps * (rows[1:, -1] + np.abs(times[1:]) * np.linalg.norm(usual_slopes, axis=1))
    suspect = sizes > np.maximum(2 * policy.SCAN_ROUNDINGS * rounding, tolerance / length)
    before, after, sizes = times[:-1][suspect], times[1:][suspect], sizes[suspect]
    while len(sizes):
        cuts = np.linspace(before, after, policy.SCAN_PIECES + 1)
        values = sample(cuts.ravel())[:, :-1].reshape(*cuts.shape, -1)
        of_pieces = np.linalg.norm(np.diff(values, axis=0), axis=2)
        sharp = of_pieces.max(axis=0) > sizes / 2
        piece, sizes = of_pieces.argmax(axis=0)[sharp], sizes[sharp]
        before, after = cuts[piece, sharp], cuts[piece + 1, sharp]
        if (after - before <= _resolution(after, length)).all():
            break
    return np.column_stack([before, after])


def _as_written(*sides: np.floating) -> float:
    """Guess the time of a jump as the user wrote it, which is the side with fewer digits."""
    return float(min(map(str, sides), key=len))


def _resolution(times: np.ndarray, length: float) -> np.ndarray:
    """Give the distance to the next number of the times' type. Near 0, the interval's `length` keeps it sensible."""
    return np.spacing(np.maximum(np.abs(times), length / 4, dtype=times.dtype))


def _around(times: np.ndarray, roundings: int, length: float) -> np.ndarray:
    """Stack three rows: the times so many roundings earlier, the times themselves, and as much later."""
    reach = roundings * _resolution(times, length)
    return np.stack([times - reach, times, times + reach])


def _merged(jumps: list[StepEnd]) -> list[StepEnd]:
    """Sort the jumps, and join those whose sides overlap, as when the scan finds a jump that is among the `breaks`."""
    merged: list[StepEnd] = []
    for jump in sorted(jumps, key=lambda jump: jump.before):
        if merged and jump.before < merged[-1].after:
            merged[-1] = merged[-1]._replace(after=max(jump.after, merged[-1].after))
        else:
            merged.append(jump)
    return merged


def _halved(times: np.ndarray, rows: np.ndarray, parts: Iterable[Part], allowed: float) -> Iterable[Part]:
    """Halve the part that is least like a cubic, again and again, until all the cubics together miss little."""
    missed = {part: _missed(times, rows, *part) for part in parts if part[0] < part[1]}
    while sum(missed.values()) > allowed:
        first, last = max(missed, key=missed.__getitem__)
        del missed[first, last]
        for half in pairwise([first, (first + last) // 2, last]):
            missed[half] = _missed(times, rows, *half)
    return missed.keys()


def _missed(times: np.ndarray, rows: np.ndarray, first: int, last: int) -> float:
    """Find the largest displacement, in standard deviations, that a part's departure from a cubic would cause."""
    times, rows = times[first : last + 1], rows[first : last + 1]
    if len(times) < 3:
        return 0.0
    widths, length = np.gradient(times)[:, None], times[-1] - times[0]
    # A cubic passes through any four samples, so a part with few is compared with a lower degree.
    powers = np.vander(2 * (times - times[0]) / length - 1, min(len(times) // 3, 3) + 1)
    weights = np.linalg.lstsq(powers.T @ (powers * widths), powers.T @ (rows[:, :-1] * widths))[0]
    rest = rows[:, :-1] - powers @ weights
    # The fit absorbs the mean of a train of pulses, but a step mostly lands between them, and so sees the median.
    rest -= np.median(rest, axis=0)
    missed = np.linalg.norm(np.cumsum(rest * widths, axis=0), axis=1).max()
    return max(missed - policy.SCAN_ROUNDINGS * np.finfo(np.float32).eps * rows[:, -1].mean() * length, 0.0)

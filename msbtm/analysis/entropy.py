"""A lower and an upper bound on the entropy, which hold however poor the score is."""

import numpy as np
import xarray

from msbtm.analysis.opening import RunLike
from msbtm.analysis.sources import Source, source_of
from msbtm.analysis.walking import Walk, walk_to
from msbtm.errors import InputError
from msbtm.model.sampling import Draws
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import Watcher, library_watcher

DEFAULT_PATHS, _MOST_PATHS = 16, 4096
_MOST_REFINEMENTS = 2  # The time step is halved up to so often, until its bias is about the sampling error.


@one_blas_thread()
def entropy_bounds(
    run: RunLike, time: float | None = None, *, paths: int = DEFAULT_PATHS, progress: bool = True
) -> xarray.Dataset:
    """Bracket the true entropy at the time of a frame, by the weights of SDE paths forwards and backwards in time.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.
        time: the time of a stored frame, by default the last.
        paths: how many go back from the end of each forward path. More bring the bounds closer together.
        progress: show a bar, on a terminal or in Jupyter.

    Returns:
        `lower` and `upper`; their `standard_error`, which includes the time step's bias; and the run's own `entropy`.

    Raises:
        InputError: for `recipe="samples"`, or if the equation is not at hand or is one that the paths cannot follow.
    """
    if isinstance(paths, bool) or not isinstance(paths, int | np.integer) or not 1 <= paths <= _MOST_PATHS:
        raise InputError(f"paths must be a whole number from 1 to {_MOST_PATHS}, not {paths!r:.40}.")
    source = source_of(run)
    return bounds_at(source, source.frame_at(time), int(paths), library_watcher(progress))


def bounds_at(source: Source, frame: int, paths: int, watcher: Watcher) -> xarray.Dataset:
    source.require_density("entropy")
    with walk_to(source, frame, watcher) as walk:
        lower, upper, error = _bounds(walk, paths, watcher)
    found = {"lower": lower, "upper": upper, "standard_error": error, "entropy": float(source.frames.entropy[frame])}
    return xarray.Dataset(found, {"time": source.frames.time.values[frame]})


def _bounds(walk: Walk, paths: int, watcher: Watcher) -> tuple[float, float, float]:
    """Return the lower bound, the upper bound and their standard error.

    By Jensen's inequality, the logarithm of a mean of backward weights falls short of log ρ on average. If the mean
    also includes the weight of the forward path that led to the point, it exceeds log ρ on average.
    """
    if (assembly := walk.assembly).equation.changes_mass:
        raise InputError("The entropy's bounds need a mass that stays 1, so no `exits` or `growth`.")
    starts = assembly.equation.draw(Draws(walk.size, assembly.options.seed ^ 1))
    starts = assembly.equation.bounds.inside(starts.astype(assembly.dtype))
    for refinement in range(_MOST_REFINEMENTS + 1):
        ends, forward = walk.forwards(starts, refinement)
        total = walk.backwards(ends[0], refinement)
        bias = np.linalg.norm([np.mean((gaps := part[0] - part[1])[np.isfinite(gaps)]) for part in (forward, total)])
        if bias < 2 * forward[0].std() / walk.size**0.5:
            break
    for number in range(1, paths):
        watcher.advanced(0, number, paths, 0, f"{number} of {paths} paths back from each point")
        total = np.logaddexp(total, walk.backwards(ends[0], refinement))
    lower, upper = np.log(paths + 1) - np.logaddexp(total[0], forward[0]), np.log(paths) - total[0]
    return lower.mean(), upper.mean(), float(np.hypot(lower.std() / walk.size**0.5, bias))

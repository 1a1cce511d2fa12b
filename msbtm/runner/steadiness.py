"""Decide when the density has stopped changing. The particles may still circulate, so their speed cannot tell."""

import jax
import numpy as np

from msbtm.runner import team
from msbtm.solver import policy
from msbtm.solver.program import Program
from msbtm.solver.state import State
from msbtm.storage.progress import RestRecord

_LEVELS = (np.arange(policy.STEADY_QUANTILES) + 0.5) / policy.STEADY_QUANTILES
# Two independent samples differ by up to so many times 1/√N. Sorted noise differs by less in a few dimensions,
# though not on a part of its particles.
_MOST_NOISE = 4


def watch(program: Program, state: State, record: RestRecord, t: float) -> dict[str, str]:
    """Steady means within the tolerance of one frame, for as long again as it took to reach that frame.

    Updates the record, and returns a warning if the run ends unsteady.
    """
    options, x = program.assembly.options, np.asarray(jax.device_get(program.sample(state)[0]), float)
    time, sorted_in = options.time, x.shape[1] if len(x) >= options.particles else _MOST_NOISE
    noise = 1 if options.has_score else min(sorted_in, _MOST_NOISE)
    tolerance = noise * len(x) ** -0.5 if time.steady is True else time.steady
    change = np.inf
    if record.quantiles:
        quantiles = np.array(record.quantiles)
        change = np.max(np.abs(_quantiles(x, record.spread) - quantiles).mean(axis=0) / quantiles.std(axis=0))
    if team.gathered([not change <= tolerance])[0, 0]:
        record.time, record.frames, record.spread = t, 0, x.std(axis=0).tolist()
        record.quantiles = _quantiles(x, record.spread).tolist()
    else:
        record.frames += 1
        record.steady = record.frames >= policy.STEADY_FRAMES and t - record.time >= record.time - time.start
    if record.steady or t < time.end:
        return {}
    return {
        "steady": f"At its end, t = {t:.6g}, the density was not confirmed steady: it last moved by over "
        f"{tolerance:.2g} standard deviations at t = {record.time:.6g}. Raise time.end, unless it is periodic."
    }


def _quantiles(x: np.ndarray, spread: list[float]) -> np.ndarray:
    """Oblique directions show correlations."""
    oblique = x / spread @ np.random.default_rng(0).normal(size=(x.shape[1], policy.STEADY_PROJECTIONS))
    return np.quantile(np.hstack([x[:, : policy.CHECKED_COORDINATES], oblique]), _LEVELS, axis=0)

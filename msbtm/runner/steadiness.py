"""Decide when the density has stopped changing. The particles may still circulate, so their speed cannot tell."""

from typing import Any

import jax
import numpy as np

from msbtm.runner import team
from msbtm.solver import policy
from msbtm.solver.program import Program
from msbtm.solver.state import State
from msbtm.storage.progress import RestRecord

_LEVELS = (np.arange(policy.STEADY_QUANTILES) + 0.5) / policy.STEADY_QUANTILES
# The most by which two independent samples' quantiles differ, in multiples of 1/√N. Clouds with sorted noise differ by
# less in a few dimensions, but only if all their particles are compared.
_MOST_NOISE = 4


def watch(program: Program, state: State, record: RestRecord, values: dict[str, Any]) -> dict[str, str]:
    """Update the record with a frame's values, and return a warning if the run ends unsteady.

    Steady means two things. The cloud's quantiles have stayed within the tolerance of one frame, for as long again as
    it took to reach that frame. And unless the user has set that tolerance, what the moments have still to move is
    under their error bars.
    """
    equation = program.assembly.equation  # A mass that acts on the clouds must come to rest too.
    with_masses = equation.changes_mass and bool(equation.feels_mass or equation.switching)
    t, has_arrived = float(values["time"]), _has_arrived(record, values, with_masses)
    options, x = program.assembly.options, np.asarray(jax.device_get(program.sample(state)), float)
    x = x.reshape(-1, *x.shape[-2:])  # A cloud for each species, or just one
    time, sorted_in = options.time, x.shape[2] if x.shape[1] >= options.particles else _MOST_NOISE
    noise = 1 if options.has_score else min(sorted_in, _MOST_NOISE)
    tolerance = noise * x.shape[1] ** -0.5 if time.steady is True else time.steady
    change = np.inf
    if record.quantiles:
        quantiles = np.array(record.quantiles)
        change = np.max(np.abs(_quantiles(x, record.spread) - quantiles).mean(axis=0) / quantiles.std(axis=0))
    has_moved, has_arrived = team.gathered([not change <= tolerance, has_arrived or time.steady is not True])[0]
    if has_moved:
        record.time, record.frames, record.spread = t, 0, x.std(axis=1).ravel().tolist()
        record.quantiles = _quantiles(x, record.spread).tolist()
    else:
        record.frames += 1
        has_rested = record.frames >= policy.STEADY_FRAMES and t - record.time >= record.time - time.start
        record.steady = bool(has_rested and has_arrived)
    if record.steady or t < time.end:
        return {}
    cause = f"it last moved by over {tolerance:.2g} standard deviations at t = {record.time:.6g}"
    return {
        "steady": f"At its end, t = {t:.6g}, the density was not confirmed steady: "
        f"{cause if has_arrived else 'its moments have further to go than their error bars'}. "
        "Raise time.end, unless it is periodic."
    }


def _has_arrived(record: RestRecord, values: dict[str, Any], with_masses: bool = False) -> bool:
    """Whether each moment has less than its error bar still to move, extrapolated from the run's last two quarters.

    This also adds the frame to the record's history.
    """
    now, bars = (
        np.concatenate(
            [
                values["mean" + suffix][..., : policy.CHECKED_COORDINATES],
                values["covariance" + suffix].diagonal(0, -2, -1)[..., : policy.CHECKED_COORDINATES],
                values.get("expectation" + suffix, []),
                values["mass" + suffix] if with_masses else [],
            ],
            axis=None,
        )
        for suffix in ("", "_error")
    )
    history = np.array([*record.history, [values["time"], *now]])
    times, elapsed = history[:, 0], history[-1, 0] - history[0, 0]
    # The frames that are kept grow sparser with age, so that a long run holds few.
    if len(times) < 2 or times[-1] - times[-2] >= elapsed / policy.STEADY_QUANTILES:
        record.history = history.tolist()
    quarters = times[-1] - elapsed * np.array([2, 1, 0]) / 4
    earlier, later = np.diff([np.interp(quarters, times, column) for column in history.T[1:]]).T
    with np.errstate(all="ignore"):
        # A change that shrinks by the same factor in each quarter has this much to come: Aitken's formula.
        to_come = np.where(np.abs(later) < np.abs(earlier), np.abs(later**2 / (earlier - later)), np.inf)
    # Noise moves a steady cloud by about its bars, and a flow's jitter by far less. Neither can be extrapolated.
    jitter = policy.STEADY_JITTER[int(values["noise"] > 0)] * bars
    return not ((to_come > bars) & (np.abs(earlier) + np.abs(later) > jitter)).any()


def _quantiles(x: np.ndarray, spread: list[float]) -> np.ndarray:
    """The quantiles of each cloud in x along its coordinates, and along random directions, which show correlations."""
    directions = np.random.default_rng(0).normal(size=(x.shape[2], policy.STEADY_PROJECTIONS))
    oblique = x / np.reshape(spread, (len(x), 1, -1)) @ directions
    return np.quantile(np.hstack([*x[..., : policy.CHECKED_COORDINATES], *oblique]), _LEVELS, axis=0)

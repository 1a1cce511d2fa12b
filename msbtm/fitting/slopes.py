"""The slopes of the model's features in the parameters, as finite differences of whole runs.

Unlike automatic differentiation, differences are right for exits and growth too. Each move is made long enough for its
effect to show above the runs' noise.
"""

from typing import NamedTuple

import numpy as np

from msbtm.errors import RunError
from msbtm.fitting.misfit import Misfit

_LONGEST_MOVE = 0.5  # The longest difference, in the chart's coordinates
_FIRST_SHARE = 0.2  # Each parameter's first move is this share of its guess.
_PROBES, _LONGEST_PROBE = 12, 1e30  # Twelve tries find a scale up to 1e30 times the first move.


class Chart(NamedTuple):
    """A chart gives the parameters the coordinates asinh(θ/scale), in which a move's length has no unit.

    A parameter that is far from 0 for its scale moves by factors, which straightens the valley of a product or a
    ratio. One that is near 0 moves by sums, and may change its sign.
    """

    scales: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def moved(self, values: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Give the parameters after a move, which stops at the bounds."""
        ahead = self.scales * np.sinh(np.asinh(values / self.scales) + move)
        ahead = np.where(move <= self.between(values, self.low), self.low, ahead)
        ahead = np.where(move >= self.between(values, self.high), self.high, ahead)
        return np.where(move == 0, values, np.clip(ahead, self.low, self.high))

    def between(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Give the move that leads from `values` to `others`."""
        return np.asinh(others / self.scales) - np.asinh(values / self.scales)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """How much each parameter changes in a move of 1."""
        return np.hypot(values, self.scales)


class Slopes(NamedTuple):
    """The slopes of the features at one point, with the differences that measured them."""

    values: np.ndarray  # The parameters at that point
    chart: Chart
    rates: np.ndarray  # The slopes, with a row for each of the chart's coordinates and a column for each feature
    moves: np.ndarray  # The move of each difference, as a row
    bends: np.ndarray | None = None  # For central differences, each move's second-order change of the features

    def hold_at(self, values: np.ndarray, misfit: Misfit) -> bool:
        """Tell whether the slopes still serve at `values`, which must be about as near as the differences reached.

        A misfit beyond the data's scatter multiplies the slopes' error, so `values` must then be nearer.
        """
        distance = np.abs(np.linalg.lstsq(self.moves.T, self.chart.between(self.values, values))[0]).max()
        return bool(distance**2 * max(np.sum(misfit.at(values) ** 2) / misfit.freedom, 1) < 2)

    def are_too_wide(self, misfit: Misfit, gain: float) -> bool:
        """Tell whether the differences span far more than both a step of that gain and what the noise demands."""
        widest = np.linalg.norm(self.moves @ misfit.weighed(self.rates), axis=1).max()
        return bool(widest > 4 * max(_reach(misfit), abs(gain) ** 0.5))

    def principal(self, misfit: Misfit) -> tuple[np.ndarray, np.ndarray]:
        """Find mixtures of the moves, as rows, that change the residuals in orthogonal directions.

        The second result tells whether each one's change shows above the noise.
        """
        changes = self.moves @ misfit.weighed(self.rates)
        squares, mixtures = np.linalg.eigh(changes @ changes.T)
        noise = misfit.noise * (2**0.5 if self.bends is None else 0.5**0.5)
        return mixtures.T, squares > (2 * noise) ** 2 + 1e-4


def first_slopes(
    misfit: Misfit, values: np.ndarray, low: np.ndarray, high: np.ndarray, boldly: bool
) -> tuple[Slopes, np.ndarray]:
    """Take the slopes along each parameter at a guess, and tell whether each parameter has any effect there.

    A guess may be 0 or far off, so a move grows or shrinks until its effect is moderate. Unless this is done `boldly`,
    a move never outgrows a guess that is not 0, since the other parameters' errors may be all that hides its effect.
    """
    here, count = misfit.gaps([values])[0], len(values)
    least, most = max(1, 4 * misfit.noise), max(misfit.rows**0.5, 16 * misfit.noise)
    lengths = np.minimum(np.where(values != 0, np.abs(values), 1), high - low) * _FIRST_SHARE
    short, long, unknown = np.zeros(count), np.full(count, np.inf), list(range(count))
    rates, made, shown = np.zeros((count, len(here))), lengths.copy(), np.zeros(count, bool)
    longest = np.where(boldly | (values == 0), _LONGEST_PROBE * lengths, np.abs(values))
    for turn in range(_PROBES):
        away = values + np.where(values < 0, -lengths, lengths)
        # On a plateau perhaps only a move towards 0 has an effect. It divides, so that it keeps the sign.
        towards = np.where(values != 0, values**2 / away, -away)
        tried = [(at, end) for at in unknown for end in np.clip([away[at], towards[at]], low[at], high[at])]
        tried = [(at, end) for at, end in tried[:: 1 if turn else 2] if end != values[at]]
        changes = misfit.gaps([np.where(np.arange(count) == at, end, values) for at, end in tried]) - here
        effects = np.full(count, np.nan)
        for (at, end), change in zip(tried, changes, strict=True):
            if (effect := np.linalg.norm(misfit.weighed(change))) >= np.nan_to_num(effects[at]):
                effects[at] = effect
            if effect == effects[at] >= least / 2:
                shown[at], rates[at], made[at] = True, change / (end - values[at]), abs(end - values[at])
        # A move that has grown may have leapt far past the shortest one whose effect would show.
        moderate = effects <= np.where(short > 0, min(most, 4 * least), most)
        short, long = np.where(effects < least, lengths, short), np.where(moderate, long, lengths)
        unknown = [at for at in unknown if not (moderate[at] and effects[at] >= least) and long[at] > 2 * short[at]]
        factor = 4.0 ** min(2**turn, 8)
        for at in unknown:  # Search ever further for one length too short and one too long, then bisect.
            lengths[at] = min(short[at] * factor, (short[at] * long[at]) ** 0.5) if short[at] else long[at] / factor
        if not (unknown := [at for at in unknown if lengths[at] < longest[at]]):
            break
    chart = _chart(misfit, values, rates, Chart(made, low, high))
    return Slopes(values, chart, rates * chart.sizes(values)[:, None], np.diag(made / chart.sizes(values))), shown


def slopes_at(misfit: Misfit, values: np.ndarray, before: Slopes, free: np.ndarray, central: bool = False) -> Slopes:
    """Take new slopes in the `free` parameters, along the principal directions of the slopes `before`."""
    rates = before.rates / before.chart.sizes(values)[:, None]
    chart, here = _chart(misfit, values, rates, before.chart), misfit.gaps([values])[0]
    rates = rates * chart.sizes(values)[:, None]
    weighed, inner = misfit.weighed(rates[free]), ((values > chart.low) & (values < chart.high))[free]
    # A parameter that is on a bound moves alone, so that the bound cuts no other move.
    squares, directions = np.linalg.eigh(
        weighed @ weighed.T * (np.outer(inner, inner) | np.eye(len(inner), dtype=bool))
    )
    lengths = np.minimum(_reach(misfit) / np.sqrt(np.abs(squares) + 1e-300), _LONGEST_MOVE)
    moves = (directions * lengths).T @ np.eye(len(values))[free]

    def tried(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = chart.moved(values, moves)
        return chart.between(values, points), misfit.gaps(points) - here

    kept = [np.linalg.norm(chart.between(values, chart.moved(values, side * moves)), axis=1) for side in (1, -1)]
    moves = np.where((kept[0] < 0.9 * kept[1])[:, None], -moves, moves)
    made, changes = tried(np.vstack([moves, -moves]) if central else moves)
    for share in (-1, 1 / 4, -1 / 4, None):  # A move turns back, or shrinks, where a failure is in its way.
        if not (failed := np.isnan(changes[: len(moves), 0])).any():
            break
        if share is None:
            raise RunError(f"The runs fail on both sides of the parameters {values}. Start elsewhere.")
        made[: len(moves)][failed], changes[: len(moves)][failed] = tried(share * moves[failed])
    usable = ~np.isnan(changes[:, 0])
    rates[free] = np.linalg.lstsq(made[usable][:, free], changes[usable])[0]
    bends = np.nan_to_num(changes - made @ rates).reshape(2, len(moves), -1).mean(axis=0) if central else None
    return Slopes(values, chart, rates, made[: len(moves)], bends)


def _reach(misfit: Misfit) -> float:
    """Give the change of the residuals that a difference should make, to stand clear of the noise."""
    return max(2, 5 * misfit.noise)


def _chart(misfit: Misfit, values: np.ndarray, rates: np.ndarray, before: Chart) -> Chart:
    """Rescale the chart. A parameter's scale is the change in it that would matter beside the remaining misfit."""
    matters = max(_reach(misfit), float(np.linalg.norm(misfit.at(values))))
    scales = matters / (np.linalg.norm(misfit.weighed(rates), axis=1) + 1e-300)
    return before._replace(scales=np.minimum(scales, np.minimum(4 * before.sizes(values), before.high - before.low)))

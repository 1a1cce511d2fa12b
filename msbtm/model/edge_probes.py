"""How an equation behaves at its bounds, and far out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.model.arrays import to_two_digits, with_coordinate
from msbtm.model.evaluation import Evaluation
from msbtm.model.warp import Warp

Edge = tuple[int, int]  # A coordinate, and the direction along it that leads inwards

# Near an edge the density goes as the distance to the power speed·distance/D. From −1 down its mass is infinite.
_LEAST_POWER = -0.98
_LEAST_GROWTH = 1.5  # D makes heavy tails if it grows at least as this power of a coordinate.
_FURTHER = 10  # Each edge is probed at a small distance, and at this many times that distance.


def sticky_edges(terms: Evaluation, times: np.ndarray, x: np.ndarray) -> tuple[Edge, ...]:
    """The edges on which mass would collect. An edge where the condition of no flux is not enough is refused."""
    equation, sticky = terms.equation, []
    for axis, inwards, end, gap, when, near, further in _beside_each_edge(terms, times, x):
        speed, later_speed = (inwards * terms.whole_drift(when, each)[:, axis] for each in (near, further))
        diffusion = terms.diffusion_diagonals(when, near)[:, axis]
        # A drift that fades towards the edge never gets anything there.
        arrives = (gap * speed < _LEAST_POWER * diffusion) & (np.abs(speed) > np.abs(later_speed) / 2)
        edge = f"{equation.names[axis]} = {end:g}"
        if arrives.any() and axis not in equation.diffusing:
            raise InputError(
                f"The drift runs into the bound {edge}, and that coordinate has no noise, so mass would collect "
                "there and have no density. Use a steep confining force in place of the bound."
            )
        if equation.full_diffusion:
            across, typical = (
                np.delete(terms.diffusion_matrices(*at)[:, axis], axis, 1) for at in ((when, near), (times, x))
            )
            if np.abs(across).mean() > 0.05 * np.abs(typical).mean():
                raise InputError(
                    f"At the bound {edge} the noise across it is correlated with that along it, which reflects "
                    "obliquely. That is not supported: use coordinates in which the two are independent there."
                )
        if arrives.mean() > 0.05:
            sticky.append((axis, inwards))
    return tuple(sticky)


def fading_edges(terms: Evaluation, times: np.ndarray, x: np.ndarray) -> list[tuple[int, float, float]]:
    """The edges towards which the diffusion falls linearly to 0: each one's coordinate, place and least slope."""
    edges = []
    for axis, _, end, gap, when, near, further in _beside_each_edge(terms, times, x):
        at_near, at_further = (terms.diffusion_diagonals(when, each)[:, axis] for each in (near, further))
        if np.mean((at_further > _FURTHER / 2 * at_near) & (at_further < 2 * _FURTHER * at_near)) > 0.9:
            edges.append((axis, float(end), to_two_digits(np.quantile(at_further, 0.1) / (_FURTHER * gap))))
    return edges


def _beside_each_edge(terms: Evaluation, times: np.ndarray, x: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """For each edge, the sample `x` moved next to it, with only points that are inside the exits.

    An item holds the coordinate, the direction inwards, the edge's place, a small gap, the points' times, the points at
    that gap from the edge, and the points at `_FURTHER` times that gap.
    """
    bounds = terms.equation.bounds
    for inwards, ends in ((1, bounds.low), (-1, bounds.high)):
        for axis in np.flatnonzero(np.isfinite(ends)).tolist():
            end = ends[axis]
            gap = max(1e-4 * x[:, axis].std(), 2e-5 * abs(end))
            near, further = (with_coordinate(x, axis, end + inwards * at) for at in (gap, _FURTHER * gap))
            if (inside := terms.inside(times, near) & terms.inside(times, further)).any():
                rows = np.resize(np.flatnonzero(inside), len(x))
                yield axis, inwards, end, gap, times[rows], near[rows], further[rows]


def tail_warp(terms: Evaluation, t: float, x: np.ndarray, start: np.ndarray) -> Warp:
    """The warp for the coordinates along which D grows fast enough to make heavy tails.

    `x` is the sample to probe on. `start` is a sample of the true start, which may be narrower.
    """
    if not terms.equation.varying_diffusion or terms.equation.collisions or terms.equation.extra_terms:
        return Warp()
    with np.errstate(all="ignore"):
        warp = Warp.of(_warp_along(terms, t, x, start[:, axis], axis) for axis in range(x.shape[1]))
    return warp or Warp()


def _warp_along(terms: Evaluation, t: float, x: np.ndarray, start: np.ndarray, axis: int) -> tuple[float, float]:
    """The centre and length of one coordinate's warp, or zeros if it needs none. The centre is where D is least."""
    middle, bounds = np.median(x, axis=0), terms.equation.bounds
    scale = to_two_digits(abs(middle[axis]) + x[:, axis].std())

    def line(places: Any) -> np.ndarray:
        """Points through the sample's middle along the axis. There are as many as in `x`, to reuse its programs."""
        return np.where(np.arange(x.shape[1]) == axis, np.resize(places, len(x))[:, None], middle)

    def diffusion(places: np.ndarray) -> np.ndarray:
        points = line(places)
        return np.where(terms.inside(t, points), terms.diffusion_diagonals(t, points)[:, axis], np.nan)[: len(places)]

    far = diffusion(scale * np.array([1e2, 1e3, -1e2, -1e3]))
    growths = np.nan_to_num(np.log10(far[1::2] / far[::2]), posinf=0)
    if terms.equation.periods[axis] or growths.max() < _LEAST_GROWTH:
        return 0.0, 0.0
    places = np.clip(np.append(0, scale * np.linspace(-8, 8, 321)), bounds.low[axis], bounds.high[axis])
    centre = places[np.argmin(np.nan_to_num(diffusion(places), nan=np.inf))]
    # The warp's length is the distance from the centre at which D has doubled and is no longer small beside the drift.
    side, lengths = np.sign(middle[axis] - centre) or 1, scale * np.geomspace(1e-8, 1e3, 45)
    speed = abs(terms.whole_drift(t, line(centre))[0, axis])
    beyond = diffusion(centre + side * lengths) >= np.maximum(2 * diffusion(np.array([centre])), 0.1 * lengths * speed)
    straddled = start.min() < centre < start.max()
    least = max(0.05 * start.std() * straddled, 1e-5 * abs(centre))
    return (float(centre), to_two_digits(max(lengths[beyond.argmax()], least))) if beyond.any() else (0.0, 0.0)

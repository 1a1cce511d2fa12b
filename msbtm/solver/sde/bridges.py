"""The chance that a path has touched an exit during a step, between whose ends it is a Brownian bridge.

If the ends lie a and a′ of the step's deviations from a plane, that chance is exp(−2aa′). With the true distances the
same formula serves a surface that is nearly flat over a step. Beside one that is not, the bridge is walked in
substeps that are short enough.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.flow import Terms
from msbtm.solver.sde.surfaces import Nearest, Surfaces


class Segments(NamedTuple):
    """One step of some paths."""

    start: Array
    end: Array
    drifting: Array  # The part of the move that the drift made
    root: Array  # Of the noise's covariance, as in `Kicks`


class Passages(NamedTuple):
    chances: Array  # Of having left by each exit
    unresolved: Array  # The part of their sum that may be far off
    # If the path has left: by which exit, after what share of the step, and where
    number: Array
    share: Array
    place: Array


def passages(terms: Terms, before: Args, after: Args, segments: Segments, choices: Array, key: Array) -> Passages:
    """For a block of paths. `choices` are uniforms that pick an exit for each. `key` must differ between blocks."""
    assert terms.equation.exits

    def bridge(segment: Segments) -> "_Bridge":
        return _Bridge(terms, before, after, segment)

    of_probes, of_walks = jax.random.split(key)
    direction = jax.random.normal(of_probes, (terms.space.dim,), choices.dtype)
    chances, unresolved, radius, ends = jax.vmap(lambda segment: bridge(segment).at_once(direction))(segments)
    count = len(choices)

    def walk_some(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting = carry[0]
        [rows] = jnp.nonzero(waiting, size=-(-count // policy.WALKED_SHARE), fill_value=count)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(of_walks, rows)
        own = jax.tree.map(lambda part: part[rows], (segments, radius, ends[0]))
        found = jax.vmap(lambda segment, *rest: bridge(segment).walked(*rest))(*own, keys, rows < count)
        return jax.tree.map(lambda whole, part: whole.at[rows].set(part, mode="drop"), carry, (False, *found))

    if _may_curve(terms):
        _, chances, unresolved = lax.while_loop(
            lambda carry: carry[0].any(), walk_some, (radius < 2, chances, unresolved)
        )
    odds = chances.cumsum(axis=1)
    number = jnp.argmax(odds > choices[:, None] * odds[:, -1:], axis=1)
    crossings = jax.vmap(lambda segment, *rest: bridge(segment).crossing(*rest))(segments, ends, number)
    return Passages(chances, unresolved, number, *crossings)


def _may_curve(terms: Terms) -> bool:
    return terms.space.dim > 1 and not (terms.equation.exits and terms.equation.exits.affine)


class _Bridge:
    """Of one path. Offsets from its start are in units of its reach, and times are shares of the step."""

    def __init__(self, terms: Terms, before: Args, after: Args, segment: Segments) -> None:
        self._terms, self._before, self._after, self._start = terms, before, after, segment.start
        self._axes = np.eye(terms.space.dim, dtype=segment.start.dtype)[terms.equation.diffusing]
        variance = segment.root**2 if segment.root.ndim == 1 else jnp.sum(segment.root**2, axis=1)
        self._reach = jnp.hypot(self._in_space(jnp.sqrt(variance)), segment.drifting)
        per_reach = jnp.where(self._reach > 0, 1 / self._reach, 0)
        self._root = (segment.root.T * per_reach[terms.equation.diffusing]).T
        self._end, self._last = terms.space.between(segment.start, segment.end) * per_reach, segment.end

    def at_once(self, direction: Array) -> tuple[Array, Array, Array, tuple[Nearest, Nearest]]:
        """The chances, how much of them is in doubt, the least radius of a surface that matters, and the two ends."""
        exits, origin = self._terms.equation.exits, jnp.zeros_like(self._end)
        assert exits
        first, last = self._at(0).nearest(origin), self._at(1).nearest(self._end, origin)
        # Rounding must not keep a path that the function itself puts beyond an exit.
        was_in, is_in = exits(self._before, self._start) > 0, exits(self._after, self._last) > 0
        last = last._replace(gap=jnp.where(is_in, jnp.abs(last.gap), jnp.nan_to_num(-jnp.abs(last.gap), neginf=0)))
        chances = self._chances(first, last, origin, self._end, 1)
        radius, unseen = jnp.full_like(chances[0], jnp.inf), jnp.zeros_like(chances[0])
        if not exits.affine:  # If a path ends in an exit that its start did not see, others pass through unseen.
            unseen += (was_in & ~is_in & jnp.isinf(first.gap) & ~(exits(self._before, self._last) > 0)).any()
        if _may_curve(self._terms):
            nearer = jax.tree.map(lambda one, other: jnp.where(first.gap < last.gap, one.T, other.T).T, first, last)
            radii = self._at(0.5).radius(nearer, direction) / (len(origin) - 1) ** 0.5
            radius = jnp.where((chances > policy.NEGLIGIBLE_CHANCE) & (was_in & is_in).all(), radii, jnp.inf).min()
        return chances, unseen, radius, (first, last)

    def walked(self, radius: Array, first: Nearest, key: Array, wanted: Array) -> tuple[Array, Array]:
        """The chances and their doubtful part, by substeps that are short beside the distance or the radius."""
        shortest = (jnp.maximum(radius, policy.LEAST_RADIUS) / 2) ** 2

        def substep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            left, offset, seen, chances, turn = carry
            length = jnp.minimum(jnp.maximum((seen.gap.min() / 4) ** 2, shortest), left)
            length = jnp.where(turn < policy.WALK_TURNS, length, left)
            draws = jax.random.normal(jax.random.fold_in(key, turn), (len(self._axes),), offset.dtype)
            noise = self._in_space(self._root * draws if self._root.ndim == 1 else self._root @ draws)
            new = offset + length / left * (self._end - offset) + jnp.sqrt(length * (1 - length / left)) * noise
            next_seen = self._at(1 - left + length).nearest(new, offset)
            chances += (1 - chances.sum()) * self._chances(seen, next_seen, offset, new, length)
            return jnp.where((next_seen.gap > 0).all(), left - length, 0), new, next_seen, chances, turn + 1

        start = wanted.astype(radius.dtype), jnp.zeros_like(self._end), first, jnp.zeros_like(first.gap), jnp.int32(0)
        *_, chances, turns = lax.while_loop(lambda carry: carry[0] > 0, substep, start)
        return chances, chances.sum() * ((radius < policy.LEAST_RADIUS) | (turns > policy.WALK_TURNS))

    def crossing(self, ends: tuple[Nearest, Nearest], number: Array) -> tuple[Array, Array]:
        """At what share of the step the path met that exit, and where."""
        first, last = jax.tree.map(lambda part: part[number], ends)
        share = jnp.nan_to_num(1 / (1 + jnp.abs(last.gap) / jnp.maximum(first.gap, 0)))
        along = share if self._terms.equation.exits and self._terms.equation.exits.affine else jnp.round(share)
        foot = jnp.where(along < 1, first.foot + jnp.where(along > 0, along * (last.foot - first.foot), 0), last.foot)
        return share, self._terms.space.move(self._start, foot * self._reach)

    def _chances(self, first: Nearest, last: Nearest, one: Array, other: Array, length: Any) -> Array:
        """For a bridge of that length between two offsets."""
        felt, later_felt = (self._across(end.normal) for end in (first, last))
        deviation, later_deviation = (jnp.sqrt(length * jnp.sum(each**2, axis=1)) for each in (felt, later_felt))
        a, later_a = first.gap / deviation, last.gap / later_deviation
        # Each end may lie behind the other's plane, as on the two sides of a thin sheet.
        behind = (jnp.sum(end.normal * (there - end.foot), axis=1) < 0 for end, there in ((first, other), (last, one)))
        crossed = (
            (first.gap <= 0) | (last.gap <= 0) | (next(behind) & next(behind) & jnp.isfinite(first.gap + last.gap))
        )
        touched = jnp.where(crossed, 1, jnp.exp(-2 * a * later_a))
        if len(touched) == 1:
            return touched
        # Surfaces that face the same way as the likeliest are parts of one. The others are touched independently.
        likeliest = jnp.argmin(jnp.where(crossed, -jnp.abs(last.gap) / (jnp.abs(first.gap) + 1e-30), a * later_a))
        alike = length * felt @ felt[likeliest] > deviation * deviation[likeliest] / 2
        nearest, later_nearest = (jnp.where(alike, each, jnp.inf).min() for each in (a, later_a))
        of_all = jnp.fmax(touched[likeliest], jnp.minimum(jnp.exp(-2 * nearest * later_nearest), 1))
        touched = jnp.where(np.arange(len(touched)) == likeliest, of_all, jnp.where(alike, 0, touched))
        return touched * (1 - jnp.prod(1 - touched)) / jnp.maximum(touched.sum(), jnp.finfo(touched.dtype).tiny)

    def _across(self, normals: Array) -> Array:
        """How far each of the noise's draws moves the path along each normal."""
        own = normals[:, self._terms.equation.diffusing]
        return own * self._root if self._root.ndim == 1 else own @ self._root

    def _in_space(self, diffusing: Array) -> Array:
        return diffusing if len(diffusing) == self._axes.shape[1] else diffusing @ self._axes

    def _at(self, share: Any) -> Surfaces:
        exits, args = self._terms.equation.exits, self._before
        assert exits
        args = args._replace(t=(1 - share) * args.t + share * self._after.t)
        return Surfaces(exits, self._terms.exits_have_steps, args, self._start, self._reach)

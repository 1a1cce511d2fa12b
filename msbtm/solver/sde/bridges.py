"""The chance that a path has touched an exit during a step. Between the step's ends the path is a Brownian bridge.

If its ends lie a and a′ standard deviations of the step's noise from a plane, that chance is exp(−2aa′). With the true
distances, the same formula serves any surface that is nearly flat over a step. Beside a surface that is not, the bridge
is *walked*: sampled in substeps that are short enough.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.flow import Terms
from msbtm.solver.sde.surfaces import Nearest, Surfaces, chosen, dot, folded


class Segments(NamedTuple):
    """One step of some paths."""

    start: Array
    end: Array
    drifting: Array  # The part of the move that the drift made
    root: Array  # A root of the noise's covariance, as in `Kicks`


class Passages(NamedTuple):
    """How each of some paths may have met the exits during a step."""

    chances: list[Array]  # The chance of having left by each exit
    unresolved: Array  # The part of their sum that may be far off
    # If the path has left: by which exit, after what share of the step, and where
    number: Array
    share: Array
    place: Array


def passages(terms: Terms, before: Args, after: Args, segments: Segments, choices: Array, key: Array) -> Passages:
    """The `Passages` of a block. `choices` are uniforms that pick each path's exit. Each block needs its own `key`."""
    of_probes, of_walks = jax.random.split(key)
    bridges, count = _Bridges(terms, before, after, segments), len(choices)
    direction = jax.random.normal(of_probes, (terms.space.dim,), choices.dtype)
    chances, unresolved, radius, ends = terms.geometry.hardware.stored(after.t, bridges.at_once, direction)

    def walk_some(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        [rows] = jnp.nonzero(carry[0], size=-(-count // policy.WALKED_SHARE), fill_value=count)
        some = _Bridges(terms, before, after, jax.tree.map(lambda part: part[rows], segments))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(of_walks, rows)
        found = some.walked(radius[rows], jax.tree.map(lambda part: part[..., rows], ends[0]), keys, rows < count)
        return jax.tree.map(lambda whole, part: whole.at[..., rows].set(part, mode="drop"), carry, (False, *found))

    if _may_curve(terms):
        _, chances, unresolved = lax.while_loop(
            lambda carry: carry[0].any(), walk_some, (radius < 2, chances, unresolved)
        )
    odds = list(itertools.accumulate(chances))
    number = sum((each < choices * odds[-1] for each in odds[:-1]), jnp.zeros(count, jnp.int32))
    return Passages(list(chances), unresolved, number, *bridges.crossing(ends, number))


def _may_curve(terms: Terms) -> bool:
    return terms.space.dim > 1 and not (terms.equation.exits and terms.equation.exits.affine)


class _Bridges:
    """The Brownian bridges of a block of paths.

    A path's *reach* is the typical size of its move along each coordinate. Offsets from its start are in units of that,
    and times are shares of the step. As in `surfaces.py`, the last axis of every array is over the paths.
    """

    def __init__(self, terms: Terms, before: Args, after: Args, segments: Segments) -> None:
        assert terms.equation.exits
        self._terms, self._exits, self._before, self._after = terms, terms.equation.exits, before, after
        self._start, self._last, self._form = segments.start.T, segments.end.T, terms.diffusion.form
        self._reach = jnp.hypot(self._in_space(jnp.sqrt(self._form.variances(segments.root))), segments.drifting.T)
        per_reach = jnp.where(self._reach > 0, 1 / self._reach, 0)
        self._root = segments.root.T * self._diffusing(per_reach)  # (draw, coordinate, path), or only its diagonal
        self._end = terms.space.between(segments.start, segments.end).T * per_reach

    def at_once(self, direction: Array) -> tuple[Array, Array, Array, tuple[Nearest, Nearest]]:
        """Judge each bridge whole, by the formula for a plane.

        Returns the chances, the part of them that is in doubt, the least radius of curvature of a surface that the path
        may touch, and the nearest surfaces at both ends.
        """
        origin = jnp.zeros_like(self._end)
        first, last = self._at(0).nearest(origin), self._at(1).nearest(self._end, origin)
        # Rounding must not keep a path that the function itself puts beyond an exit.
        was_in, is_in = self._short_of(self._before, self._start), self._short_of(self._after, self._last)
        last = last._replace(gap=jnp.where(is_in, jnp.abs(last.gap), jnp.nan_to_num(-jnp.abs(last.gap), neginf=0)))
        chances = self._chances(first, last, origin, self._end, 1)
        radius, unseen = jnp.full_like(chances[0], jnp.inf), jnp.zeros_like(chances[0])
        if not self._exits.affine:  # If a path ends in an exit that its start did not see, others pass through unseen.
            unseen += (was_in & ~is_in & jnp.isinf(first.gap) & ~self._short_of(self._before, self._last)).any(axis=0)
        if _may_curve(self._terms):
            radii = self._at(0.5).radius(chosen(first.gap < last.gap, first, last), direction)
            matters = (chances > policy.NEGLIGIBLE_CHANCE) & (was_in & is_in).all(axis=0)
            radius = folded(jnp.minimum, jnp.where(matters, radii, jnp.inf)) / (len(origin) - 1) ** 0.5
        return chances, unseen, radius, (first, last)

    def walked(self, radius: Array, first: Nearest, keys: Array, wanted: Array) -> tuple[Array, Array]:
        """The chances and their doubtful part, from substeps that are short beside the surface's distance or radius."""
        shortest = (jnp.maximum(radius, policy.LEAST_RADIUS) / 2) ** 2

        def normals(key: Array, turn: Array) -> Array:
            return jax.random.normal(jax.random.fold_in(key, turn), (len(self._root),), radius.dtype)

        def substep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            left, offset, seen, chances, turn = carry
            length = jnp.minimum(jnp.maximum((seen.gap.min(axis=0) / 4) ** 2, shortest), left)
            length = jnp.where(turn < policy.WALK_TURNS, length, left)
            draws, share = jax.vmap(normals)(keys, turn), jnp.nan_to_num(length / left)
            noise = self._in_space(self._form.flux(self._root.T, draws))
            new = offset + share * (self._end - offset) + jnp.sqrt(length * (1 - share)) * noise
            next_seen = self._at(1 - left + length).nearest(new, offset)
            added = (1 - chances.sum(axis=0)) * self._chances(seen, next_seen, offset, new, length)
            goes_on, walks = (next_seen.gap > 0).all(axis=0), left > 0
            return (
                jnp.where(goes_on, left - length, 0),
                new,
                next_seen,
                chances + jnp.where(walks, added, 0),
                turn + walks,
            )

        none = jnp.zeros_like(self._end), first, jnp.zeros_like(first.gap), jnp.zeros(len(radius), jnp.int32)
        *_, chances, turns = lax.while_loop(
            lambda carry: (carry[0] > 0).any(), substep, (wanted.astype(radius.dtype), *none)
        )
        return chances, chances.sum(axis=0) * ((radius < policy.LEAST_RADIUS) | (turns > policy.WALK_TURNS))

    def crossing(self, ends: tuple[Nearest, Nearest], number: Array) -> tuple[Array, Array]:
        """After what share of the step each path met the exit with this `number`, and where."""
        own = chosen(self._numbers == number, ends, jax.tree.map(jnp.zeros_like, ends))
        first, last = jax.tree.map(lambda part: folded(jnp.add, part), own)
        share = jnp.nan_to_num(1 / (1 + jnp.abs(last.gap) / jnp.maximum(first.gap, 0)))
        along = share if self._exits.affine else jnp.round(share)
        foot = jnp.where(along < 1, first.foot + jnp.where(along > 0, along * (last.foot - first.foot), 0), last.foot)
        return share, self._terms.space.move(self._start.T, (foot * self._reach).T)

    def _chances(self, first: Nearest, last: Nearest, one: Array, other: Array, length: Any) -> Array:
        """The chance of touching each exit, for bridges that take this `length` of time between two offsets."""
        felt, later_felt = (self._across(end.normal) for end in (first, last))
        deviation, later_deviation = (jnp.sqrt(length * dot(each, each)) for each in (felt, later_felt))
        a, later_a = first.gap / deviation, last.gap / later_deviation
        # Each end may lie behind the other's plane, as on the two sides of a thin sheet.
        behind = (dot(end.normal, there - end.foot) < 0 for end, there in ((first, other), (last, one)))
        crossed = (
            (first.gap <= 0) | (last.gap <= 0) | (next(behind) & next(behind) & jnp.isfinite(first.gap + last.gap))
        )
        touched = jnp.where(crossed, 1, jnp.exp(-2 * a * later_a))
        if len(touched) == 1:
            return touched
        # Surfaces that face the same way as the likeliest are parts of one. The others are touched independently.
        rarity = jnp.where(crossed, -jnp.abs(last.gap) / (jnp.abs(first.gap) + 1e-30), a * later_a)
        rarest = jnp.where(rarity > folded(jnp.minimum, rarity), len(touched), self._numbers)
        likeliest = self._numbers == folded(jnp.minimum, rarest)
        own = chosen(likeliest, (felt, deviation, touched), (0, 0, 0))
        its_felt, its_deviation, its_chance = (folded(jnp.add, part) for part in own)
        alike = length * dot(felt, its_felt) > deviation * its_deviation / 2
        nearest, later_nearest = (folded(jnp.minimum, jnp.where(alike, each, jnp.inf)) for each in (a, later_a))
        of_all = jnp.fmax(its_chance, jnp.minimum(jnp.exp(-2 * nearest * later_nearest), 1))
        touched = jnp.where(likeliest, of_all, jnp.where(alike, 0, touched))
        total = jnp.maximum(folded(jnp.add, touched), jnp.finfo(touched.dtype).tiny)
        return touched * (1 - folded(jnp.multiply, 1 - touched)) / total

    @property
    def _numbers(self) -> np.ndarray:
        return np.arange(len(self._exits.each), dtype=np.int32)[:, None]

    def _short_of(self, args: Args, x: Array) -> Array:
        """For each exit and path, whether the point lies outside the exit."""
        return jax.vmap(self._exits, (None, 1), 1)(args, x) > 0

    def _across(self, normals: Array) -> Array:
        """How far each of the noise's draws moves a path along each normal."""
        own = self._diffusing(normals)
        return own * self._root if self._root.ndim == 2 else dot(own[:, None], self._root)

    def _diffusing(self, vectors: Array) -> Array:
        axes = self._terms.equation.diffusing
        return vectors if len(axes) == self._terms.space.dim else vectors[..., axes, :]

    def _in_space(self, diffusing: Array) -> Array:
        """From a row for each path along the diffusing coordinates, to a column for each along all."""
        return self._terms.diffusion.in_all_coordinates(diffusing).T

    def _at(self, share: Any) -> Surfaces:
        """The exits as they are after this share of the step."""
        args = self._before._replace(t=(1 - share) * self._before.t + share * self._after.t)
        return Surfaces(self._exits, self._terms.exits_have_steps, args, self._start, self._reach)

"""Where the exits lie, as seen from each of some paths.

An exit is the set where its function is not positive. So the function's values serve only to find the set's nearest
point, and neither their size nor their spelling matters. Offsets and distances are in units of the step's `reach`
along each coordinate, so the user's units do not matter either.

Arrays are (exit, coordinate, path), or lack one of the first two axes. With the paths first, as `jax.vmap` would put
them, XLA works along the short axes, and takes several times as long.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.terms import Args, Exits
from msbtm.solver import policy
from msbtm.solver.layout import finite_or_zero


class Nearest(NamedTuple):
    """The nearest point of each exit's surface, for each path."""

    gap: Array  # The distance to it. It is not positive beyond the exit, and infinite if none is within range.
    normal: Array  # The unit normal there, which points away from the exit
    foot: Array  # The offset of that point


class _Search(NamedTuple):
    """The offsets of the point to try next, and of the latest ones on either side of the surface."""

    trial: Array
    inner: Array
    outer: Array
    bracketed: Array
    normal: Array
    found: Array
    searching: Array
    turns: Array


class Surfaces:
    def __init__(self, exits: Exits, has_steps: bool, args: Args, x: Array, reach: Array) -> None:
        """The paths start at x. The time in `args` may differ for each.

        `has_steps` says that some exit's function is flat in places, so that its gradient gives no direction there.
        """
        self._exits, self._has_steps, self._args, self._x, self._reach = exits, has_steps, args, x, reach

    def nearest(self, offset: Array, inner: Array | None = None) -> Nearest:
        """Find each exit's nearest point to an offset, which may differ for each exit.

        If the offset lies beyond an exit, the search also needs an `inner` one that does not.
        """
        offset = jnp.broadcast_to(offset, (len(self._exits.each), *self._x.shape))
        if self._exits.affine:
            gap, normal = self._newton(*self._with_slopes(offset))
            return Nearest(gap, normal, offset - finite_or_zero(gap)[:, None] * normal)
        inside = self._values(offset) > 0
        inner = offset if inner is None else jnp.where(inside[:, None], offset, inner)
        first = _Search(offset, inner, offset, ~inside, 0 * offset, ~inside, jnp.ones_like(inside), jnp.int32(0))
        if self._has_steps:
            first = self._by_signs(first, inside)
        end = lax.while_loop(
            lambda now: now.searching.any() & (now.turns < policy.SEARCH_TURNS),
            lambda now: self._closer(now, offset),
            first,
        )
        # A function that is flat beyond its surface may have given no direction, but the way there does.
        normal = jnp.where(end.normal.any(axis=1)[:, None], end.normal, _unit(inner - end.trial)[0])
        gap = dot(normal, offset - end.trial)
        gap = jnp.where(inside, jnp.maximum(jnp.abs(gap), jnp.finfo(gap.dtype).tiny ** 0.5), -jnp.abs(gap))
        return Nearest(jnp.where(end.found, gap, jnp.inf), normal, end.trial)

    def radius(self, seen: Nearest, direction: Array) -> Array:
        """The radius of curvature of each exit near its foot, from how far the surface falls away over one reach.

        It is infinite if the surface is flat or curves around the path. A surface such as a wire's curves along one
        tangent only. So a first look along any `direction` shows which way the normal turns, and a second look goes
        that way.
        """

        def look(directions: Array, _: None) -> tuple[Array, Array]:
            tangent = _unit(directions - dot(seen.normal, directions)[:, None] * seen.normal)[0]
            aside = self.nearest(seen.foot + tangent)
            return aside.normal, jnp.clip(aside.gap, 0, 1)

        sag = lax.scan(look, jnp.broadcast_to(direction[:, None], seen.normal.shape), length=2)[1].max(axis=0)
        return jnp.where(sag > 0, (1 - sag**2) / (2 * sag), jnp.inf)

    def _closer(self, now: _Search, origin: Array) -> _Search:
        """A step of Newton's method, or of bisection where that would leave the bracket."""
        trial, (values, slopes) = now.trial, self._with_slopes(now.trial)
        (gap, normal), inside = self._newton(values, slopes), (values > 0)[:, None]
        inner, outer = jnp.where(inside, trial, now.inner), jnp.where(inside, now.outer, trial)
        usable, bracketed = jnp.isfinite(gap), now.bracketed | ~inside[:, 0]
        newton = trial - jnp.where(usable, gap, 0).clip(-policy.SEARCH_RANGE, policy.SEARCH_RANGE)[:, None] * normal
        within = dot(newton - inner, newton - outer) <= policy.SEARCH_TOLERANCE**2
        moved = jnp.where((bracketed & ~(usable & within))[:, None], (inner + outer) / 2, newton)
        arrived = (bracketed | usable) & (_unit(moved - trial)[1] < policy.SEARCH_TOLERANCE)
        lost = ~bracketed & (~usable | (_unit(moved - origin)[1] > policy.SEARCH_RANGE * (1 + policy.SEARCH_TOLERANCE)))
        normal = jnp.where(usable[:, None], normal, now.normal)
        new = moved, inner, outer, bracketed, normal, bracketed | arrived, ~arrived & ~lost
        return _Search._make([*chosen(now.searching, new, now[:-1]), now.turns + 1])

    def _by_signs(self, search: _Search, inside: Array) -> _Search:
        """Where a function has no slope, take its surface for the plane through its crossings of the axes."""
        offset, axes = search.trial, np.eye(len(self._x), dtype=self._x.dtype)[..., None]

        def crossing(direction: Array) -> Array:
            def halved(turn: Array, low: Array) -> Array:
                middle = low + policy.SEARCH_RANGE / 2 ** (turn + 1).astype(low.dtype)
                return jnp.where(self._values(offset + middle[:, None] * direction) > 0, middle, low)

            distance = lax.fori_loop(0, policy.SEARCH_TURNS // 2, halved, jnp.zeros_like(offset[:, 0]))
            meets = ~(self._values(offset + policy.SEARCH_RANGE * direction) > 0)
            return jnp.where(meets, 1 / (distance + policy.SEARCH_TOLERANCE), 0)

        ahead, behind = jnp.split(jax.vmap(crossing, out_axes=1)(jnp.vstack([axes, -axes])), 2, axis=1)
        towards, closeness = _unit(jnp.where(ahead > behind, ahead, -behind))
        used = inside & ~self._with_slopes(offset)[1].any(axis=1) & (closeness > 0)
        return search._replace(
            trial=jnp.where(used[:, None], offset + towards / closeness[:, None], offset),
            normal=jnp.where(used[:, None], -towards, 0),
            found=search.found | used,
            searching=~used,
        )

    def _newton(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        """The distance to the plane on which each function's tangent is 0, and its normal."""
        normal, steepness = _unit(finite_or_zero(slopes) * self._reach)
        return jnp.where(steepness > 0, values / steepness, jnp.where(values > 0, jnp.inf, -jnp.inf)), normal

    def _values(self, offsets: Array, transform: Callable[[Any], Any] = lambda function: function) -> Any:
        """Each exit's function, or a `transform` of it, at that exit's own offset."""

        def at(function: Any, offset: Array) -> Any:
            def on_a_path(t: Array, x: Array) -> Any:
                return transform(lambda x: function(self._args._replace(t=t), x))(x)

            time_axis = 0 if jnp.ndim(self._args.t) else None
            return jax.vmap(on_a_path, (time_axis, 1), -1)(self._args.t, self._x + offset * self._reach)

        return jax.tree.map(lambda *each: jnp.stack(each), *map(at, self._exits.each, offsets))

    def _with_slopes(self, offsets: Array) -> tuple[Array, Array]:
        return self._values(offsets, jax.value_and_grad)


def folded(combine: Any, array: Array, axis: int = 0) -> Array:
    """Reduce over the exits or the coordinates. A few are written out, so that they fuse with what surrounds them."""
    if array.shape[axis] > policy.WRITTEN_OUT:
        return combine.reduce(array, axis=axis)
    return functools.reduce(combine, jnp.unstack(array, axis=axis))


def dot(one: Array, other: Array) -> Array:
    return folded(jnp.add, one * other, -2)


def chosen(where: Array, these: Any, others: Any) -> Any:
    """`jnp.where` for two trees of arrays, with a condition for each exit and path."""
    return jax.tree.map(
        lambda one, other: jnp.where(where if one.ndim == 2 else where[:, None], one, other), these, others
    )


def _unit(vectors: Array) -> tuple[Any, Array]:
    """The vectors' directions and lengths. They are scaled first, since their squares might overflow or underflow."""
    largest = folded(jnp.maximum, jnp.abs(vectors), 1)[:, None]
    scaled = jnp.where(largest > 0, vectors / largest, 0)
    length = jnp.sqrt(dot(scaled, scaled))[:, None]
    return scaled / jnp.maximum(length, 1), (largest * length)[:, 0]

"""The interface that every term of the equation has. `docs/contributing.md` shows how to add a term."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.layout import Layout
from msbtm.solver.score.geometry import CloudShape


class Cloud(NamedTuple):
    """This device's particles, with the layout through which a term can sum over those of all devices."""

    layout: Layout
    position: Array
    shape: CloudShape
    spread: Array  # Each coordinate's standard deviation
    corners: Array | None = None  # Two opposite corners of a box that a mesh must cover, in place of the particles
    scores: Callable[[], Array] | None = None  # Gives the particles' scores, once those are fitted


class ScoreValues(NamedTuple):
    """The score on a block of points. It has a component for each coordinate that diffuses."""

    value: Array  # (n, scores)
    slopes: Array  # (n, scores): each component's derivative along its own coordinate
    jacobian: Array | None  # (direction, n, component), if the diffusion is a full matrix


class Term(ABC):
    """A part of the velocity. Its methods take a block of points (n, dim), and what `summarise` returned."""

    needs_score = False  # A term that needs no score is a part of the drift b.

    def summarise(self, args: Args, cloud: Cloud) -> Any:
        """Whatever the term needs to know of the whole cloud. Only in this method may the devices communicate."""
        return None

    @abstractmethod
    def velocity(self, args: Args, summary: Any, x: Array, score: Any) -> tuple[Array, Array]:
        """The velocity, and slopes whose sum over each row is its divergence with the summary held fixed.

        A term that needs no score gets None for it, and its slopes are the diagonal of its Jacobian.
        """

    def sde(self, args: Args, summary: Any, x: Array) -> tuple[Any, Any]:
        """What the term adds to the matching SDE: first to the drift in Itô's form, and then to the diffusion D."""
        return self.velocity(args, summary, x, None)[0], 0

    def rates(self, args: Args, cloud: Cloud, point: Array, partner: Array) -> tuple[Any, Any]:
        """The term's drift and diffusion at one point, which the run scans for jumps and pulses in time.

        `cloud` is a few points with the particles' centre and spread. A pair term acts between `point` and `partner`.
        """
        return self.sde(args, self.summarise(args, cloud), point[None])


def at_each(function: Callable[[Args, Array], Array], args: Args, x: Array) -> Array:
    """One of the equation's functions of a point, at each point of a block."""
    return jax.vmap(function, (None, 0))(args, x)


def with_diagonal_slopes(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A function of one point on a whole block, and the diagonal of its Jacobian at each point."""
    return jax.vmap(lambda point: diagonal_slopes(function, point, policy.WRITTEN_OUT))(x)


def diagonal_slopes(function: Callable[[Array], Array], point: Array, written_out: int) -> tuple[Array, Array]:
    """A function's value at one point, and the diagonal of its Jacobian there.

    With at most `written_out` coordinates each direction is traced separately, so that its zeros drop out.
    """
    value, push = jax.linearize(function, point)
    directions = np.eye(len(point), dtype=point.dtype)
    if len(point) > written_out:
        return value, jnp.diagonal(jax.vmap(push)(directions))
    return value, jnp.stack([push(direction)[axis] for axis, direction in enumerate(directions)])

"""What every term of the equation provides. `docs/contributing.md` adds one."""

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
    """This device's particles, and the means to sum over everyone's."""

    layout: Layout
    position: Array
    shape: CloudShape
    spread: Array  # Each coordinate's standard deviation
    corners: Array | None = None  # Two, of a box that holds the particles, if the terms must cover all of that
    scores: Callable[[], Array] | None = None  # Gives the particles' scores, once those are fitted


class ScoreValues(NamedTuple):
    """On a block of points, along the coordinates that diffuse."""

    value: Array  # (n, scores)
    slopes: Array  # (n, scores): each component's derivative along its own coordinate
    jacobian: Array | None  # (direction, n, component), if the diffusion is a full matrix


class Term(ABC):
    """A part of the velocity. Its methods take a block of points (n, dim), and what `summarise` returned."""

    needs_score = False  # If not, it is a part of the drift b.

    def summarise(self, args: Args, cloud: Cloud) -> Any:
        """What the term needs to know of all the particles. Only here may devices communicate."""
        return None

    @abstractmethod
    def velocity(self, args: Args, summary: Any, x: Array, score: Any) -> tuple[Array, Array]:
        """The velocity, and slopes whose sum over each row is its divergence with the summary held fixed.

        A term that needs no score gets None for it, and its slopes are the diagonal of its Jacobian.
        """

    def sde(self, args: Args, summary: Any, x: Array) -> tuple[Any, Any]:
        """What it adds to the matching SDE: to the drift in Itô's form, and to the diffusion D."""
        return self.velocity(args, summary, x, None)[0], 0


def with_diagonal_slopes(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Lift a map of one point to a block, with the diagonal of its Jacobian."""
    return jax.vmap(lambda point: diagonal_slopes(function, point, policy.WRITTEN_OUT))(x)


def diagonal_slopes(function: Callable[[Array], Array], point: Array, written_out: int) -> tuple[Array, Array]:
    """The same at one point. Up to `written_out` coordinates, each direction is traced apart and its zeros drop out."""
    value, push = jax.linearize(function, point)
    directions = np.eye(len(point), dtype=point.dtype)
    if len(point) > written_out:
        return value, jnp.diagonal(jax.vmap(push)(directions))
    return value, jnp.stack([push(direction)[axis] for axis, direction in enumerate(directions)])

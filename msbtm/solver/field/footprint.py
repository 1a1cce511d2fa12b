"""How much a user's term holds for each point, which bounds how many points it may be given at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msbtm.model.equation import Equation
from msbtm.model.terms import Linear, Separable

MOST_VALUES = 2**26  # In one array of a term
FEWEST_SOURCES = 8  # In a tile of pairs
# So many that an array which all points share, such as a table of coefficients, counts for nothing.
_TRACED_POINTS = 2**20


def values_a_point(function: Callable[..., Any], shared: int, points: list[int], dtype: Any) -> int:
    """In the largest array of `function(shared, *points)`, whose arguments are vectors of these sizes."""
    each = jax.vmap(function, (None, *[0] * len(points)))
    shapes = (shared,), *((_TRACED_POINTS, size) for size in points)
    traced = jax.make_jaxpr(each)(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))
    return max(_largest_within(traced) // _TRACED_POINTS, 1)


@functools.lru_cache(maxsize=4)
def values_a_particle(equation: Equation, dtype: np.dtype) -> int:
    """In the largest array of any term. Slopes take a copy of it for each coordinate."""
    dim, kernel = equation.dim, equation.kernel
    # Each term, with its points and its copies
    terms: list[tuple[Any, int, int]] = [
        (equation.drift, 1, dim),
        (equation.diffusion if equation.varying_diffusion else None, 1, dim),
        (equation.collisions, 2, dim * FEWEST_SOURCES),
        *((term, 1, 1) for term in (equation.statistics, *equation.observables.values())),
    ]
    if isinstance(kernel, Separable):
        terms += [(kernel.target, 1, dim), (kernel.source, 1, 1)]
    elif not isinstance(kernel, Linear):
        terms.append((kernel, 2, dim * FEWEST_SOURCES))
    if log_density := equation.log_density:
        terms.append((lambda given, x: log_density(x), 1, 1))
    given = 1 + len(equation.numbers) + equation.mean_count
    with jax.enable_x64(dtype == np.float64):
        return max(copies * values_a_point(term, given, [dim] * count, dtype) for term, count, copies in terms if term)


def _largest_within(part: Any) -> int:
    """At any depth, so also in the bodies of loops and in every branch."""
    if isinstance(part, tuple | list):
        return max(map(_largest_within, part), default=0)
    if not hasattr(part, "eqns"):
        return 0
    sizes = [getattr(name.aval, "size", 0) for step in part.eqns for name in step.outvars]
    return max([*sizes, _largest_within([[*step.params.values()] for step in part.eqns])])

"""The memory that a user's function needs for each point, which limits how many points it can be given at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msbtm.model.equation import Equation
from msbtm.model.snapshots import operations_in
from msbtm.model.terms import Args, Linear, Separable
from msbtm.solver import policy

# This is so many that an array which all points share, such as a table of coefficients, counts for nothing.
_TRACED_POINTS = 2**20


def values_a_point(function: Callable[..., Any], shared: Any, points: list[int]) -> int:
    """How many values each point has in the largest array that `function(shared, *points)` builds.

    `points` lists the lengths of its vector arguments.
    """
    each = jax.vmap(function, (None, *[0] * len(points)))
    dtype = jax.tree.leaves(shared)[0].dtype
    traced = jax.make_jaxpr(each)(shared, *(jax.ShapeDtypeStruct((_TRACED_POINTS, size), dtype) for size in points))
    sizes = [getattr(name.aval, "size", 0) for step in operations_in(traced) for name in step.outvars]
    return max(max(sizes, default=0) // _TRACED_POINTS, 1)


def values_a_particle(equation: Equation, dtype: np.dtype) -> int:
    """How many values each particle has in the largest array of any of the equation's functions.

    A function that is differentiated holds a copy of that array for each coordinate.
    """
    dim = equation.dim
    # Each function, how many points it takes, and how many copies of its arrays exist at once
    terms: list[tuple[Any, int, int]] = [
        (equation.drift, 1, dim),
        (equation.diffusion if equation.varying_diffusion else None, 1, dim),
        (equation.exits, 1, dim),
        (equation.growth, 1, 1),
        (equation.switching, 1, 1),
        (equation.collisions, 2, dim * policy.PAIR_SOURCES),
        *((term, 1, 1) for term in (equation.statistics, *equation.observables.values())),
    ]
    for kernel in equation.every_kernel:
        if isinstance(kernel, Separable):
            terms += [(kernel.target, 1, dim), (kernel.source, 1, 1)]
        elif not isinstance(kernel, Linear):
            terms.append((kernel, 2, dim * policy.PAIR_SOURCES))
    sizes = dim, len(equation.numbers), equation.mean_count, dtype
    found = [copies * _of_term(term, count, *sizes) for term, count, copies in terms if term]
    if log_density := equation.log_density:
        with jax.enable_x64(dtype == np.float64):
            found.append(values_a_point(lambda args, x: log_density(x), equation.args(dtype), [dim]))
    return max(found)


@functools.lru_cache(maxsize=64)
def _of_term(term: Any, points: int, dim: int, numbers: int, means: int, dtype: np.dtype) -> int:
    """`values_a_point` for one term.

    Terms that differ only in their numbers compare equal, so a fit or a sweep traces each only once.
    """
    with jax.enable_x64(dtype == np.float64):
        return values_a_point(term, Args(*(np.zeros(shape, dtype) for shape in ((), numbers, means))), [dim] * points)

"""The matching SDE's noise over one substep, and its reflection by walls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from msbtm.model.arrays import wrap
from msbtm.solver.flow import Flow
from msbtm.solver.layout import normal_draws
from msbtm.solver.matrices import semidefinite_root


class Kick(NamedTuple):
    move: Array  # (n, dim)
    excursion: Array | None  # Sets how far the path strays between the substep's two ends. None without bounds.


def kicks(flow: Flow, diffusion: Array, length: Array, key: Array, indices: Array) -> Kick:
    equation, dtype = flow.equation, diffusion.dtype
    draws, variances = normal_draws(key, indices, diffusion.shape[1], dtype), 2 * length * flow.diagonal(diffusion)
    if equation.full_diffusion:
        root = semidefinite_root(diffusion if equation.varying_diffusion or flow.collisions else diffusion[:1])
        move = jnp.sqrt(2 * length) * jnp.sum(root * draws[:, None, :], axis=-1)
    else:
        move = jnp.sqrt(variances) * draws
    if not equation.bounds:
        return Kick(flow.in_all_coordinates(move), None)
    # The sum of two squared normals is twice an exponential.
    squares = normal_draws(jax.random.fold_in(key, 2**31), indices, 2 * diffusion.shape[1], dtype) ** 2
    return Kick(*map(flow.in_all_coordinates, (move, variances * (squares[:, ::2] + squares[:, 1::2]))))


def kicked(flow: Flow, x: Array, drifted: Array, kick: Kick) -> Array:
    """A wall pushes a path back by as much as it would have gone beyond. This is Lépingle's scheme."""
    equation, move = flow.equation, drifted + kick.move
    if kick.excursion is not None:
        low, high = (end.astype(x.dtype) for end in (equation.bounds.low, equation.bounds.high))
        reach = jnp.sqrt(move**2 + kick.excursion)
        move += jnp.maximum(low - x - (move - reach) / 2, 0) - jnp.maximum(x + (move + reach) / 2 - high, 0)
    return equation.bounds.inside(wrap(x + move, equation.periods))

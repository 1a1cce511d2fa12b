"""An equation as a JAX function of its parameters, found by calling the user's model function with tracers."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtri

from msbtm.errors import InputError, suggest
from msbtm.model.arrays import is_traced, require_untraced, wrap
from msbtm.model.equation import Equation
from msbtm.model.gathering import terms_of
from msbtm.model.problem import Problem
from msbtm.model.sampling import Draws, species_seed
from msbtm.model.snapshots import Recording
from msbtm.model.species import problems_of
from msbtm.model.starts import Density, Gaussian, Mixture, Start
from msbtm.model.user_code import blamed_on

_SOBOL_BITS = 23  # The binary digits of a uniform number that float32 holds


class Parametrised:
    """An equation whose numbers and start are differentiable functions of the model's parameters.

    Floats and arrays of floats vary. Other parameters, such as whole numbers, stay as they were given.
    """

    def __init__(
        self, build: Callable[..., Problem], parameters: Mapping[str, Any], probed: Equation, draws: Draws | None
    ) -> None:
        """`probed` is the equation at the given parameters. `draws` may be None if `start` will not be called."""
        self._build, self._given, self._probed, self._draws = build, dict(parameters), probed, draws
        self._varying = {name: np.array(value, float) for name, value in parameters.items() if _varies(value)}
        flat, self._unflattened = ravel_pytree(self._varying)
        # A Gaussian is a smooth map of the unit cube, so its draws follow a key and have derivatives.
        self._mapped = [isinstance(own.problem.initial, Gaussian | Mixture) and not own.bounds for own in probed.each]
        terms: dict[str, Any] = {}

        def numbers(flat: jax.Array) -> jax.Array:
            terms.update(terms_of(self._problem(flat), probed.dim, probed.bounds))
            return jnp.asarray(terms["numbers"], flat.dtype)

        self._numbers = Recording.of_users(numbers, [flat.shape])
        self._starts: list[Any] = []  # For each species, a map of the cube or else its fixed particles
        for number, own in enumerate(probed.each if draws else ()):
            assert draws
            if self._mapped[number]:
                shapes = [flat.shape, (draws.total, own.dim)]
                self._starts.append(Recording.of_users(partial(self._mapped_start, number), shapes))
            else:
                x = own.draw(replace(draws, seed=species_seed(draws.seed, number)))
                self._starts.append(jnp.asarray(own.bounds.inside(x, jnp.result_type(float)), float))
        self._terms: dict[str, Any] = {**terms, "constants": ()}
        del self._terms["numbers"]
        self.equation = self._at({})

    def numbers(self, parameters: Mapping[str, Any]) -> jax.Array:
        """A state's `numbers` at these parameters. Those that are left out keep their given values."""
        return self._probed.stacked(self._probed.numbers_of_each(self._numbers(self._flat(parameters))))

    def nudged(self) -> Equation | None:
        """The equation with each parameter that is 0 moved off it, or None if there is no such parameter.

        A factor of 0 hides from the probes what its term is like, such as whether a kernel is singular.
        """
        values = {name: value + 0.5 for name, value in self._varying.items() if not value.any()}
        return self._at(values) if values else None

    def start(self, key: jax.Array, parameters: Mapping[str, Any]) -> tuple[jax.Array, jax.Array]:
        """The start's particles at these parameters, and their log-density, which is NaN if it is unknown."""
        each = [self._start_of(number, own, parameters) for number, own in enumerate(self.keys(key))]
        return self._probed.stacked(each, axis=1)

    def keys(self, key: jax.Array) -> list[jax.Array]:
        """One for each species, or else this one."""
        return [jax.random.fold_in(key, number) for number in range(len(self._probed.species))] or [key]

    def _at(self, parameters: Mapping[str, Any]) -> Equation:
        probed, numbers = self._probed, np.asarray(self._numbers(self._flat(parameters)), float)
        each = zip(probed.each, probed.numbers_of_each(numbers), strict=True)
        return probed.with_each([replace(own, **self._terms, numbers=its) for own, its in each])

    def _start_of(self, number: int, key: jax.Array, parameters: Mapping[str, Any]) -> tuple[jax.Array, jax.Array]:
        own, draws, dtype = self._probed.each[number], self._draws, jnp.result_type(float)
        assert draws
        if not self._mapped[number]:
            x = self._starts[number]
            return x, jax.vmap(own.log_density)(x) if own.log_density else jnp.full(len(x), jnp.nan)
        # Flipping the same bits in every Sobol point keeps them evenly spread.
        flips = jax.random.randint(key, (1 if draws.sobol else draws.total, own.dim), 0, 2**_SOBOL_BITS)
        cells = (draws.uniforms(0, draws.total, own.dim) * 2**_SOBOL_BITS).astype(np.int32) ^ flips
        table = self._starts[number](self._flat(parameters), (cells.astype(dtype) + 0.5) / 2**_SOBOL_BITS)
        return table[:, :-1], table[:, -1]

    def _flat(self, parameters: Mapping[str, Any]) -> jax.Array:
        """The varying parameters in one vector, after checking their names and shapes."""
        for name, value in parameters.items():
            if name not in self._given:
                raise InputError(f"`transport` was given no parameter '{name}'. {suggest(name, self._given)}")
            if name not in self._varying and (is_traced(value) or not np.array_equal(value, self._given[name])):
                raise InputError(
                    f"'{name}' is fixed at {self._given[name]!r:.40}. To vary it, give `transport` a float."
                )
            if name in self._varying and jnp.shape(jnp.asarray(value)) != self._varying[name].shape:
                raise InputError(
                    f"'{name}' must have the shape {self._varying[name].shape}. For many values, use jax.vmap."
                )
        return ravel_pytree(
            {name: jnp.asarray(parameters.get(name, value), float) for name, value in self._varying.items()}
        )[0].astype(float)

    def _problem(self, flat: jax.Array) -> Problem:
        """Call the model function with traced parameters, and refuse what must not depend on them."""
        # What does not depend on a parameter is computed at once, and stays a plain array.
        with (
            blamed_on("The problem's function, with its parameters as tracers,", self._build),
            jax.ensure_compile_time_eval(),
        ):
            problem = self._build(**self._given | (self._unflattened(flat) if self._varying else {}))
            fixed = {"`bounds`": problem.bounds, "`period`": problem.period, "`breaks`": problem.breaks}
            fixed["A term of the solver's own kind"] = [vars(term) for term in problem._extra_terms()]
            fixed["A species' `mass`"] = [own.mass for own in (problem.species or {}).values()]
            each = list(problems_of(problem).values())
            fixed["A start, unless it is a Gaussian or a Mixture without bounds,"] = [
                _held_by(own.initial) for own, is_mapped in zip(each, self._mapped, strict=True) if not is_mapped
            ]
            fixed["A start that is the `reset`"] = [_held_by(own.reset) for own in each if isinstance(own.reset, Start)]
        for what, value in fixed.items():
            require_untraced(value, what)
        return problem

    def _mapped_start(self, number: int, flat: jax.Array, uniforms: jax.Array) -> jax.Array:
        """A Gaussian's or a mixture's particles from points of the unit cube. A last column is their log-density."""
        start: Any = list(problems_of(self._problem(flat)).values())[number].initial
        periods, count = self._probed.periods, len(uniforms)
        if isinstance(start, Mixture):
            chosen, uniforms = start._split(uniforms)
            parts = enumerate(start.components)
            x = sum((chosen == at)[:, None] * (part.mean + ndtri(uniforms) @ part._root.T) for at, part in parts)
        else:
            z = ndtri(uniforms)
            if self._draws and self._draws.sobol:  # The cloud gets the exact mean and covariance, as in `solve`.
                z -= z.mean(axis=0)
                z = z @ jnp.linalg.inv(jnp.linalg.cholesky(z.T @ z / count)).T
            x = start.mean + z @ start._root.T
        x = wrap(jnp.asarray(x, uniforms.dtype), periods)
        return jnp.column_stack([x, jax.vmap(start._log_density(periods))(x)])


def _varies(value: Any) -> bool:
    try:
        return (
            isinstance(value, float | list | np.ndarray | np.floating | jax.Array)
            and np.asarray(value).dtype.kind == "f"
        )
    except ValueError:  # A ragged list
        return False


def _held_by(start: Any) -> list[Any]:
    """Arrays that show whether a start depends on a tracer."""
    start = getattr(start, "others", None) or start
    held = [getattr(start, name, None) for name in ("mean", "cov", "weights")]
    held += map(_held_by, getattr(start, "components", []))
    if sample := getattr(start, "sample", None):
        count = getattr(start, "uniforms", None)
        held.append(sample(np.full((2, count), 0.5)) if count else sample(jax.random.key(0), 2))
    return held + ([start.log_density(jnp.zeros(start.dim))] if isinstance(start, Density) else [])

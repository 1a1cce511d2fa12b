"""The mean field among species: the sum, over the sources, of each one's mass times the field of its kernel."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver.field.mean_field import MeanField, Part
from msbtm.solver.terms.term import Cloud


class SpeciesField(MeanField):
    def __init__(self, equation: Equation, fields: Sequence[MeanField]) -> None:
        """`fields` has one for each of the equation's `kernels`."""
        pairs = zip(equation.kernels, fields, strict=True)
        self._pairs = [(target, source, field) for (target, source, _), field in pairs]
        self._count, self._place = len(equation.species), len(equation.exit_names) + 1
        self.name = ", ".join(sorted({field.name for field in fields}))

    def parts(self, args: Args, cloud: Cloud) -> list[Part]:
        """They are the same for every species, and so are computed only once."""
        x, corners = cloud.position, cloud.corners
        if corners is None:
            counted = cloud.layout.real()[:, None] & jnp.isfinite(x)
            corners = jnp.stack([x.min(0, where=counted, initial=jnp.inf), x.max(0, where=counted, initial=-jnp.inf)])
        x, spread, corners, numbers = cloud.layout.of_species((x, cloud.spread, corners, args.numbers))
        common, parts = args._replace(numbers=numbers[0], density=None), []
        for target, source, field in self._pairs:  # A mesh must cover both clouds.
            box = jnp.stack(
                [jnp.fmin(corners[target, 0], corners[source, 0]), jnp.fmax(corners[target, 1], corners[source, 1])]
            )
            parts.append(
                Part(field, common, cloud._replace(position=x[source], spread=spread[source], corners=box), x[target])
            )
        return parts

    def summarise(self, args: Args, cloud: Cloud) -> list[Any]:
        return [part.field.summarise(part.args, part.sources) for part in self.parts(args, cloud)]

    def at(self, args: Args, summary: list[Any], x: Array) -> tuple[Array, Array]:
        field, slopes = self._summed(args, summary, lambda field, own: jnp.stack(field.at(args, own, x)), (2, *x.shape))
        return field, slopes

    def sde(self, args: Args, summary: list[Any], x: Array) -> tuple[Array, int]:
        return self._summed(args, summary, lambda field, own: field.sde(args, own, x)[0], x.shape), 0

    def rates(self, args: Args, cloud: Cloud, point: Array, partner: Array) -> tuple[Array, int]:
        nothing = [None] * len(self._pairs)
        return self._summed(args, nothing, lambda field, _: field.rates(args, cloud, point, partner)[0], point.shape), 0

    def _summed(self, args: Args, summary: list[Any], term: Callable[..., Array], shape: tuple[int, ...]) -> Array:
        """The sum of `term(field, summary)` times the source's mass, over the kernels that act on this species."""
        masses = args.means.reshape(self._count, -1)[:, -1]

        def on(species: int) -> Array:
            each = zip(self._pairs, summary, strict=True)
            own = (masses[source] * term(field, own) for (target, source, field), own in each if target == species)
            return sum(own, jnp.zeros(shape, masses.dtype))

        return lax.switch(args.numbers[self._place].astype(jnp.int32), [partial(on, at) for at in range(self._count)])

"""Mass that leaves, returns and grows, in a cloud whose particles all keep one weight.

After each step of the SDE, the particles that have left are reset, or give their places to copies of the others, as
in a Fleming-Viot process. Growth copies and removes particles likewise. The total mass is a number of its own, in the
`Ledger`. So every sum over the cloud stays a plain mean, and no array changes its shape.

Who leaves and who is copied is drawn systematically, in the order that sorted the noise.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.flow import Environment, Terms
from msbtm.solver.layout import Layout, keep, row_sums
from msbtm.solver.matrices import semidefinite_root, substituted
from msbtm.solver.sde.bridges import Passages, Segments, passages
from msbtm.solver.sde.resampling import resampled, systematic
from msbtm.solver.state import Departures, Ledger, State
from msbtm.solver.stepping.clock import Step
from msbtm.solver.terms.term import at_each

_GOLDEN = np.uint32(2**32 * (5**0.5 - 1) / 2)  # Its multiples, modulo 2³², are evenly spread.


class Renewal(NamedTuple):
    """The cloud after exits, resets and growth have acted for one step."""

    position: Array
    carried: Any  # The rows that each particle has taken over from its parent, or kept
    growth: Array  # The integral of the growth rate along the parent's step
    log_change: Array  # The change of the log-mass
    error: Array  # As a multiple of the tolerance
    ledger: Ledger
    departures: Departures | None  # Only the run's own particles have these.


def longest_squared_move(terms: Terms) -> float:
    """The limit that exits or growth put on a step's mean squared move, in the cloud's standard deviations."""
    return policy.SQUARED_MOVE_AT_WALLS * terms.space.dim if terms.equation.changes_mass else np.inf


def fates(
    terms: Terms, before: Args, after: Args, length: Array, segments: Segments, key: Array, indices: Array
) -> Any:
    """What a step does to the mass of a block of paths.

    Returns their `Passages`, or None without exits, and the growth rate at both ends of each path times the step's
    length.
    """
    found, rises = None, jnp.zeros((len(indices), 2), length.dtype)
    if terms.equation.exits:
        choices = (indices.astype(jnp.uint32) * _GOLDEN + jax.random.bits(key, (), jnp.uint32)) >> 8
        key = jax.random.fold_in(key, indices[0])
        found = passages(terms, before, after, segments, choices.astype(length.dtype) / 2**24, key)
    if growth := terms.equation.growth:
        ends = (before, segments.start), (after, segments.end)
        first, last = (at_each(growth, args, x) for args, x in ends)
        last = jnp.where(terms.inside(after, segments.end), last, first)
        rises = keep(terms.inside(before, segments.start), length * jnp.column_stack([first, last]))
    return found, rises


@dataclass(frozen=True)
class Population:
    """Applies exits, resets and growth to one cloud."""

    terms: Terms
    layout: Layout
    tolerance: float

    def renewed(
        self,
        state: State,
        segments: Segments,
        before: Environment,
        after: Environment,
        order: Array,
        step: Step,
        rest_of_step: Callable[..., Array],
        carried: Any,
        scores: Array | None,
    ) -> Renewal:
        """Apply exits, resets and growth to paths that have just moved along these `segments`.

        A copy takes over its parent's rows of `carried`. `rest_of_step` moves the paths that have been reset. Given the
        `scores` at the paths' starts, growth needs fewer copies.
        """
        layout, equation, ledger, new = self.layout, self.terms.equation, state.ledger, segments.end
        assert ledger
        of_fates, of_resets, of_offsets = jax.random.split(step.key, 3)
        offsets = jax.random.bits(of_offsets, (3,), jnp.uint32)
        found, rises = layout.map(
            lambda own, indices: fates(self.terms, before.args, after.args, step.size, own, of_fates, indices),
            segments,
            layout.indices(),
        )
        growth, level, error = row_sums(rises) / 2, jnp.zeros_like(step.size), jnp.zeros_like(step.size)
        if equation.growth:
            level, error, ledger = self._judged_growth(rises, step.size, ledger)
        factors, left, leaving = (
            keep(layout.real(), jnp.exp(growth - level)),
            jnp.zeros(layout.rows, bool),
            jnp.zeros_like(growth),
        )
        if found:
            leaving = functools.reduce(jnp.add, found.chances)
            left = systematic(layout, leaving, order, offsets[0]) > 0
            share, ledger = self._booked_exits(found, growth, before.args, segments.start, step.size, ledger, state)
            allowed = policy.leaving_share(self.tolerance, 0 * level if equation.growth else ledger.log_mass)
            error = jnp.maximum(error, (share / allowed) ** 2)
        weights, staying = (factors, factors) if equation.resets else (keep(~left, factors), factors * (1 - leaving))
        # The weights are nearly 1, and a plain sum would lose their last digits.
        excess, excess_weight, alive = self._means(staying - 1, weights - 1, jnp.sign(weights))
        mean_weight = jnp.where(alive > 0, 1 + excess_weight, 0)
        log_change = jnp.where(alive == 0, -jnp.inf, level + jnp.log1p(excess))
        if equation.resets:
            reset, strays = self._reset(
                state, found, left, offsets[1], after, step._replace(key=of_resets), rest_of_step
            )
            new, ledger = jnp.where(left[:, None], reset, new), ledger._replace(strays=ledger.strays + strays)
        if equation.growth or not equation.resets:
            rows = new, carried, growth
            new, carried, growth = self._copied(rows, weights, mean_weight, order, offsets[2], segments.start, scores)
        if departures := state.departures:
            now = Departures(step.start + found.share * step.size, found.place, found.number.astype(new.dtype))
            first = left & jnp.isnan(departures.time)
            departures = jax.tree.map(lambda own, kept: jnp.where(first, own.T, kept.T).T, now, departures)
        ledger = ledger._replace(
            log_mass=ledger.log_mass + log_change, span=jnp.where(step.size > 0, step.size, ledger.span)
        )
        error = jnp.where(jnp.isnan(log_change), jnp.nan, error)
        return Renewal(new, carried, growth, log_change, error, ledger, departures)

    def _means(self, *values: Array) -> Array:
        return self.layout.average(lambda *own: jnp.column_stack(own), *values)

    def _judged_growth(self, rises: Array, length: Array, ledger: Ledger) -> tuple[Array, Array, Ledger]:
        """The mean growth over the step, the step's error, and the ledger with its record of rough growth.

        The error is known before the noise is drawn, so rejecting a step biases nothing. Where the growth rate changes
        between a step's ends, as across a thin sink, the trapezoid rule is noisy, and the exponential turns that noise
        into a bias. Few particles may show this in any one step, so the ledger remembers it.
        """
        levels = self._means(rises)
        first, last = (rises - levels).T
        variance, bias, size = self._means(first**2, (last - first) ** 2 / 4, jnp.abs(first + last) / 2)
        allowed, tiny = 2 * self.tolerance, jnp.finfo(length.dtype).tiny
        error = jnp.maximum(variance / allowed, (length * ledger.roughness / allowed) ** 2)
        lasting = jnp.maximum(bias - 2 * allowed * size, 0)
        if self.terms.equation.feels_mass:  # The mass then has an equation of its own, which the step must resolve.
            change = jnp.abs(levels[1] - levels[0])  # About (ωh)², where Heun's step errs by (ωh)³/6
            error, lasting = jnp.maximum(error, change / allowed), lasting + change**1.5 / 6
        roughness = jnp.maximum(policy.STIFFNESS_MEMORY * ledger.roughness, bias / (size * length + tiny))
        return levels.mean(), error, ledger._replace(roughness=roughness, growth_bias=ledger.growth_bias + lasting)

    def _booked_exits(
        self, found: Passages, growth: Array, before: Args, start: Array, length: Array, ledger: Ledger, state: State
    ) -> tuple[Array, Ledger]:
        """The share of the mass that has left during the step, and the ledger with that loss entered."""
        # On average a path leaves half way through the step. One that was outside already is no part of a rate.
        halfway, count = jnp.exp(growth / 2), len(found.chances)

        def on_block(real: Array, chances: list[Array], *weights: Array) -> Array:
            return self.layout.hardware.over_particles(jnp.stack(chances), keep(real, jnp.column_stack(weights))).T

        inside = halfway * self.terms.inside(before, start)
        sums = self.layout.mean(on_block, [*found.chances, found.unresolved], halfway, inside)
        mass, fed_rates = jnp.exp(ledger.log_mass), state.numbers[:count]
        return sums[1, :count].sum(), ledger._replace(
            exited=ledger.exited + mass * sums[0, :count],
            unfelt=jnp.maximum(ledger.unfelt - fed_rates * length, 0) + mass * sums[1, :count],
            unresolved=ledger.unresolved + mass * sums[1, count],
        )

    def _reset(
        self,
        state: State,
        found: Passages,
        left: Array,
        offset: Array,
        after: Environment,
        step: Step,
        rest_of_step: Any,
    ) -> tuple[Array, Array]:
        """Where each particle would be had it left and been reset, and the share that was reset to beyond an exit."""
        terms, layout, places = self.terms, self.layout, found.place
        if (table := state.returns) is not None:  # Consecutive draws of a start are evenly spread.
            places = table[(jnp.cumsum(left, dtype=jnp.uint32) + offset % len(table)) % len(table)]

        def on_block(x: Array, share: Array, indices: Array) -> tuple[Array, Array]:
            if reset := terms.equation.reset:
                x = terms.space.move(at_each(reset, after.args, x), 0)
            moved = rest_of_step(after, x, 1 - share, step, indices)
            return jnp.where(terms.inside(after.args, moved)[:, None], moved, x), ~terms.inside(after.args, x)

        reset, outside = layout.map(on_block, places, found.share, layout.indices())
        return reset, self._means((left & outside).astype(reset.dtype))[0]

    def _copied(
        self, rows: Any, weights: Array, mean_weight: Array, order: Array, offset: Array, start: Array, scores: Any
    ) -> Any:
        """The `rows` after resampling by these weights. Their first member is the particles' positions."""
        layout, space, drawn_by = self.layout, self.terms.space, weights / mean_weight
        in_open_space = space.is_open and not self.terms.equation.exits
        # In one dimension, resampling in sorted order is nearly exact without the score's help.
        if in_open_space and scores is not None and scores.shape[1] == space.dim > 1:
            drawn_by = keep(layout.real(), jnp.exp(self._beyond_a_move(weights, start, scores)))
            drawn_by /= 1 + self._means(drawn_by - 1)
        # If no weight is left there is no particle to copy, and each keeps its place.
        counts = jnp.where(mean_weight > 0, systematic(layout, drawn_by, order, offset), 1)
        drawn, *others = resampled(layout, counts, rows, offset)
        return drawn + self._towards_moments(drawn, rows[0], weights) if in_open_space else drawn, *others

    def _beyond_a_move(self, weights: Array, x: Array, scores: Array) -> Array:
        """The part of a step's growth that no affine move of the cloud can stand for. For a Gaussian it is 0.

        A move u changes the log-density by −∇·u − u·s. The move is used only as far as that explains the growth, so a
        poor score or separate peaks leave the work to the copies.
        """
        growth, rise = jnp.log(weights), -row_sums(self._towards_moments(x, x, weights) * scores)
        rise -= self._means(rise)  # By Stein's identity that is the divergence.
        explained, square = self._means(rise * growth, rise**2)
        return growth - jnp.clip(jnp.nan_to_num(explained / square), 0, 1) * rise

    def _towards_moments(self, drawn: Array, x: Array, weights: Array) -> Array:
        """The affine move that gives the points `drawn` the mean and covariance of the weighted ones."""
        centre = self._means(x)
        spread = self._means(jnp.abs(x - centre)) + jnp.finfo(x.dtype).tiny ** 0.5
        jitter = policy.COVARIANCE_ROUNDINGS * x.shape[1] * jnp.finfo(x.dtype).eps * np.eye(x.shape[1], dtype=x.dtype)

        def moments(x: Array, weights: Array) -> tuple[Array, Array]:
            def sums(real: Array, x: Array, weights: Array) -> Array:
                rows = keep(real, jnp.column_stack([jnp.ones_like(weights), (x - centre) / spread]))
                return (rows.T * weights) @ rows

            second = self.layout.mean(sums, x, weights)
            mean = second[0, 1:] / second[0, 0]
            return mean, semidefinite_root((second[1:, 1:] / second[0, 0] - jnp.outer(mean, mean) + jitter)[None])[0]

        (mean, root), (wanted_mean, wanted_root) = moments(drawn, jnp.ones_like(weights)), moments(x, weights)
        stretch = substituted(root.T[None], wanted_root - root, 0, upper=True).T
        move = wanted_mean - mean + ((drawn - centre) / spread - mean) @ stretch
        return keep(self.layout.real(), jnp.nan_to_num(move) * spread)

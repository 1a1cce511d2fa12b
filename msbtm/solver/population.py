"""Mass that leaves, returns and grows, in a cloud whose particles all keep one weight.

After each step of the SDE, the particles that have left are reset, or give their places to copies of the others, as
in a Fleming-Viot process. Growth copies and removes particles likewise. The total mass is a number of its own. So
every sum over the cloud stays a plain mean, and no array changes its shape.

Who leaves and who is copied is drawn systematically, along the particles in order, which leaves little sampling noise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import erfc

from msbtm.model.equation import Equation
from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.flow import Environment, Flow
from msbtm.solver.layout import Layout, column_sums, keep
from msbtm.solver.state import Departures, Ledger
from msbtm.solver.stepping.clock import Step
from msbtm.solver.stepping.sde import OTHER_STREAM, Sde

_SHARE_BITS = 16  # Shares are whole numbers of 2⁻¹⁶, whose running sum has no rounding.


class Fates(NamedTuple):
    """What a step does to each particle."""

    chances: Array  # (n, exits): of having left by each
    growth: Array  # The integral of the growth rate
    gaps: Array  # (n, exits), at the step's start
    later_gaps: Array


class Renewal(NamedTuple):
    position: Array
    parents: Array  # The particle that each is, or is a copy of
    left: Array  # Whether the one that had its place has left
    fates: Fates  # Of those that had the places
    shares: Array  # (exits,): of the mass, that left by each
    late_shares: Array  # The same without those that were outside already, which are no part of a rate
    log_change: Array  # Of the mass
    strays: Array  # The share of the mass that was reset to beyond an exit


class Population:
    def __init__(self, flow: Flow, layout: Layout) -> None:
        self._flow, self._layout, self._equation, self._sde = flow, layout, flow.equation, Sde(flow, layout)

    def fates(
        self, before: Environment, after: Environment, old: Array, new: Array, length: Array, noisy: bool = True
    ) -> Fates:
        """For a block of points. Between its two ends, a path is a Brownian bridge that may have touched an exit."""
        growth = length / 2 * (self._growth(before.args, old) + self._growth(after.args, new))
        (gaps, reach), (later_gaps, later_reach) = self._gaps(before, old), self._gaps(after, new)
        touched = jnp.exp(-gaps * later_gaps / (length * reach * later_reach * noisy + jnp.finfo(old.dtype).tiny))
        touched = jnp.where((gaps <= 0) | (later_gaps <= 0), 1, touched)
        # A path that touched several exits is shared among them.
        shared = (1 - jnp.prod(1 - touched, axis=1)) / jnp.maximum(touched.sum(axis=1), jnp.finfo(old.dtype).tiny)
        return Fates(touched * shared[:, None], growth, gaps, later_gaps)

    def renewed(
        self,
        before: Environment,
        after: Environment,
        old: Array,
        new: Array,
        step: Step,
        noisy: bool = True,
        scores: Array | None = None,
    ) -> Renewal:
        """The cloud after a step from `old` to `new`. With the `scores` at `old`, growth needs fewer copies."""
        layout, equation = self._layout, self._equation
        fates = layout.map(lambda old, new: self.fates(before, after, old, new, step.size, noisy), old, new)
        chances, growth, late, place = jax.tree.map(
            layout.whole, (*fates[:2], (fates.gaps > 0).all(axis=1), self._place_in_order(new, fates))
        )
        order, offsets = jnp.argsort(place), jax.random.bits(jax.random.fold_in(step.key, OTHER_STREAM + 1), (2,))
        leaving, level = chances.sum(axis=1), growth.mean()
        left = _systematic(leaving, order, offsets[0]) > 0
        # On average a path leaves half way through the step.
        halfway, factors = jnp.exp(growth / 2), jnp.exp(growth - level)
        shares, late_shares = jnp.stack([halfway, halfway * late]) @ chances / layout.total
        staying = factors if equation.reset else factors * (1 - leaving)
        log_change = level + jnp.log1p(jnp.mean(staying - 1))
        own_left, strays = layout.own_share(left), jnp.zeros_like(level)
        if equation.reset:
            reset, outside = layout.map(
                functools.partial(self._reset, after, step, noisy), old, new, fates, layout.indices()
            )
            new, left = jnp.where(own_left[:, None], reset, new), jnp.zeros_like(left)
            strays = layout.mean(lambda real, both: keep(real, both).sum().astype(level.dtype), own_left & outside)
        parents = layout.indices()
        if equation.growth or not equation.reset:
            weights, cloud = jnp.where(left, 0, factors), layout.whole(new)
            space, drawn_by = self._flow.space, weights
            in_open_space = not (equation.exits or space.bounds or space.curved)
            # On a line the order alone makes the copies nearly exact.
            if in_open_space and scores is not None and scores.shape[1] == space.dim > 1:
                drawn_by = jnp.exp(_beyond_a_move(growth - level, layout.whole(old), layout.whole(scores)))
            chosen = _parents(_systematic(drawn_by / drawn_by.mean(), order, offsets[1]), drawn_by)
            chosen = jnp.where(
                left.all(), jnp.arange(layout.total, dtype=chosen.dtype), chosen
            )  # None is left to copy.
            drawn = cloud[chosen]
            cloud = drawn + _towards_moments(drawn, cloud, weights) if in_open_space else drawn
            new, parents = layout.own_share(cloud), layout.own_share(chosen)
            log_change = jnp.where(left.all(), -jnp.inf, log_change)
        return Renewal(new, parents, own_left, fates, shares, late_shares, log_change, strays)

    def error(
        self, environment: Environment, x: Array, drift: Array, step: Step, tolerance: float, log_mass: Array
    ) -> Array:
        """As a multiple of the tolerance. It is known before the noise is drawn, so a rejection biases nothing."""
        later = environment.at(step.time_after(step.size))

        def sums(real: Array, x: Array, drift: Array) -> Array:
            (gaps, reach), drifted = self._gaps(environment, x), self._gaps(later, x + step.size * drift)[0]
            width = 2 * jnp.sqrt(step.size) * reach + jnp.finfo(x.dtype).tiny
            leaving = jnp.minimum(erfc(jnp.minimum(gaps, drifted) / width).sum(axis=1), 1) * (gaps > 0).all(axis=1)
            rise = step.size * (self._growth(environment.args, x) - level)
            return column_sums(keep(real, jnp.column_stack([leaving, rise, rise**2])))

        level = self._growth(environment.args, self._layout.gathered(np.zeros(1, int), x))
        leaving, rise, square = self._layout.mean(sums, x, drift)
        allowed = policy.leaving_share(tolerance, jnp.zeros_like(log_mass) if self._equation.growth else log_mass)
        return jnp.maximum((leaving / allowed) ** 2, (square - rise**2) / (2 * tolerance))

    def departed(
        self, record: Departures, renewal: Renewal, args: Args, old: Array, new: Array, step: Step
    ) -> Departures:
        """With the particles that have now left for the first time."""

        def on_block(record: Departures, left: Array, fates: Fates, old: Array, new: Array, indices: Array) -> Any:
            odds, draws = fates.chances.cumsum(axis=1), indices.astype(old.dtype) * ((5**0.5 - 1) / 2) % 1
            number = jnp.argmax(odds > draws[:, None] * odds[:, -1:], axis=1)
            share, place = self._crossing(args, old, new, fates, number)
            found = Departures(step.start + share * step.size, place, number.astype(old.dtype))
            first = left & jnp.isnan(record.time)
            return jax.tree.map(lambda now, kept: jnp.where(first, now.T, kept.T).T, found, record)

        return self._layout.map(on_block, record, renewal.left, renewal.fates, old, new, self._layout.indices())

    def _crossing(self, args: Args, old: Array, new: Array, fates: Fates, number: Array) -> tuple[Array, Array]:
        """At what share of the step a path met that exit, and where."""
        rows, space = jnp.arange(len(old)), self._flow.space
        gap, later_gap = jnp.maximum(fates.gaps[rows, number], 0), jnp.abs(fates.later_gaps[rows, number])
        share = jnp.nan_to_num(gap / (gap + later_gap))

        def onto_the_exit(x: Array, number: Array) -> Array:
            gap, slope = jax.value_and_grad(lambda x: self._equation.exits(args, x)[number])(x)  # type: ignore[misc]
            return space.move(x, jnp.nan_to_num(-gap * slope / (slope @ slope), posinf=0, neginf=0))

        return share, jax.vmap(onto_the_exit)(space.move(old, share[:, None] * space.between(old, new)), number)

    def _reset(
        self, after: Environment, step: Step, noisy: bool, old: Array, new: Array, fates: Fates, indices: Array
    ) -> Any:
        """Where each particle would be had it left and been reset, and whether the reset is outside."""
        equation = self._equation
        assert equation.reset
        place = self._crossing(after.args, old, new, fates, fates.chances.argmax(axis=1))[1]
        x = self._flow.space.move(jax.vmap(equation.reset, (None, 0))(after.args, place), 0)
        key = jax.random.fold_in(step.key, OTHER_STREAM + 2)
        return self._sde.once(after, x, step.size / 2, key, indices, noisy), ~(self._gaps(after, x)[0] > 0).all(axis=1)

    def _gaps(self, environment: Environment, x: Array) -> tuple[Array, Array]:
        """Each exit's function g, and √(∇g·D∇g), at which rate noise changes it."""
        if not (exits := self._equation.exits):
            return x[:, :0], x[:, :0]
        gaps, slopes = (jax.vmap(each, (None, 0))(environment.args, x) for each in (exits, jax.jacrev(exits, 1)))
        diffusion, slopes = (
            self._flow.sde_noise(environment, x)[1],
            jnp.nan_to_num(slopes[..., self._equation.diffusing]),
        )
        flux = slopes @ diffusion if diffusion.ndim == 3 else slopes * diffusion[:, None]
        return gaps, jnp.sqrt(jnp.abs(jnp.sum(flux * slopes, axis=2)))

    def _growth(self, args: Args, x: Array) -> Array:
        growth = self._equation.growth
        return jax.vmap(growth, (None, 0))(args, x) if growth else jnp.zeros_like(x[:, 0])

    def _place_in_order(self, x: Array, fates: Fates) -> Array:
        """Neighbours in this order have much the same future."""
        if x.shape[1] == 1 or not self._equation.exits:
            return x[:, 0] if x.shape[1] == 1 else fates.growth
        nearest = fates.later_gaps.min(axis=1)
        return 2 * fates.later_gaps.argmin(axis=1) + nearest / (1 + jnp.abs(nearest))


def booked(ledger: Ledger, renewal: Renewal, fed_rates: Array, length: Array) -> Ledger:
    """After a step in which the terms saw `fed_rates`."""
    mass = jnp.exp(ledger.log_mass)
    return Ledger(
        ledger.log_mass + renewal.log_change,
        ledger.exited + mass * renewal.shares,
        jnp.maximum(ledger.unfelt - fed_rates * length, 0) + mass * renewal.late_shares,
        length,
        ledger.strays + renewal.strays,
    )


def has_run_out(equation: Equation, ledger: Ledger) -> Any:
    """Growth may revive any mass. Without it, what is left would take ever more steps to say ever less."""
    return ledger.log_mass <= (-np.inf if equation.growth else np.log(policy.LEAST_MASS))


def felt(ledger: Ledger, numbers: Array, length: Any) -> Array:
    """The equation's numbers for a step, which begin with the exit rates and the mass.

    The terms feel what has left a step late, but all of it, however the steps' lengths vary.
    """
    rates = ledger.unfelt / jnp.maximum(jnp.maximum(length, ledger.span), jnp.finfo(numbers.dtype).tiny)
    return jnp.concatenate([rates, jnp.exp(ledger.log_mass)[None], numbers[len(rates) + 1 :]])


def _systematic(expected: Array, order: Array, offset: Array) -> Array:
    """Whole numbers with these means, whose running sum in that order stays within 1 of theirs."""
    parts = jnp.round(jnp.nan_to_num(expected[order]) * 2**_SHARE_BITS).astype(jnp.uint32)
    before = (jnp.cumsum(parts) - parts + offset.astype(jnp.uint32)) % 2**_SHARE_BITS
    return jnp.zeros(len(order), jnp.int32).at[order].set(((before + parts) >> _SHARE_BITS).astype(jnp.int32))


def _parents(counts: Array, weights: Array) -> Array:
    """A particle with any offspring keeps its place. Its further ones fill the places of those with none."""
    places, copies = jnp.arange(len(counts), dtype=jnp.int32), jnp.cumsum(jnp.maximum(counts - 1, 0))
    rank = jnp.cumsum(counts == 0) - 1
    # Rounding may leave a place over.
    copied = jnp.where(rank < copies[-1], jnp.searchsorted(copies, rank, side="right"), weights.argmax())
    return jnp.where(counts > 0, places, copied).astype(jnp.int32)


def _beyond_a_move(growth: Array, x: Array, scores: Array) -> Array:
    """The part of a step's growth that an affine move of the cloud cannot stand for. Of a Gaussian's it is nothing.

    A move u changes the log-density by −∇·u − u·s. It is used as far as that explains the growth, so a poor score or
    separate peaks leave the work to the copies.
    """
    rise = -jnp.sum(_towards_moments(x, x, jnp.exp(growth)) * scores, axis=1)
    rise -= rise.mean()  # By Stein's identity that is the divergence.
    return growth - jnp.clip(jnp.nan_to_num(rise @ growth / (rise @ rise)), 0, 1) * rise


def _towards_moments(drawn: Array, x: Array, weights: Array) -> Array:
    """The affine move that gives the points `drawn` the mean and covariance of the weighted ones."""
    centre, spread = x.mean(axis=0), x.std(axis=0) + jnp.finfo(x.dtype).tiny ** 0.5
    jitter = policy.COVARIANCE_ROUNDINGS * x.shape[1] * jnp.finfo(x.dtype).eps * np.eye(x.shape[1], dtype=x.dtype)

    def moments(x: Array, weights: Array) -> tuple[Array, Array, Array]:
        z = (x - centre) / spread
        offsets = z - (mean := weights @ z / weights.sum())
        return offsets, mean, jnp.linalg.cholesky((offsets.T * weights) @ offsets / weights.sum() + jitter)

    (offsets, mean, root), (_, wanted_mean, wanted_root) = moments(drawn, jnp.ones_like(weights)), moments(x, weights)
    stretch = solve_triangular(root.T, (wanted_root - root).T)
    return jnp.nan_to_num(wanted_mean - mean + offsets @ stretch) * spread

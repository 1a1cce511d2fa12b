"""Judge the log-density that particles carry against one fitted to their positions, and renew it once it has drifted.

The carried one is exact for the approximate flow, and so the better on short runs. But it never forgets an error. The
fitted one has no memory, and the error of a fit.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.terms import Args
from msbtm.solver import policy
from msbtm.solver.density.fitting import MEAN_OVER_DEVIATION, DensityFitter, PositionFit, robust_deviation
from msbtm.solver.density.model import FittedDensity
from msbtm.solver.layout import Layout, first_devices, keep
from msbtm.solver.state import Audits, State


class Sample(NamedTuple):
    """Some particles of one frame. Its even rows, its odd rows and its first few thousand are each a fair sample."""

    position: Any
    log_density: Any  # The one that they carry
    score: Any  # The flow's, along the coordinates that diffuse


class Circumstances(NamedTuple):
    """What an audit must know of the run, beside the sample."""

    hints: Any  # Directions along which the density is likely to vary, as columns
    args: Args | None  # The drift's, if its potential is a feature
    exposure: Any  # As in `Audits`
    overfit: Any
    is_even: Any  # As for `DensityFitter.fit`
    noise_left: Any


class Finding(NamedTuple):
    """The outcome of an audit. Errors are the estimated mean errors of a log-density."""

    density: FittedDensity
    entropy_offset: Array  # By how much the fit's entropy exceeds its mean of −log ρ over the particles
    mass_error: Array  # The standard error of the fit's constant
    fit_error: Array  # NaN if the sample has no density
    carried_error: Array
    disagreement: Array  # The two log-densities' difference, over what the fit's error explains


def judged(
    fitter: DensityFitter, diffusing: np.ndarray, sample: Sample, given: Circumstances, paths: Array | None = None
) -> Finding:
    """Fit the density, and compare the carried one with it. `paths` are as many points of the companion."""
    x = sample.position
    fit, values, scores, entropy_offset = _fit_to_the_sounder(fitter, x, paths, given)
    # The fit cannot know what all its units miss. That shows as less Fisher information than the flow has found.
    of_fit, of_gaussian = jnp.mean(scores[:, diffusing] ** 2, axis=0), 1 / x[:, diffusing].var(axis=0)
    of_flow = jnp.mean(sample.score**2, axis=0) * (1 - jnp.nan_to_num(given.overfit).clip(0, 1))
    missed_variance = jnp.maximum(jnp.sum((of_flow - of_fit) / (of_flow + of_gaussian)), 0) / 2
    shape_error = jnp.sqrt(fit.shape_error**2 + missed_variance)
    fit_error = jnp.where(
        _has_atoms(x[fitter.few], diffusing), np.nan, MEAN_OVER_DEVIATION * shape_error + fit.mass_error
    )

    differences = sample.log_density - values
    offset, deviation = differences.mean(), robust_deviation(differences)
    # A fit that misses detail overstates the entropy, and one that follows noise understates it.
    bias = jnp.where(offset > 0, differences.var(), fit.shape_error**2)
    allowed_offset = policy.ENTROPY_SLACK + policy.MEAN_ERRORS * fit.mass_error + bias
    allowed_shape = jnp.hypot(policy.SHAPE_ERRORS * shape_error, policy.SHAPE_SLACK)
    # The two errors are nearly independent, so the fit's own accounts for a part of their difference.
    own = jnp.sqrt(jnp.maximum(deviation**2 - shape_error**2, (policy.LEAST_OWN_SHARE * deviation) ** 2))
    carried_error = MEAN_OVER_DEVIATION * jnp.minimum(own, given.exposure) + jnp.maximum(
        abs(offset) - allowed_offset, 0
    )
    disagreement = jnp.maximum(abs(offset) / allowed_offset, jnp.minimum(deviation, given.exposure) / allowed_shape)
    # A cloud that the flow has bent carries its own density, and not the true one.
    disagreement = jnp.maximum(disagreement, 2 * (entropy_offset != 0))
    carried_error, disagreement = (
        jnp.where(jnp.isfinite(offset), each, np.inf) for each in (carried_error, disagreement)
    )
    return Finding(fit.density, entropy_offset, fit.mass_error, fit_error, carried_error, disagreement)


def _fit_to_the_sounder(
    fitter: DensityFitter, x: Array, paths: Array | None, given: Circumstances
) -> tuple[PositionFit, Array, Array, Array]:
    """A fit, its log-density and its score at the particles x, and its `entropy_offset`.

    It is the fit to the particles, unless the `paths` then have another mean log-density than they. In that case the
    flow has bent the cloud in a way that no marginal shows, and the fit is to the paths.
    """

    def fit_to(use_paths: Any) -> tuple[Any, ...]:
        own = x if paths is None else jnp.where(use_paths, paths, x)
        fit = fitter.fit(
            own, given.hints, given.args, given.is_even & ~use_paths, jnp.where(use_paths, 1, given.noise_left)
        )

        def with_scores(x: Array) -> tuple[Array, Array]:
            values, pull = jax.vjp(lambda x: fit.density.log_at(fitter.features, x), x)
            return values, pull(jnp.ones_like(values))[0]

        values, scores = fitter.in_blocks(with_scores, x if paths is None else jnp.vstack([x, paths]))
        values = values.reshape(-1, len(x))
        chance = policy.MEAN_ERRORS * values[-1].std() / len(x) ** 0.5 + fit.shape_error**2
        offset = jnp.mean(values[0] - values[-1])
        return (abs(offset) > chance) & ~use_paths, fit, values[0], scores[: len(x)], jnp.where(use_paths, offset, 0)

    if paths is None:
        return fit_to(np.False_)[1:]
    # As a loop of one or two turns, the fit is traced and compiled once. The first of its results asks for the second.
    traced = jax.jit(fit_to)
    first: Any = np.True_, jax.tree.map(jnp.zeros_like, traced.eval_shape(np.False_))
    return lax.while_loop(lambda now: now[0] | now[1][0], lambda now: (np.False_, traced(~now[0])), first)[1][1:]


def _has_atoms(x: Array, diffusing: np.ndarray) -> Array:
    """Whether much of the mass sits on one value of a coordinate without noise, as it does on a label."""
    still = x[:, np.setdiff1d(np.arange(x.shape[1]), diffusing)]
    # Such a value is all but sure to be among the first few.
    matches = jnp.sum(still[: int(4 / policy.LARGEST_ATOM), None] == still, axis=1)
    return (matches > max(policy.LARGEST_ATOM * len(x), 2)).any()


class Evidence(NamedTuple):
    """The part of the state that an audit reads. Different equations can share a program that takes only this."""

    particles: Sample  # This device's, all of them
    paths: Array | None  # The companion's, if it is large enough to judge the particles
    whitening: Array  # The score's, and its first layer. Together they give the hints.
    kernel: Array
    of_drift: Any  # The state's `numbers` and `averages`, if the drift's potential is a feature
    noise_share: Array
    steps: Array
    quadrature_gap: Array
    audits: Audits


@dataclass(frozen=True)
class Auditor:
    """Audits a run's particles, and keeps the record of that in `State.audits`."""

    fitter: DensityFitter
    diffusing: np.ndarray
    layout: Layout  # The particles'
    chosen: np.ndarray  # The indices of the sample
    mean_count: int  # How many of the state's `averages` are the drift's means
    of_groups: Layout | None  # A group's of the companion, if that is to judge the particles too
    began_evenly: bool  # Whether the start is of Sobol points
    first_step: int  # Of the first audit
    cost: int  # About how many steps take as long as an audit

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that the compiled `audited` knows of this."""
        return (
            self.fitter.structure,
            self.layout,
            self.of_groups,
            tuple(self.diffusing),
            self.mean_count,
            self.began_evenly,
            self.cost,
        )

    def at_start(self, dtype: Any) -> Audits:
        zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        record = Audits._make([zero] * len(Audits._fields))._replace(
            last_step=none, renewed_step=none, drift_sums=jnp.zeros(3, dtype)
        )
        return record._replace(
            mixing=zero + np.inf, next_step=none + self.first_step, is_renewed=none > 0, is_lost=none > 0
        )

    def at_frame(self, state: State, t: Array, values: dict[str, Array]) -> tuple[Audits, Array]:
        """The record with what a frame has measured, and whether an audit is due."""
        record, steps, rate = state.audits, state.clock.steps, values["diffusion_rate"]
        exposure = jnp.where(steps > 0, (record.diffusion_rate + rate) / 2 * (t - record.time), 0)
        is_lost = jnp.isnan(values["entropy"])
        record = record._replace(
            time=t,
            diffusion_rate=rate,
            exposure=record.exposure + exposure,
            mixing=jnp.where(is_lost, 0, record.mixing + exposure),
            overfit=values["overfit"],
            entropy=values["entropy"],
            entropy_rate=values["entropy_rate"],
            is_lost=is_lost,
        )
        # A fit to the start's own points keeps their noise, which the flow is meanwhile taking out of the positions.
        improves = (record.mixing < policy.MIXED_EXPOSURE) & (record.exposure > policy.EXPOSURE_PER_FIT)
        is_due = is_lost | (improves & (state.noise.share < 1)) | (steps >= record.next_step)
        return record, self.layout.of_species(is_due).any()

    def evidence(self, state: State) -> Evidence:
        """This and `applied` only move arrays between trees, so the host may call them too."""
        cloud, theta = state.particles, state.fit.theta
        return Evidence(
            Sample(cloud.position, cloud.log_density, cloud.motion.score),
            state.companion.position if self.of_groups else None,
            theta.shape.whitening,
            theta.hidden["layer_0"]["kernel"],
            (state.numbers, state.averages) if self.fitter.features.drift else None,
            state.noise.share,
            state.clock.steps,
            state.clock.quadrature_gap,
            state.audits,
        )

    def applied(self, state: State, outcome: tuple[Array, Any]) -> State:
        """The state with what `audited` has returned."""
        log_density, (audits, is_due) = outcome
        particles = state.particles._replace(log_density=log_density)
        return state._replace(particles=particles, audits=audits, due=state.due._replace(audit=is_due))

    def audited(self, seen: Evidence) -> tuple[Array, Any]:
        """The particles' log-density after an audit, and then the record with the flag that no audit is due."""
        log_density, record = self.layout.in_turn(lambda: self._audited(seen))
        return log_density, (record, jnp.array(False))

    def _audited(self, seen: Evidence) -> tuple[Array, Audits]:
        layout, record, (x, carried, _) = self.layout, seen.audits, seen.particles
        is_flow = seen.noise_share < 1
        noise_left = policy.noise_left(jnp.where(record.mixing < np.inf, record.mixing, 0), x.shape[1])
        given = Circumstances(
            (seen.whitening @ seen.kernel)[: x.shape[1]],
            seen.of_drift and Args(record.time, seen.of_drift[0], seen.of_drift[1][: self.mean_count]),
            record.exposure,
            record.overfit,
            self.began_evenly & is_flow,
            jnp.where(is_flow, noise_left, 1),
        )
        sample = layout.gathered(self.chosen, seen.particles)
        # Particles that follow the SDE need no second opinion, and the companion may then be at rest.
        paths = jnp.where(is_flow, self._paths(self.of_groups, seen.paths), sample.position) if self.of_groups else None
        found = judged(self.fitter, self.diffusing, sample, given, paths)
        # Processors may round differently, so the first device's finding holds for all.
        found = found._replace(**first_devices(layout, {name: getattr(found, name) for name in found._fields[1:]}))
        # Values that a fit has replaced are renewed by the next, unless the cloud has outgrown the model.
        keeps_up = record.is_renewed & (found.fit_error < 2 * record.error)
        renews = jnp.isfinite(found.fit_error) & ((found.disagreement > 1) | keeps_up)
        fitted = keep(layout.real(), self.fitter.in_blocks(partial(found.density.log_at, self.fitter.features), x))
        entropy = -layout.mean(lambda real, values: values.sum(), fitted)
        record = self._scheduled(record, found, renews, seen.steps)
        record = jax.tree.map(partial(jnp.where, renews), _renewed(record, found, entropy, seen), record)
        return jnp.where(renews, fitted, carried), record

    def _paths(self, layout: Layout, groups: Any) -> Array:
        """As many of the companion's paths as the sample has particles, from each group in turn."""
        count = len(self.chosen)
        paths = layout.gathered(np.arange(-(-count // policy.GROUPS)), groups.swapaxes(0, 1))
        return paths.reshape(-1, paths.shape[-1])[:count]

    def _scheduled(self, record: Audits, found: Finding, renews: Array, steps: Array) -> Audits:
        """With the error as the audit has found it, and the step of the next one."""
        # Values that were lost have shown nothing of how quickly they stray.
        age = jnp.where(record.is_lost, 0, steps - record.renewed_step).astype(record.error.dtype)
        room = jnp.where(record.is_renewed | renews, policy.AUDIT_ROOM_ONCE_RENEWED, policy.AUDIT_ROOM)
        # A disagreement that has overshot its limit was growing faster than steadily.
        lifetime = room * age / jnp.fmax(jnp.fmax(found.disagreement, found.disagreement**2), 1e-9)
        wait = jnp.where(age > 0, jnp.where(renews, lifetime, jnp.maximum(lifetime - age, age / 2)), policy.FIRST_AUDIT)
        wait = jnp.minimum(wait, policy.AUDIT_WAIT_GROWTH * jnp.maximum(age, 1)).clip(1, policy.LONGEST_AUDIT_WAIT)
        # Audits should take about a quarter of the time. If that puts the next one off, the carried values will
        # meanwhile stray about as quickly as they have so far.
        affordable = jnp.minimum(3 * self.cost, policy.AUDIT_WAIT_GROWTH * age) * (self.fitter.features.space.dim > 2)
        strays = (affordable > wait) & jnp.isfinite(found.carried_error)
        has_density = jnp.isfinite(found.fit_error)
        error = jnp.maximum(found.carried_error, record.is_renewed * record.error)
        return record._replace(
            error=jnp.where(has_density, error, jnp.where(record.is_lost, np.nan, record.error + record.exposure)),
            error_growth=jnp.where(strays, found.carried_error**2 / age, 0),
            felt_error=jnp.where(jnp.isfinite(found.carried_error), found.carried_error, found.fit_error),
            last_step=steps,
            next_step=steps + jnp.maximum(wait, affordable).clip(max=policy.LONGEST_AUDIT_WAIT).astype(steps.dtype),
        )


def _renewed(record: Audits, found: Finding, entropy: Array, seen: Evidence) -> Audits:
    """Once the particles carry the fit's values, whose mean is −`entropy`."""
    is_informative, span = record.is_renewed & ~record.is_lost, record.time - record.renewed_time
    unseen = seen.quadrature_gap - record.quadrature_gap
    # From one renewal to the next, the carried entropy shows the steady error of its rate.
    added = jnp.stack([record.entropy - entropy, unseen, span])
    sums = jnp.where(is_informative, policy.RATE_MEMORY * record.drift_sums + added, 0)
    # Over a short time that is mostly the noise of the two fits.
    usual_error = policy.USUAL_RATE_ERROR * record.diffusion_rate
    per_time = jnp.nan_to_num(sums[2] / (sums[2] ** 2 + (found.mass_error / usual_error) ** 2))
    # The rate also jitters as the score trains. A departure from its recent mean counts as that while it is small.
    departure = record.entropy_rate - (record.entropy - record.renewed_entropy - unseen) / span
    jitter = jnp.where(is_informative, jnp.nan_to_num(departure / (1 + (departure / usual_error) ** 2)), 0)
    return record._replace(
        error=found.fit_error,
        exposure=0 * record.time,
        entropy=entropy,
        entropy_offset=found.entropy_offset,
        is_renewed=jnp.array(True),
        is_lost=jnp.array(False),
        renewed_step=seen.steps,
        renewed_time=record.time,
        quadrature_gap=seen.quadrature_gap,
        renewed_entropy=entropy,
        drift_sums=sums,
        # Unless cost has put it off, the next audit comes before a correction of the entropy would gain anything.
        entropy_drift=jnp.where(record.error_growth > 0, sums[0] * per_time, 0),
        rate_excess=(sums[0] - sums[1]) * per_time + jitter,
    )


def corrected(record: Audits, steps: Any) -> dict[str, Any]:
    """A frame's variables that the audits decide. The host may call it."""
    return {
        "entropy": record.entropy + record.entropy_offset - record.entropy_drift * (record.time - record.renewed_time),
        "entropy_rate": record.entropy_rate - record.rate_excess,
        "density_error": (record.error**2 + record.error_growth * (steps - record.last_step).astype(record.error.dtype))
        ** 0.5,
    }

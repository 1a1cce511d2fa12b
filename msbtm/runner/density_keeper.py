"""Keep a run's log-density right: audit it at frames, and anchor it to a fit once it has drifted."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msbtm.estimation.audit import Audit, Sample, audit
from msbtm.estimation.basis import in_blocks
from msbtm.estimation.opened import Opened, Opening
from msbtm.estimation.policy import BLOCK, SHARE_OF_RIDGE, stated_accuracy, units_for
from msbtm.estimation.potential import DriftAt
from msbtm.model.cut_start import uncut
from msbtm.model.evaluation import Evaluation
from msbtm.model.probes import drift_has_slopes
from msbtm.model.starts import Particles, Sampler
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.program import Program
from msbtm.solver.score.network import directions_of
from msbtm.solver.state import State
from msbtm.storage.progress import DensityRecord


def drift_at(assembly: Assembly, t: float, x: np.ndarray) -> DriftAt | None:
    """For the particles `x`, if the drift's potential can help a fit. Up to the plane the units need no help."""
    space, traits = assembly.space, assembly.traits
    if space.dim <= 2 or space.curved or space.windowed or traits.affine:
        return None
    terms = Evaluation(assembly.equation, t, few := np.resize(x.astype(float), (BLOCK, space.dim)))
    return DriftAt(terms, t) if drift_has_slopes(terms, t, few) else None


class DensityKeeper:
    """Every process computes the same from the same sample, and the first one's decisions hold for all."""

    def __init__(self, program: Program, record: DensityRecord, agreed: Callable[[list[int]], Any]) -> None:
        self._program, self._equation, self._record, self._agreed = program, program.assembly.equation, record, agreed

    def settle(self, state: State, values: dict[str, Any]) -> State:
        """Correct a frame's state and, in place, its values."""
        record, t, steps = self._record, float(values["time"]), int(values["steps"])
        diffusing = float(values.pop("diffusion_rate"))
        exposure = (record.diffusion_rate + diffusing) / 2 * (t - record.time) if steps else 0
        record.time, record.diffusion_rate, record.exposure = t, diffusing, record.exposure + exposure
        if np.isnan(values["entropy"]):
            record.mixing, record.anchored = 0.0, False
        elif record.mixing is not None:
            record.mixing += exposure
        # A start that the user describes may have no log-density, or a wrong one.
        first = 0 if isinstance(uncut(self._equation.start), Particles | Sampler) else policy.FIRST_AUDIT
        # A fit to the start's own points keeps their noise, which diffusion is meanwhile taking out of the positions.
        improving = (
            record.mixing is not None
            and record.mixing < policy.MIXED_EXPOSURE
            and record.exposure > policy.EXPOSURE_PER_FIT
        )
        if improving or np.isnan(values["entropy"]) or steps >= max(record.next_audit, first):
            state = self._audit(state, values, steps)
        rounded, age = state.averages.dtype.type, steps - record.anchor_step
        values["entropy"] = values["entropy"] - rounded(record.entropy_drift * age)
        values["entropy_rate"] = values["entropy_rate"] - rounded(record.rate_excess)
        unaudited = steps - max(record.last_audit, record.anchor_step)
        values["density_error"] = rounded(np.sqrt(record.error**2 + record.error_growth * unaudited))
        return state

    def parting(self, state: State, values: dict[str, Any]) -> State:
        """What the last frame shows, after `settle`. It waits for no audit, and an extended run must not feel that."""
        record, steps = self._record, int(values["steps"])
        if not record.error_growth or record.last_audit == steps:
            return state
        keeper = DensityKeeper(self._program, copy.deepcopy(record), self._agreed)
        state = keeper._audit(state, fresh := dict(values), steps)
        if keeper._record.anchor_step == steps or not record.anchored:
            self._record = keeper._record  # For `warnings`. The run's own record stays as it is.
            values.update(entropy=fresh["entropy"], density_error=state.averages.dtype.type(keeper._record.error))
        return state

    def warnings(self) -> dict[str, str]:
        record = self._record
        if record.error <= (limit := stated_accuracy(self._equation.dim)):
            return {}
        return {
            "density": f"At t = {record.time:.6g} the log-density is confirmed only to a mean error of "
            f"{record.error:.2g}, not {limit:.2g}, and the entropy may be off too. This does not affect the positions. "
            "See `density_error`; more particles help, except in many dimensions."
        }

    def _audit(self, state: State, values: dict[str, Any], steps: int) -> State:
        record, equation = self._record, self._equation
        *parts, velocity, divergence = jax.device_get(self._program.sample(state))
        sample, directions = Sample(*parts), directions_of(jax.device_get(state.fit.theta), self._equation.dim)
        opening = Opening.around(sample.position.astype(float), equation.bounds, self._program.assembly.warp)

        def audited(count: int) -> Audit | None:
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                part = sample.first(count).opened(opening, equation.diffusing)
                found = audit(
                    part,
                    equation.periods,
                    equation.diffusing,
                    directions,
                    exposure,
                    values["overfit"],
                    even,
                    noise,
                    drift,
                )
                return found if np.isfinite(found.fit_error) else None
            return None

        exposure, whole, even = record.exposure, len(sample.position), self._program.assembly.evenly_spread
        noise = policy.noise_left(record.mixing or 0, equation.dim)
        if equation.changes_mass:  # No flow evens out these particles.
            even, noise = False, 1 / SHARE_OF_RIDGE
        drift = drift_at(self._program.assembly, record.time, sample.position)
        found = audited(whole if record.anchored or np.isnan(sample.log_density[0]) else policy.QUICK_AUDIT)
        if found and 1 < found.disagreement < np.inf and not record.anchored and whole > policy.QUICK_AUDIT:
            found = audited(whole)
        age = steps - record.anchor_step
        if found is None:
            anchors, wait, record.error = False, age, min(record.error + exposure, 1e30)
        else:
            # A fit that has replaced the carried one is renewed, unless the cloud has outgrown it.
            anchors = found.disagreement > 1 or (record.anchored and found.fit_error < 2 * record.error)
            # One that has overshot was growing faster than steadily.
            room = policy.AUDIT_ROOM_ONCE_FITTED if record.anchored or anchors else policy.AUDIT_ROOM
            lifetime = room * age / max(found.disagreement, found.disagreement**2, 1e-9) if age else policy.FIRST_AUDIT
            wait = int(
                min(lifetime if anchors else max(lifetime - age, age / 2), policy.AUDIT_WAIT_GROWTH * max(age, 1))
            )
            record.error = found.fit_error if anchors else max(found.carried_error, record.anchored * record.error)
        drifted = found.carried_error if found and np.isfinite(found.carried_error) else 0.0
        anchors, wait, drifts = self._agreed(
            [anchors, np.clip(wait, 1, policy.LONGEST_AUDIT_WAIT), drifted > 0]
        ).tolist()
        stepped = self._program.layout.total * self._program.flow.network.units
        shortest = policy.shortest_audit_wait(equation.dim, whole * units_for(equation.dim, whole), stepped, age)
        # If its cost puts the next audit off, the carried values will meanwhile stray about as they have so far.
        strays = drifts and shortest > wait
        record.last_audit, record.error_growth = steps, (drifted**2 + 1e-30) / age if strays else 0.0
        record.next_audit = steps + min(max(wait, shortest), policy.LONGEST_AUDIT_WAIT)
        if not anchors:
            return state
        assert found is not None
        fitted = Opened(opening, found.fitted.log_density)
        rounded = jax.tree.map(lambda part: np.asarray(part, velocity.dtype), fitted)
        log_density, entropy = self._program.evaluate(state.particles.position, rounded)
        entropy_rates = -np.sum(velocity * in_blocks(fitted.score, sample.position.astype(float)), axis=1)
        excess = float(divergence.mean(dtype=float) - entropy_rates.mean())
        gap, record.quadrature_gap = (
            float(state.clock.quadrature_gap) - record.quadrature_gap,
            float(state.clock.quadrature_gap),
        )
        self._estimate_rate(values, float(values["entropy"] - entropy) - gap, excess, entropy_rates, found)
        record.entropy_drift = float(values["entropy"] - entropy) / age if strays and record.anchored else 0.0
        values["entropy"] = np.asarray(entropy)
        record.anchored, record.anchor_step, record.anchor_time, record.exposure = True, steps, record.time, 0.0
        return state._replace(particles=state.particles._replace(log_density=log_density))

    def _estimate_rate(
        self, values: dict[str, Any], entropy_gap: float, excess: float, entropy_rates: np.ndarray, found: Audit
    ) -> None:
        """The fit's rate is −mean(v·∇log ρ), which is `excess` below the carried rate. It has a bias and noise.

        The bias shows in `entropy_gap`, by which the carried entropy has outgrown the fit's since the last anchoring.
        """
        record, carried = self._record, float(values["entropy_rate"])
        noise, rate = float(entropy_rates.std() / len(entropy_rates) ** 0.5) + 1e-30, carried - excess
        if record.anchored:
            span = record.time - record.anchor_time
            record.bias_sum = (
                policy.RATE_MEMORY * record.bias_sum + entropy_gap - span * (excess + record.fit_excess) / 2
            )
            record.bias_span = policy.RATE_MEMORY * record.bias_span + span
            # Over a short span that gap is mostly the noise of the two fits.
            shortest = found.fitted.mass_error / noise
            rate -= (
                record.bias_sum * record.bias_span / (record.bias_span**2 + policy.RATE_NOISE * shortest**2 + 1e-300)
            )
            # A change within the sample's noise is followed only in part.
            rate = record.rate + (rate - record.rate) * min(
                max(abs(rate - record.rate) / noise, policy.LEAST_RATE_GAIN), 1
            )
        record.rate, record.fit_excess, record.rate_excess = rate, excess, carried - rate

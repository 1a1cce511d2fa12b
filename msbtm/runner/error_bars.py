"""A frame's standard errors, from the scatter among the companion's groups.

Each has three parts, added in squares: the sampling error, the bias of the time step, and the weight of one particle.
The last keeps a bar wide where it rests on few events, which all the groups may have missed.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.moments import Scatter
from msbtm.storage.frames import WITH_ERRORS, of_one_species


def errors_of(
    assembly: Assembly, values: dict[str, Any], scatter: Scatter | None, masses: dict[str, Any], span: float
) -> dict[str, Any]:
    """The `_error` variables for a frame's `values`. They are NaN without a `scatter`.

    `masses` has the groups' values of the mass and the exits, if any. `span` is the time since the frame before.
    """
    equation = assembly.equation
    if not equation.species:
        return _of_one_cloud(assembly, values, scatter, masses, span)
    each = []
    for number in range(len(equation.species)):
        own_scatter, own_masses = jax.tree.map(itemgetter(number), (scatter, masses))
        each.append(_of_one_cloud(assembly, of_one_species(values, number), own_scatter, own_masses, span))
    return equation.stacked(each)


def _of_one_cloud(
    assembly: Assembly, values: dict[str, Any], scatter: Scatter | None, masses: dict[str, Any], span: float
) -> dict[str, Any]:
    found: dict[str, Any] = {} if masses else {"mass": 0}
    if scatter:
        particles, alike = assembly.options.particles, values["noise"] >= 1 and not assembly.steps_coarsely
        # Particles that were copied from a smaller companion keep its error for a while.
        paths = max(assembly.paths, particles * bool(assembly.may_switch and values["noise"] >= 1))
        # The companion feels the cloud's density, so their distance cannot show that density's error.
        bias = np.hypot(scatter.bias, policy.FELT_BIAS * np.nan_to_num(values.get("felt_density_error", 0)))
        bars = _Bars(particles, paths, float(bias), alike)
        with np.errstate(all="ignore"):
            found |= _of_moments(bars, values, scatter) | _of_density(bars, values, scatter)
            found |= _of_mass(bars, values, masses, span, assembly.equation.resets) if masses else {}
    errors = {}
    for name in (name for name in WITH_ERRORS if name in values):
        value = np.asarray(values[name])
        rounding = np.finfo(assembly.dtype).eps * np.abs(value)  # This also gives a NaN value a NaN error.
        with np.errstate(over="ignore"):
            errors[f"{name}_error"] = np.hypot(found.get(name, np.nan), rounding).astype(value.dtype)
    return errors


def judged_error(values: dict[str, Any]) -> float:
    """The error that `tolerance` limits: the largest of the observables', or of the mean's if there are none."""
    return float(np.max(values.get("expectation_error", values["mean_error"])))


@dataclass(frozen=True)
class _Bars:
    """Turns the scatter among the companion's groups into the cloud's standard errors."""

    particles: int
    paths: int  # The companion's size
    bias: float  # That of the time step and of a density that the terms feel, in standard deviations
    sampled: bool  # Whether the particles follow the SDE with steps as fine as the groups', and so scatter as they do

    def of(self, own: Any, groups: Any, deviation: Any, reach: Any = 0.0) -> np.ndarray:
        """The standard error of the cloud's mean `own`, from the same mean in each of the `groups`.

        The values that are averaged have this standard `deviation`, and the furthest is `reach` from their mean.
        """
        groups, sizes = np.asarray(groups, float), self.paths / self.particles
        scatter, distance = groups.std(axis=0, ddof=1) / len(groups) ** 0.5, np.abs(own - groups.mean(axis=0))
        # Sorted noise's error falls at least as 1/√N, and two such clouds differ by two standard errors by chance.
        if self.sampled:
            scatter, distance = scatter * sizes**0.5, distance - 2 * scatter * (1 + sizes) ** 0.5
        return np.hypot(np.maximum(scatter, distance), np.hypot(self.bias * deviation, reach / self.particles))


def _of_moments(bars: _Bars, values: dict[str, Any], scatter: Scatter) -> dict[str, Any]:
    own, groups, covariance = scatter.own, scatter.groups, values["covariance"].astype(float)
    deviations, (reach, reach_of_observables) = (
        np.sqrt(np.abs(covariance.diagonal())),
        np.split(scatter.reach.astype(float), [len(covariance)]),
    )
    # An observable that is alike on all the particles may count an event that none has met.
    reach_of_observables = np.where(scatter.deviations > 0, reach_of_observables, 1)
    # Covariances are taken about the mean of all the groups. A group's own mean would hide a part of its variance.
    pooled = groups.offset.mean(axis=0, dtype=float)
    mixed = groups.offset[:, :, None] * pooled
    covariances = groups.second - mixed - mixed.swapaxes(1, 2) + np.outer(pooled, pooled)
    of_products = np.hypot(np.outer(deviations, deviations), covariance)
    return {
        "mean": bars.of(own.offset, groups.offset, deviations, reach),
        "covariance": bars.of(covariance, covariances, of_products, np.outer(reach, reach)),
        "expectation": bars.of(own.expectation, groups.expectation, scatter.deviations, reach_of_observables),
    }


def _of_density(bars: _Bars, values: dict[str, Any], scatter: Scatter) -> dict[str, Any]:
    if "entropy" not in values:
        return {}
    # The companion has no density. It shows the error of the cloud's size, and the audits bound that of its shape.
    of_size = bars.of(scatter.own.energy, scatter.groups.energy, np.sqrt(scatter.own.energy))
    found = {"entropy": np.hypot(of_size, values.get("density_error", 0) / 2)}
    if scatter.production is not None:
        # The production has the score's error even under noise, so any distance from the companion counts.
        own, as_a_flow = values["entropy_production"], _Bars(bars.particles, bars.paths, bars.bias, sampled=False)
        found["entropy_production"] = as_a_flow.of(own, scatter.production, own)
    return found


def _of_mass(bars: _Bars, values: dict[str, Any], groups: dict[str, Any], span: float, resets: bool) -> dict[str, Any]:
    """The errors of the mass and of the exits. The step's bias is taken as a share of what has grown or left."""
    mass, log_mass, loses = values["mass"], values["log_mass"], "exited" in values and not resets
    relative = bars.of(1, np.exp(groups["log_mass"] - log_mass), abs(log_mass), float(loses))
    found = {"mass": mass * np.hypot(relative, groups["bias"])}
    if not mass:
        found["mass"] = np.hypot(np.exp(groups["log_mass"]).mean(), 1 / bars.particles)
    if "exited" in values:
        exited, rate = values["exited"], values["exit_rate"]
        found["exited"] = bars.of(exited, groups["exited"], exited, mass + loses * exited.sum())
        found["exit_rate"] = bars.of(rate, groups["exit_rate"], rate, mass / (span or np.inf))
    return found

"""A run of a built-in problem against its known answer, in a few numbers."""

from typing import NamedTuple

import numpy as np
import xarray

from msbtm.analysis.comparison import Comparison
from msbtm.model import answers

MOST_PARTICLES = 2**16
MOST_FRAMES = 101


class Check(NamedTuple):
    name: str
    value: float
    exact: float | None = None  # None where the value is an error already

    @property
    def text(self) -> str:
        if self.exact is None:
            return f"{self.value:.2e}"
        return f"{self.value:.5f} (exact {self.exact:.5f}, error {abs(self.value - self.exact):.1e})"


def checks_of(comparison: Comparison, series: xarray.Dataset | None = None) -> list[Check]:
    """`series` is the comparison's, if the caller has it already."""
    problem, frames = comparison.settings.problem, comparison.frames
    if not comparison.builtin or frames.sizes["time"] < 2:
        return []
    series = comparison.series(MOST_FRAMES) if series is None else series
    checks = _against_exact(series) if comparison.exact else []
    if "reference_total_variation" in series:
        known = series.reference_total_variation.dropna("time")
        checks += [Check(f"total variation to the reference at t = {float(at.time):g}", float(at)) for at in known]
    given = comparison.settings.parameters
    if problem == "double_well" and given["diffusion"] > 0:
        checks.append(
            Check(
                "final mean, against the stationary one",
                float(frames["mean"][-1, 0]),
                answers.double_well_mean(**given),
            )
        )
    if problem == "kuramoto" and given["diffusion"] > 0:
        order = abs(np.exp(1j * comparison.sample("position", -1)).mean())
        checks.append(Check("final order, against the stationary one", float(order), answers.kuramoto_order(**given)))
    if problem == "keller_segel":
        moments = np.trace(frames.covariance.values, axis1=1, axis2=2) + np.sum(frames["mean"].values ** 2, axis=1)
        exact = answers.keller_segel_slope(given["chi"], given["diffusion"])
        checks.append(Check("slope of the second moment", float(np.polyfit(frames.time, moments, 1)[0]), exact))
    if problem == "vortex":
        checks.append(_turning(comparison))
    if problem == "settling" and given["diffusion"] > 0:
        mean, exact = float(frames["mean"][-1, 0]), answers.settled_height(**given)
        checks.append(Check("final mean, against the stationary one", mean, exact))
    if problem == "landau":
        checks += _collisions(comparison)
    return checks


def _collisions(comparison: Comparison) -> list[Check]:
    frames, given = comparison.frames, comparison.settings.parameters
    energy = np.trace(frames.covariance.values, axis1=1, axis2=2)
    checks = [Check("relative change of the energy", float(np.abs(energy / energy[0] - 1).max()))]
    if given["gamma"] == 0:
        v, found = comparison.sample("position", -1), np.exp(comparison.sample("log_density", -1))
        exact = answers.bkw_density(v, float(frames.time[-1] - frames.time[0]), given["strength"], given["hollow"])
        # A mean over particles is an integral weighted by their density.
        error = np.sqrt(np.mean((found - exact) ** 2 / found) / np.mean(exact**2 / found))
        checks.append(Check("relative L² error of the final density", float(error)))
    return checks


def _against_exact(series: xarray.Dataset) -> list[Check]:
    errors = {
        "relative Fisher divergence": series.relative_fisher,
        "relative error of the covariance trace": abs(series.covariance_trace / series.exact_covariance_trace - 1),
        "mean log-density error": series.log_density_error,
        "entropy rate error": abs(series.entropy_rate - series.exact_entropy_rate),
        "KL divergence": series.kl,
    }
    return [Check(f"{name}, worst frame", float(error[1:].max())) for name, error in errors.items()]


def _turning(comparison: Comparison) -> Check:
    first, last = (comparison.sample("position", frame) @ [1, 1j] for frame in (0, -1))
    times = comparison.frames.time.values
    exact = answers.vortex_turn(**comparison.settings.parameters, age=times[-1] - times[0], radius=abs(first))
    # The two ends fix an angle only up to whole turns, so take the one nearest the exact angle.
    turned = exact + np.angle(last / first * np.exp(-1j * exact))
    return Check("mean turning angle", float(turned.mean()), float(exact.mean()))

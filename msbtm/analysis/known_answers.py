"""Compare a run of a built-in problem with its known answer, in a few numbers."""

from typing import Any, NamedTuple

import numpy as np
import xarray

from msbtm.analysis.comparison import RunMetrics
from msbtm.analysis.opening import covariance_trace
from msbtm.model import answers

MOST_PARTICLES = 2**16
MOST_FRAMES = 101

_STATIONARY_MEANS: dict[str, Any] = {"double_well": answers.double_well_mean, "settling": answers.settled_height}


class Measurement(NamedTuple):
    """A quantity measured on a run, beside its exact value."""

    name: str
    value: float
    exact: float | None = None  # None where the value is an error already

    @property
    def text(self) -> str:
        if self.exact is None:
            return f"{self.value:.2e}"
        return f"{self.value:.5f} (exact {self.exact:.5f}, error {abs(self.value - self.exact):.1e})"


def against_known_answer(comparison: RunMetrics, series: xarray.Dataset | None = None) -> dict[str, str]:
    """Give the text of each measurement, by name. Pass the comparison's `series` if it is already computed."""
    problem, parameters, frames = comparison.settings.problem, comparison.settings.parameters, comparison.frames
    if not comparison.builtin or frames.sizes["time"] < 2:
        return {}
    series = comparison.series(MOST_FRAMES) if series is None else series
    has_score = comparison.settings.has_score
    found = _against_exact(series, has_score) if comparison.exact else []
    if "reference_total_variation" in series:
        for at in series.reference_total_variation.dropna("time"):
            found.append(Measurement(f"total variation to the reference at t = {float(at.time):g}", float(at)))
    if problem in _STATIONARY_MEANS and parameters["diffusion"] > 0:
        mean, exact = float(frames["mean"][-1, 0]), _STATIONARY_MEANS[problem](**parameters)
        found.append(Measurement("final mean, against the stationary one", mean, exact))
    if problem == "kuramoto" and parameters["diffusion"] > 0:
        order, exact = abs(np.exp(1j * comparison.sample("position", -1)).mean()), answers.kuramoto_order(**parameters)
        found.append(Measurement("final order, against the stationary one", float(order), exact))
    if problem == "keller_segel":
        moments = covariance_trace(frames) + np.sum(frames["mean"].values ** 2, axis=1)
        exact = answers.keller_segel_slope(parameters["chi"], parameters["diffusion"])
        found.append(Measurement("slope of the second moment", float(np.polyfit(frames.time, moments, 1)[0]), exact))
    if problem == "vortex" and has_score:  # The exact angle is that of the flow, whose particles keep their order.
        found.append(_turning(comparison))
    if problem == "landau":
        found += _collisions(comparison)
    return {each.name: each.text for each in found}


def _collisions(comparison: RunMetrics) -> list[Measurement]:
    """Check Landau collisions: they conserve the energy, and for γ = 0 the BKW solution is exact."""
    frames, parameters = comparison.frames, comparison.settings.parameters
    energy, age = covariance_trace(frames), float(frames.time[-1] - frames.time[0])
    found = [Measurement("relative change of the energy", float(np.abs(energy / energy[0] - 1).max()))]
    if parameters["gamma"] == 0 and comparison.settings.has_score:
        v, density = comparison.sample("position", -1), np.exp(comparison.sample("log_density", -1))
        exact = answers.bkw_density(v, age, parameters["strength"], parameters["hollow"])
        # A mean over particles is an integral weighted by their density.
        error = np.sqrt(np.mean((density - exact) ** 2 / density) / np.mean(exact**2 / density))
        found.append(Measurement("relative L² error of the final density", float(error)))
    return found


def _against_exact(series: xarray.Dataset, has_score: bool) -> list[Measurement]:
    errors = {
        "relative error of the covariance trace": abs(series.covariance_trace / series.exact_covariance_trace - 1)
    }
    if has_score:
        errors = {
            "relative Fisher divergence": series.relative_fisher,
            **errors,
            "mean log-density error": series.log_density_error,
            "entropy rate error": abs(series.entropy_rate - series.exact_entropy_rate),
            "KL divergence": series.kl,
        }
    return [Measurement(f"{name}, worst frame", float(error[1:].max())) for name, error in errors.items()]


def _turning(comparison: RunMetrics) -> Measurement:
    """Measure the mean angle through which the vortex has turned the particles."""
    first, last = (comparison.sample("position", frame) @ [1, 1j] for frame in (0, -1))
    times = comparison.frames.time.values
    exact = answers.vortex_turn(**comparison.settings.parameters, age=times[-1] - times[0], radius=abs(first))
    # The two ends fix an angle only up to whole turns, so take the one nearest the exact angle.
    turned = exact + np.angle(last / first * np.exp(-1j * exact))
    return Measurement("mean turning angle", float(turned.mean()), float(exact.mean()))

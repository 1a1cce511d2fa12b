"""The paper's metrics, frame by frame: against an exact density, a reference, or the run's baselines."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import xarray

from msbtm.analysis.opening import RunLike, blocks_of, covariance_trace, sample_of, spread_over
from msbtm.analysis.replay import Replay
from msbtm.analysis.sources import Source, source_of
from msbtm.model import answers
from msbtm.model.builtin import BUILTINS, default_parameters, swimmer
from msbtm.settings.schema import Settings


def metrics(run: RunLike) -> xarray.Dataset:
    """Compute the metrics that apply to a run, at every frame and from all its particles, which are read in blocks.

    Args:
        run: a run's folder, or what `solve` or `open_run` returned.

    Returns:
        Variables along `time`. Always `covariance_trace`, `entropy` and `entropy_rate`. With a baseline, its
        `*_covariance_trace` and `*_total_variation` from the flow. With an exact density, `exact_*`,
        `relative_fisher`, `kl`, `log_density_error` and `sde_relative_fisher`. For the default swimmer,
        `reference_total_variation`. The attribute `particles` is how many a frame holds, which sets the sampling noise.
        With `recipe="samples"` there are only the traces and the total variations.
    """
    return source_of(run).stacked(lambda own: RunMetrics(own).series())


def exact_density(settings: Settings) -> answers.Harmonic | None:
    """Give the run's exact solution, if it is of a built-in problem that has one."""
    parameters, start = settings.parameters, settings.time.start
    if settings.problem == "harmonic":
        return answers.Harmonic(**parameters, start=start)
    if settings.problem == "vortex":  # It spreads by diffusion alone, like a harmonic cloud with no net pull.
        return answers.Harmonic(-1, parameters["nu"], 2, 0, 0, 2 * parameters["nu"] * parameters["t0"], 0, start)
    return None


def cell_counts(x: np.ndarray, edges: Any = (answers.PAPER_EDGES,) * 2) -> np.ndarray:
    return np.histogramdd(x[:, :2], edges)[0]


class RunMetrics:
    """A comparison measures one run against whatever is known of its answer, and samples its frames for figures."""

    def __init__(self, source: Source, most_particles: int | None = None, use_history: bool = True) -> None:
        """`most_particles` bounds the work, for a summary or a figure."""
        self.source, self.settings, self.frames = source, source.settings, source.frames
        self.exact, self._most = exact_density(self.settings), most_particles
        self.count = min(self.frames.sizes["particle"], most_particles or 2**62)
        self._entropies = ("entropy", "entropy_rate") * self.settings.has_score
        self._judges_density = bool(self.exact) and self.settings.has_score
        self.builtin = self.settings.problem in BUILTINS
        self._use_history = use_history and self.settings.output.history and not source.lacks_model
        is_reference = self.settings.problem == "swimmer" and self.settings.parameters == default_parameters(swimmer)
        self._references = answers.swimmer_cells() if is_reference else {}

    @property
    def each(self) -> "list[RunMetrics]":
        """One for each species, or else this one alone."""
        return [RunMetrics(own, self._most) for own in self.source.each] if "species" in self.frames.dims else [self]

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.source)

    def sample(self, name: str, frame: int, most: int | None = None) -> np.ndarray:
        return sample_of(self.frames, name, frame, most or self.count, shuffled=self.builtin)

    def series(self, most_frames: int | None = None) -> xarray.Dataset:
        """Compute the metrics at up to `most_frames` evenly spread frames, and wherever there is a reference."""
        frames, times = self.frames, self.frames.time.values
        with_reference = [frame for frame, t in enumerate(times) if self._reference(t) is not None]
        chosen = np.union1d(spread_over(len(times), most_frames or len(times)), with_reference).astype(int)
        rows = [self._at(frame) for frame in chosen]
        names = dict.fromkeys(name for row in rows for name in row)
        series: dict[str, Any] = {name: [row.get(name, np.nan) for row in rows] for name in names}
        series["covariance_trace"] = covariance_trace(frames.isel(time=chosen))
        series |= {name: frames[name].values[chosen] for name in self._entropies}
        variables = {name: ("time", values) for name, values in series.items()}
        return xarray.Dataset(variables, {"time": times[chosen]}, {"particles": self.count})

    def _reference(self, t: float) -> np.ndarray | None:
        return self._references.get(round(t - self.settings.time.start, 9))

    def _at(self, frame: int) -> dict[str, float]:
        """Compute the metrics of one frame that need its particles or the exact answer."""
        t, baselines = float(self.frames.time[frame]), self.settings.baselines
        reference = self._reference(t)
        row = {}
        if self.exact:
            row = {f"exact_{name}": getattr(self.exact, name)(t) for name in self._entropies}
            row["exact_covariance_trace"] = self.exact.trace(t)
        if not (self._judges_density or baselines or reference is not None):
            return row
        names = ["position", *(f"{name}_position" for name in baselines)]
        names += ["score", "log_density"] * self._judges_density
        sums: Any = Counter()
        if self._most:
            sums.update(self._sums(frame, t, {name: self.sample(name, frame) for name in names}))
        else:
            for block in blocks_of(self.frames):
                sums.update(self._sums(frame, t, {name: self.frames[name][frame, block].values for name in names}))
        means = {name: total / self.count for name, total in sums.items()}
        for name in baselines:
            row[f"{name}_covariance_trace"] = means[f"{name} square"] - np.sum(means[f"{name} mean"] ** 2)
            row[f"{name}_total_variation"] = np.abs(means[f"{name} cells"] - means["cells"]).sum()
        if reference is not None:
            row["reference_total_variation"] = np.abs(means["cells"] - reference).sum()
        if self._judges_density:
            row["relative_fisher"] = means["score error"] / means["fisher"]
            row |= {name: means[name] for name in ("kl", "log_density_error")}
        if "sde score error" in means:
            row["sde_relative_fisher"] = means["sde score error"] / means["sde fisher"]
        return row

    def _sums(self, frame: int, t: float, block: dict[str, np.ndarray]) -> dict[str, Any]:
        """Sum over one block of particles what `_at` needs the means of."""
        x, edges = block["position"].astype(np.float64), self._edges(frame)
        sums: dict[str, Any] = {"cells": cell_counts(x, edges)}
        for name in self.settings.baselines:
            other = block[f"{name}_position"].astype(np.float64)
            sums |= {f"{name} mean": other.sum(0), f"{name} square": np.sum(other**2)}
            sums[f"{name} cells"] = cell_counts(other, edges)
        if self.exact and self._judges_density:
            score, gap = self.exact.score(t, x), self.exact.log_density(t, x) - block["log_density"]
            sums |= {"score error": np.sum((block["score"] - score) ** 2), "fisher": np.sum(score**2)}
            # This form has the mean of log(ρ/ρ_exact), but no term is negative and the noise is far smaller.
            sums |= {"kl": np.sum(np.expm1(gap) - gap), "log_density_error": np.abs(gap).sum()}
            if "sde_position" in block and self._use_history:
                paths = block["sde_position"]
                score, learnt = self.exact.score(t, paths), self.replay.motion(frame, paths).score
                sums |= {"sde score error": np.sum((learnt - score) ** 2), "sde fisher": np.sum(score**2)}
        return sums

    def _edges(self, frame: int) -> list[np.ndarray]:
        """Choose the cells of the total variation. They are the paper's, moved and scaled for a user's problem."""
        axes = range(min(self.frames.sizes["dim"], 2))
        if self.builtin:
            return [answers.PAPER_EDGES for _ in axes]
        mean, covariance = self.frames["mean"][frame].values, self.frames.covariance[frame].values
        return [mean[axis] + answers.PAPER_EDGES * np.sqrt(covariance[axis, axis]) for axis in axes]

"""Decide when an answer should not be trusted, and say why and what to try."""

from typing import Any

import numpy as np

from msbtm.model.edge_probes import Edge
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.field.pair_sums import softened_share
from msbtm.solver.options import Options
from msbtm.solver.stepping import clock

_FEW_EXITS = 3


def failure(assembly: Assembly, t: float, now: Any, ledger: Any) -> str:
    """The message for a run that cannot go on from time t. `now` is its `Clock`."""
    if _exit_rate_blows_up(assembly, t, now, ledger):
        names, rate = assembly.equation.exit_names, ledger.unfelt.max() / ledger.span.max()
        name = names[ledger.unfelt.argmax() % len(names)]
        return (
            f"The exit rate blows up at t = {t:.6g}: that of '{name}' has reached {rate:.2g}. "
            "The feedback through `exit_rate` is too strong for a solution beyond that time."
        )
    edges = assembly.traits.sticky_edges
    return _cause(assembly.options, t, now) + (f" {_collects(assembly, edges[0])}" if edges else "")


def _exit_rate_blows_up(assembly: Assembly, t: float, now: Any, ledger: Any) -> bool:
    """Whether feedback through `exit_rate` has collapsed the step.

    The sign is that, at the last step's rate, all the mass would have left within a step of the run's mean length.
    """
    if not (assembly.equation.feels_exit_rate and now.status == clock.COLLAPSED):
        return False
    share, elapsed = ledger.unfelt.sum() / np.exp(ledger.log_mass).sum(), t - assembly.options.time.start
    # In a vanishing step even one particle's exit is a huge rate.
    many = share > max(policy.FALLEN_STEP, _FEW_EXITS / assembly.options.particles)
    return bool(many and share * elapsed > ledger.span.max() * now.steps)


def _collects(assembly: Assembly, edge: Edge) -> str:
    (axis, inwards), equation = edge, assembly.equation
    place = (equation.bounds.low if inwards > 0 else equation.bounds.high)[axis]
    return (
        f"Mass collects on the edge {equation.names[axis]} = {place:g}, where the noise vanishes and the drift does "
        "not point inwards, so the solution has no density once it gets there. End earlier, or add such a drift."
    )


def _cause(options: Options, t: float, now: Any) -> str:
    if now.status == clock.UNSOLVED:
        return (
            f"The score's linear solve broke down after t = {t:.6g}, although the drift and the particles were finite. "
            'Try precision = "float64", network.whiten = true or a larger training.ridge.'
        )
    if now.steps == 0 and now.rejected == 1 and now.status == clock.NOT_FINITE and now.longest == 0:
        return (
            f"The equation is not finite at the start, t = {t:.6g}. Check that the drift, kernel and diffusion "
            'are finite wherever the start puts particles, or try a smaller time.step or precision = "float64".'
        )
    if options.time.step != "auto":
        return (
            f"The run turned non-finite after t = {t:.6g}, step {now.steps}. "
            f'Try a time.step below {options.time.step:g}, or time.step = "auto".'
        )
    cause = "turned non-finite" if now.status == clock.NOT_FINITE else "collapsed to a vanishing step"
    return (
        f"The run {cause} after t = {t:.6g}, step {now.steps}. The solution may blow up there, or leave the "
        "region where the equation is defined, which `bounds` prevents. Otherwise try more particles or "
        'precision = "float64".'
    )


def step_warnings(options: Options, t: float, now: Any) -> dict[str, str]:
    if options.time.step == "auto" and 0 < now.proposal < policy.FALLEN_STEP * now.longest:
        return {
            "step": f"At t = {t:.6g} the step has fallen from {now.longest:.2g} to {now.proposal:.2g}. "
            "The solution may be about to blow up. Compare with a run of more particles."
        }
    return {}


def frame_warnings(assembly: Assembly, values: dict[str, Any]) -> dict[str, str]:
    options, at = assembly.options, f"At t = {values['time']:.6g}"
    warnings = {}
    if (gaps := values.pop("edge_gaps", np.ones(1))).min() < policy.AT_THE_EDGE:
        edges = assembly.traits.sticky_edges
        warnings["edge"] = f"{at} the answer is wrong. {_collects(assembly, edges[gaps.argmin() % len(edges)])}"
    if options.time.step != "auto" and values["step_error"] > policy.COARSE_STEP:
        warnings["fixed_step"] = (
            f"{at} a step's estimated error was {values['step_error']:.2g} standard deviations. "
            'Use a smaller time.step, or time.step = "auto".'
        )
    if (felt := np.max(values.get("felt_density_error", 0))) > policy.DOUBTFUL_FELT_ERROR:
        warnings["felt"] = (
            f"{at} the `density` that the terms feel has an estimated error of {felt:.0%}, which moves the particles "
            "too. See `felt_density_error`, and compare with a run of more particles."
        )
    if not values["mesh_error"] <= options.interaction.tolerance:
        warnings["mesh"] = (
            f"{at} the mesh's relative error was {values['mesh_error']:.2g}, above interaction.tolerance. "
            'Raise interaction.cells, write frames more often, or set interaction.method = "direct".'
        )
    spread = assembly.equation.sphere.pooled(np.sqrt(np.abs(values["covariance"].diagonal(0, -2, -1))))
    blurred = spread < policy.BLURRED_ROUNDINGS * np.finfo(spread.dtype).eps * np.abs(values["mean"])
    if blurred[..., assembly.equation.diffusing].any():
        warnings["precision"] = (
            f"{at} the cloud is so narrow for its distance from 0 that {spread.dtype} blurs it. "
            'Set precision = "float64", or use coordinates that move with the cloud.'
        )
    return warnings


def pulse_warnings(assembly: Assembly, missed: np.ndarray) -> dict[str, str]:
    size, t = missed
    if not size > policy.MISSED_TOLERANCES * float(assembly.sized.time.tolerance):
        return {}
    remedy = ", or remove time.step" if assembly.options.time.step != "auto" else ", or make output.every shorter"
    return {
        "pulse": f"Near t = {t:.6g} the equation changes so briefly that a step passed over it, and missed a move of "
        f"about {size:.2g} standard deviations. List the times of such changes in the Problem's `breaks`{remedy}."
    }


def tolerance_warnings(options: Options, error: float) -> dict[str, str]:
    if options.tolerance == "none" or not error > policy.MISSED_TOLERANCE * options.tolerance:
        return {}
    return {
        "tolerance": f"The last frame's standard error is {error:.2g}, above tolerance = {options.tolerance:g}. "
        f"Run again with more than {options.particles:,} particles."
    }


def density_warnings(assembly: Assembly, t: float, error: float) -> dict[str, str]:
    """Warn if the log-density's `error`, as an audit has estimated it, is too large or is NaN."""
    if np.isnan(error):
        return {
            "no density": f"At t = {t:.6g} the particles have no density, so the log-density and the entropy are NaN. "
            "This does not affect the positions. If a coordinate is only a label, use `species` in its place."
        }
    if error <= (limit := policy.stated_accuracy(assembly.equation.dim)):
        return {}
    return {
        "density": f"At t = {t:.6g} the log-density is confirmed only to a mean error of {error:.2g}, not {limit:.2g}, "
        "and the entropy may be off too. This does not affect the positions. See `density_error`; more particles "
        "help, except in many dimensions."
    }


def tie_warnings(t: float, ripple: float) -> dict[str, str]:
    return {
        "ties": f"By its end, t = {t:.6g}, noise has not blurred the start's equal values. So the particles are plain "
        f"samples of the SDE, and their log-density may be off by {ripple:.2g}. Run for longer, or spread each value "
        "over the interval that it stands for."
    }


def equation_warnings(assembly: Assembly) -> dict[str, str]:
    """The warnings that are known before the first step."""
    options, warnings = assembly.options, {f"start {number}": doubt for number, doubt in enumerate(assembly.doubts)}
    span, spacing = options.time.end - options.time.start, np.spacing(assembly.dtype.type(abs(options.time.start)))
    if assembly.equation.timed and spacing > policy.COARSE_TIME * span:
        warnings["time"] = (
            f"From t = {options.time.start:g} on, {assembly.dtype} tells times apart only to {spacing:.2g}, so any "
            'quicker change in the equation is lost. Set precision = "float64", or count time from nearer the start.'
        )
    if assembly.traits.drift_jumps and options.has_score and options.flow.noise == 0:
        warnings["jump"] = (
            "The drift jumps, which a smooth score cannot balance. The error near the jump may be too local for "
            "the check to see. Set flow.noise = 1, or write tanh(x / 0.03) for sign(x)."
        )
    if (
        assembly.traits.singular
        and (share := softened_share(options.interaction.softening, options.particles)) > policy.SOFTENED_SHARE
    ):
        warnings["softening"] = (
            f"The singular kernel is softened for {share:.0%} of all pairs, which may bias the mean field as much. "
            "Use more particles or a smaller interaction.softening."
        )
    return warnings


def baseline_warnings(t: float, not_finite: list[str]) -> dict[str, str]:
    return {
        name: f"At t = {t:.6g} {name} is not finite; the run is unaffected. Set a smaller time.baseline_step."
        for name in not_finite
    }

"""Each case's problem, and its errors against what is known of it, as (error, limit) by name."""

import dataclasses

import numpy as np

import msbtm
from msbtm.model import answers
from msbtm.model.builtin import BUILTINS, default_parameters
from validation import edges, references
from validation.equations import DOUBLE_WELL
from validation.first_passage import Decision

_RATIO = "Wasserstein-1 error over that of exact samples"


def problem_of(case):
    if case == "exits":
        return Decision().problem()
    return msbtm.builtin("double_well" if case == "noise" else case)


def harmonic(frames):
    exact, last, t = answers.Harmonic(**_parameters("harmonic")), frames.isel(time=-1), _end(frames)
    x = last.position.values
    distances = np.linalg.norm(x - exact.path(t, frames.position[0].values), axis=1)
    return {
        "mean distance from the exact paths": (distances.mean(), 2e-3),
        "mean log-density error": (np.abs(last.log_density.values - exact.log_density(t, x)).mean(), 3e-3),
    }


def swimmer(frames):
    variation = references.total_variation(frames.position[-1].values, answers.swimmer_cells()[_end(frames)])
    return {"total variation to the reference": (variation, 0.05)}


def double_well(frames):
    return {_RATIO: (_double_well_ratio(frames), 0.2)}


def noise(frames):
    return {_RATIO: (_double_well_ratio(frames), 2), "share of the diffusion without noise": (1 - frames.noise[-1], 0)}


def kuramoto(frames):
    order = abs(np.exp(1j * frames.position[-1].values).mean())
    return {"error of the stationary order": (abs(order - answers.kuramoto_order(**_parameters("kuramoto"))), 2e-3)}


def keller_segel(frames):
    given = _parameters("keller_segel")
    slope = np.polyfit(frames.time, (frames.position**2).sum("dim").mean("particle"), 1)[0]
    exact = answers.keller_segel_slope(given["chi"], given["diffusion"])
    return {"relative error of the second moment's slope": (abs(slope / exact - 1), 0.03)}


def vortex(frames):
    first, last = frames.position.values[[0, -1]] @ [1, 1j]
    exact = answers.vortex_turn(**_parameters("vortex"), age=_end(frames), radius=abs(first))
    return {"relative error of the mean turning angle": (abs(np.angle(last / first).mean() / exact.mean() - 1), 5e-3)}


def swarm(frames):
    """It has no exact answer."""
    return {
        "gap to the check's SDE paths, in standard deviations": (frames.check_gap.max(), 0.1),
        "the mesh's error against the direct sum": (frames.mesh_error.values.max(), 1e-3),
    }


def settling(frames):
    x = frames.position.values
    return {
        _RATIO: (edges.settling(_end(frames)).error_ratio(frames), 0.2),
        "particles beyond the walls": (np.sum((x < 0) | (x > 1)), 0),
    }


def landau(frames):
    given, last = _parameters("landau"), frames.isel(time=-1)
    exact = answers.bkw_density(last.position.values, _end(frames), given["strength"], given["hollow"])
    density, energy = np.exp(last.log_density.values), np.trace(frames.covariance.values, axis1=1, axis2=2)
    # A mean over particles is an integral weighted by their density.
    error = np.sqrt(np.mean((density - exact) ** 2 / density) / np.mean(exact**2 / density))
    return {
        "relative L² error of the density": (error, 0.1),
        "relative change of the energy": (np.abs(energy / energy[0] - 1).max(), 1e-3),
    }


def exits(frames):
    imbalance = np.abs(frames.mass.values + frames.exited.values.sum(axis=1) - 1).max()
    return {
        "exit times' error over that of exact samples": (Decision(end=_end(frames)).errors(frames)["ratio"], 1),
        "error of the mass that stayed and left": (imbalance, 1e-5),
    }


def _double_well_ratio(frames):
    return dataclasses.replace(DOUBLE_WELL, end=_end(frames), frames=1).error_ratio(frames)


def _parameters(name):
    return default_parameters(BUILTINS[name].build)


def _end(frames):
    return float(frames.time[-1])

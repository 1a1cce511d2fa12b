"""Compare a case's last frame on the devices with that on the CPU."""

import numpy as np

from hpc.gpu.rows import compared, skipped

# Other rounding may lead to other steps, so runs agree only to about a step's tolerance.
_DISTANCE, _LOG_DENSITY = 0.005, 0.02
# These amplify it. Between one CPU device and two, the first moves by 0.001 and the second by 0.01, and both
# log-densities by 0.017.
_LOOSER = {"kuramoto": (0.01, 0.06), "landau": (0.04, 0.06)}
# Over √N. Two independent samples of a Gaussian are 1.8 apart on average, and two shares at most 0.6.
_WASSERSTEIN, _SHARE = 4, 2


def against_the_cpu(case, our_folder, their_folder):
    paths = [folder / f"{case}.npz" for folder in (our_folder, their_folder)]
    if not all(path.exists() for path in paths):
        return [skipped(case, "It was not compared with the CPU, since one of the two runs did not finish.")]
    with np.load(paths[0]) as ours, np.load(paths[1]) as theirs:
        if ours["noisy"] or theirs["noisy"]:
            errors = _in_law(ours, theirs)
        else:
            errors = _by_particle(ours, theirs, *_LOOSER.get(case, (_DISTANCE, _LOG_DENSITY)))
    return [compared(case, f"against the CPU: {name}", *pair) for name, pair in errors.items()]


def _by_particle(ours, theirs, most_distance, most_log_gap):
    gaps, periods = ours["position"] - theirs["position"], ours["periods"]
    gaps = gaps - periods * np.round(gaps / np.where(periods, periods, np.inf))
    distances = np.linalg.norm(gaps / theirs["position"].std(axis=0), axis=1)
    return {
        "mean distance, in standard deviations": (distances.mean(), most_distance),
        "mean gap of the log-density": (np.abs(ours["log_density"] - theirs["log_density"]).mean(), most_log_gap),
    }


def _in_law(ours, theirs):
    """Noise parts the particles of two runs for good, so only their distributions can agree."""
    x, y = (np.sort(each["position"], axis=0) for each in (ours, theirs))
    worst, root = (np.abs(x - y).mean(axis=0) / y.std(axis=0)).max(), len(x) ** 0.5
    errors = {"Wasserstein-1 distance, in standard deviations": (worst, _WASSERSTEIN / root)}
    if "exited" in theirs:
        errors["gap of the mass that has left"] = (np.abs(ours["exited"] - theirs["exited"]).max(), _SHARE / root)
    return errors

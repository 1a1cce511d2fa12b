"""What default settings should reach on the equations of `validation.hard`, in the mean over seeds."""

import numpy as np

from validation.cases import SIMULATED
from validation.hard import HARD


def ratio(case, frames):
    return case.error_ratios(frames.position[-1]).mean()


def entropy_error(case, frames):
    return max(abs(float(frames.entropy.sel(time=t)) - case.grid.entropy(t)) for t in case.times)


def standard_errors_of_the_crossing(case, frames):
    exact = case.share_above(0)
    return abs(float((frames.position[-1] > 0).mean()) - exact) / np.sqrt(
        exact * (1 - exact) / frames.sizes["particle"]
    )


def standard_errors_of_the_mean_variance(case, frames):
    """In the worst frame."""
    laws = [case.law(t) for t in frames.time.values[1:]]
    errors = [abs(mean - law.mean()) / law.std() for mean, law in zip(frames["mean"].values[1:, 1], laws, strict=True)]
    return max(errors) * frames.sizes["particle"] ** 0.5


# A case, its particles, and the limit of each measure
RUNS = {
    "Thomas": (HARD["Thomas"], 4096, {ratio: 0.7}),
    "Thomas, large": (HARD["Thomas"], 32_768, {ratio: 0.7}),
    "Lorenz": (SIMULATED["Lorenz"], 4096, {ratio: 0.8}),
    "Lorenz, large": (SIMULATED["Lorenz"], 32_768, {ratio: 0.8}),
    "FitzHugh-Nagumo": (SIMULATED["FitzHugh-Nagumo"], 4096, {ratio: 0.7}),
    "rate network": (HARD["rate network 20"], 4096, {ratio: 0.75}),
    "heated chain": (HARD["heated chain"], 4096, {ratio: 1}),
    "wells": (HARD["wells 6"], 16_384, {ratio: 0.5}),
    "dry friction": (HARD["dry friction"], 2048, {ratio: 0.4, entropy_error: 0.03}),
    "smooth friction": (HARD["smooth friction"], 2048, {ratio: 0.5, entropy_error: 0.03}),
    "Heston": (HARD["Heston"], 4096, {standard_errors_of_the_mean_variance: 3}),
    "coloured input": (HARD["coloured input"], 2048, {ratio: 1}),
    "rare crossing": (HARD["rare crossing"], 4096, {standard_errors_of_the_crossing: 3}),
}

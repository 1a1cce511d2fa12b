"""Whether the cost or the error leaps between neighbouring sizes: python -m hpc.cliffs [particles] [dimensions]"""

import sys
import warnings

import numpy as np

from hpc.common import show
from validation.cases import Mixture, Wells
from validation.hard import HARD, TiltedWells

SERIES = {
    "particles": {
        name: [(case, 2**power) for power in range(10, 19)]
        for name, case in {"ratchet": HARD["ratchet"], "mixture 2": Mixture(2), "wells 3": Wells(3)}.items()
    },
    "dimensions": {
        name: [(family(dim), 2048) for dim in range(1, 13)]
        for name, family in {
            "mixture": Mixture,
            "wells": Wells,
            "tilted wells": TiltedWells,
        }.items()
    },
}


def measure(case, particles):
    """The microseconds of stepping for a particle, and the error ratio."""
    frames = case.solve(particles, every=case.end, devices=1, settings={"check.paths": 0}, progress=False)
    return 1e6 * frames.stepping_seconds / particles, case.error_ratios(frames.position[-1]).mean()


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        for along in sys.argv[1:] or SERIES:
            for name, runs in SERIES[along].items():
                for what, values in zip(("time", "ratio"), np.transpose([measure(*run) for run in runs]), strict=True):
                    leap, each = np.exp(np.abs(np.diff(np.log(values))).max()), " ".join(f"{v:.3g}" for v in values)
                    show(f"{name}, along {along}: largest factor in the {what}", leap, f"at most 3; {each}")

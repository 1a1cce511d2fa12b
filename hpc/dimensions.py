"""The error against N and d: python -m hpc.dimensions [--seeds 3] [NAME...]

A ratio is a Wasserstein-1 error over that of as many exact, independent samples, at the end of the run.
"""

import warnings

import click
import numpy as np

from validation.cases import SIMULATED, Mixture, Wells

# A case, its particle counts, and the limit of its ratio
RUNS = {
    "mixture 2": (Mixture(2), [2**12, 2**16, 2**20], 0.3),
    "mixture 4": (Mixture(4), [2**12, 2**16, 2**20], 1),
    "mixture 10": (Mixture(10), [2**12, 2**18], 1),
    "wells 8": (Wells(8), [2**12, 2**16], 0.8),
    "wells 16": (Wells(16), [2**12, 2**16], 0.8),
    "wells 32": (Wells(32), [2**14], 1.2),
    "Lorenz": (SIMULATED["Lorenz"], [2**12], 0.8),
    "soft spheres": (SIMULATED["soft spheres"], [10_000], 1.5),
    **{name: (SIMULATED[name], [2**13], 1) for name in ("flock", "Lorenz 96", "Duffing chain", "rate network")},
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(RUNS)))
@click.option("--seeds", default=3, show_default=True)
@click.option("--least", default=0, help="Leave out runs of fewer particles.")
@click.option("--most", default=2**20, help="Leave out runs of more particles.")
@click.option("--width", type=int, help="Compare with a fixed network of this width, and no other features.")
def main(names, seeds, least, most, width):
    fixed = {"network.width": width, "network.clusters": 0, "network.pair_features": False} if width else {}
    with warnings.catch_warnings(action="ignore"):
        for name in names or RUNS:
            case, counts, limit = RUNS[name]
            for particles, seed in (
                (count, seed) for count in counts if least <= count <= most for seed in range(seeds)
            ):
                frames = case.solve(particles, seed=seed, settings=fixed)
                ratios, last = case.error_ratios(frames.position[-1]), frames.isel(time=-1, particle=slice(2**14))
                figures = f"mean {ratios.mean():.2f}, worst {ratios.max():.2f}, last {ratios[-1]:.2f}, limit {limit}"
                if hasattr(case, "log_density"):
                    exact = case.log_density(case.end, last.position.values.astype(float))
                    figures += f"; log-density {np.abs(last.log_density.values - exact).mean():.3f}"
                doubts = ", ".join("check" if "in doubt" in each else each[:60] for each in frames.warnings)
                print(
                    f"{name}, N = {particles}, seed {seed}: {figures}; width {int(last.width)}, "
                    f"{int(last.steps)} steps, {frames.stepping_seconds:.0f} s; warnings: {doubts or 'none'}",
                    flush=True,
                )


if __name__ == "__main__":
    main()

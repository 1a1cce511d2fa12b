"""The density's errors in many dimensions: python -m hpc.densities [NAME...] [--points 32]

By default, between the particles and on them; to a tolerance of 0.05, by backward paths; and the entropy's bounds.
"""

import time
import warnings

import click
import numpy as np

import msbtm
from hpc.peers import fitted_flow
from validation.coupled import CASES, swimmer_histogram


def by_paths(frames, case, points, name):
    began, found = time.perf_counter(), msbtm.density(frames, case.end, points, tolerance=0.05, progress=False)
    errors = np.abs(found.log_density.values - case.log_density(points))
    print(
        f"  {len(points)} {name} points by paths: error {errors.mean():.3f}, "
        f"{np.sum(errors < 2 * found.standard_error.values)} within 2 standard errors, {int(found.converged.sum())} "
        f"converged, {float(found.paths.median()):.0f} paths, {time.perf_counter() - began:.0f} s",
        flush=True,
    )


def measure(name, count, bounds, rival):
    case, began = CASES[name], time.perf_counter()
    frames = case.solve(8192 if case.samples(1).size > 2 else 2048, progress=False)
    seconds, last, points = time.perf_counter() - began, frames.isel(time=-1), case.samples(2000)
    found = msbtm.density(frames, case.end, points)
    whole_wait = time.perf_counter() - began
    between = np.nanmean(np.abs(found.log_density.values - case.log_density(points)))
    own = np.abs(last.log_density.values - case.log_density(last.position)).mean()
    print(
        f"{name}: {seconds:.0f} s, {frames.checks_seconds:.0f} of them in checks. Between the particles {between:.3f}, "
        f"claimed {found.density_error:.3f}, {float(found.trusted.mean()):.1%} trusted; on them {own:.3f}, claimed "
        f"{float(last.density_error):.3f}; entropy {float(last.entropy) - case.entropy:+.3f}",
        flush=True,
    )
    if rival and name.startswith("bent"):
        error = np.abs(fitted_flow(case, whole_wait)(points) - case.log_density(points)).mean()
        print(f"  flowjax in the same {whole_wait:.0f} s: {error:.3f}", flush=True)
    if count:
        by_paths(frames, case, points[:count], "typical")
    if count and name == "bent 10":
        by_paths(frames, case, case.samples(32, fall=20), "far")
    if bounds:
        found = msbtm.entropy_bounds(frames, progress=False)
        lower, upper = (float(found[end]) - case.entropy for end in ("lower", "upper"))
        print(f"  entropy's bounds {lower:+.3f} to {upper:+.3f}, ± {float(found.standard_error):.3f}", flush=True)


def swimmer():
    (points, masses, exact), frames = (
        swimmer_histogram(),
        msbtm.solve(msbtm.builtin("swimmer"), particles=5000, end=2.5),
    )
    found = msbtm.density(frames, 2.5, points)
    known = found.trusted.values
    error = np.average(np.abs(found.log_density.values - exact)[known], weights=masses[known])
    print(f"swimmer: {error:.3f}, claimed {found.density_error:.3f}, {masses[known].sum():.1%} trusted", flush=True)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*CASES, "swimmer"]))
@click.option("--points", default=32, show_default=True, help="How many get backward paths.")
@click.option("--bounds/--no-bounds", default=True, help="Whether to bracket the entropy.")
@click.option("--rival", is_flag=True, help="Give flowjax the same time on `bent`. It needs the extra `peers`.")
def main(names, points, bounds, rival):
    with warnings.catch_warnings(action="ignore"):
        for name in names or [*CASES, "swimmer"]:
            swimmer() if name == "swimmer" else measure(name, points, bounds, rival)


if __name__ == "__main__":
    main()

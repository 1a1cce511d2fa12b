"""`msbtm scale`, and the hidden command that measures one of its points."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from msbtm.cli import options
from msbtm.errors import InputError

if TYPE_CHECKING:
    from msbtm.batch.scaling import ScalingPoint


@click.command()
@click.argument("source")
@options.out("The folder for the results.")
@click.option(
    "--study",
    "kind",
    type=click.Choice(["strong", "weak", "size", "accuracy"]),
    default="strong",
    show_default=True,
    help="More devices for the same particles, more of both, more particles, or the error with more particles.",
)
@click.option("--devices", metavar="1,2,4", help="Device counts. Default: 1,2, or 1 in a size or accuracy study.")
@click.option("--particles", metavar="1e4,1e5", help="Particle counts; for each device in a weak study.")
@click.option("--steps", type=click.IntRange(1, 320), default=10, show_default=True, help="Steps to time.")
@click.option("--slurm", "on_slurm", is_flag=True, help="Send a job for each point. Run again to collect them.")
@options.assignments
def scale(
    source: str,
    out: str,
    kind: str,
    devices: str | None,
    particles: str | None,
    steps: int,
    on_slurm: bool,
    assignments: tuple[str, ...],
) -> None:
    """Measure a problem's time a step, efficiency and peak memory as it grows, or its error."""
    from msbtm.batch.slurm_client import require_slurm
    from msbtm.batch.slurm_queue import logs_of
    from msbtm.settings.reading import read_study
    from msbtm.storage.folder import require_only

    study = read_study(source, assignments)
    if study.sweep:
        raise InputError("A scaling study takes one run, not a [sweep]. Fix each swept setting with --set.")
    counts = _counts("--devices", devices or ("1,2" if kind in ("strong", "weak") else "1"))
    sizes = _counts("--particles", particles) if particles else None
    require_only(Path(out), r"point-\d+x\d+", r"scaling\..*")
    if on_slurm:
        require_slurm()
    from msbtm.batch.planning import plan_run, settings_of
    from msbtm.batch.scaling import BY_SIZE, points_of
    from msbtm.batch.submit import stay_off_accelerators

    stay_off_accelerators()
    settings = settings_of(study.given)
    sizes = sizes or [settings.particles * factor for factor in ((1, 4, 16) if kind in BY_SIZE else (1,))]
    points = points_of(kind, counts, sizes, steps, Path(out))
    for point in points:
        changes: dict[str, Any] = {}
        if kind == "accuracy":  # Only the end is compared, and only the largest run needs an SDE beside it.
            changes["output.every"] = (settings.time.end - settings.time.start) / 4
            changes["output.particles"] = "all"  # The errors are measured on the frames.
            changes["baselines"] = ["sde"] if point is points[-1] else []
        plan_run(point.study(study, changes), point.folder, write=True)
    for point in (point for point in points if not point.measured):
        if not on_slurm:
            click.echo(f"Timing {point.particles:,} particles on {point.devices} device{'s' * (point.devices > 1)}.")
            point.measure_here()
        elif (receipt := point.submit(settings.slurm)).jobs:
            click.echo(f"Submitted {point.folder.path.name} as {receipt.named_jobs}. Log: {logs_of(point.folder)}")
        elif receipt.full:
            click.echo(
                f"The queue is full ({receipt.full}). Not submitted: {point.folder.path.name} and the points after it. "
                "When some jobs have ended, the same command sends more."
            )
            break
    waiting = sum(not point.measured for point in points)
    if kind != "accuracy":
        _show(kind, points, Path(out))
    elif not waiting:
        _show_errors(points, Path(out))
    if waiting:
        click.echo(f"{waiting} of {len(points)} points are still to come. Run the same command again to collect them.")


@click.command("time-steps", hidden=True)
@click.argument("folder")
@click.option("--steps", type=int, required=True)
@click.option("--cpu-core", "cores", type=int, multiple=True)
@options.devices
def time_steps(folder: str, steps: int, cores: tuple[int, ...], devices: int | None) -> None:
    """Time some steps of one point of a scaling study, and write its timing.json."""
    from importlib.metadata import entry_points

    # An accelerator's host threads should have every core.
    if cores and not entry_points(group="jax_plugins"):
        os.sched_setaffinity(0, cores)
    from msbtm.batch import step_timing
    from msbtm.cli.driver import join_team
    from msbtm.runner.job import Job
    from msbtm.runner.ranks import Launch
    from msbtm.storage.files import write_json
    from msbtm.storage.folder import Folder

    join_team(launch := Launch.of(os.environ, devices))
    kept = Folder.existing(folder)
    result = step_timing.time_steps(Job.kept_in(kept), devices, steps)
    if launch.process_id == 0:
        write_json(kept.path / "timing.json", result)


def _counts(option: str, text: str) -> list[int]:
    try:
        values = [float(part) for part in text.split(",")]
        if all(value >= 1 and value.is_integer() for value in values):
            return [int(value) for value in values]
    except ValueError:
        pass
    raise InputError(f"{option} must be whole numbers above 0 with commas between them, not '{text}'.")


def _show_errors(points: list["ScalingPoint"], out: Path) -> None:
    """Write and print the results of an accuracy study."""
    from msbtm.analysis.accuracy import REFERENCES, errors_of, write_results

    write_results(out, found := errors_of([point.folder for point in points]))
    errors = {f"error_{key}": f"error to {name}" for key, name in REFERENCES.items() if f"error_{key}" in found[0]}
    columns = {"seconds": "seconds", **errors, "sampling_error": "of exact samples"}
    rows = [
        [f"{each['particles']:,}", *(f"{each[key]:.2g}" if each[key] else "" for key in columns), each["check"]]
        for each in found
    ]
    _print_results(["particles", *columns.values(), "check"], rows, out)


def _show(kind: str, points: list["ScalingPoint"], out: Path) -> None:
    """Write and print the timings of the points that have been measured so far."""
    from msbtm.analysis.scaling import with_efficiency, write_results
    from msbtm.storage.files import read_json

    if measured := with_efficiency([read_json(point.result) for point in points if point.result.exists()]):
        write_results(out, kind, measured)
        rows = [
            [
                each["devices"],
                f"{each['particles']:,}",
                each["mean_field"],
                f"{each['seconds_per_step']:.4g}",
                f"{each['efficiency']:.2f}",
                f"{each['peak_memory_bytes'] / 2**30:.2f}",
            ]
            for each in measured
        ]
        _print_results(["devices", "particles", "mean field", "seconds a step", "efficiency", "peak GiB"], rows, out)


def _print_results(head: list[str], rows: list[Any], out: Path) -> None:
    from msbtm.cli.tables import print_table

    print_table(head, rows)
    click.echo(f"Results: {out / 'scaling.json'}, with plots in scaling.png and scaling.pdf.")
